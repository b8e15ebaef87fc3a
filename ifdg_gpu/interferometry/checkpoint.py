"""Saving the stacks of a correlation as they grow."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.pacing import InterruptError, Pace
from ifdg_gpu.interferometry.stacking import CrossSpectra
from ifdg_gpu.io.files.snapshots import Snapshots


class Checkpoint:
    """Knows how many groups have been delivered, and how many blocks each later one has."""

    def __init__(self, snapshots: Snapshots, interval: float | None) -> None:
        self._snapshots, self._pace = snapshots, Pace(interval)

    @property
    def finished(self) -> int:
        return int(self._snapshots.record.get("finished", 0))

    @property
    def blocks(self) -> dict[int, int]:
        return dict(self._snapshots.record.get("blocks", []))

    def restore(self, stacks: dict[int, CrossSpectra], backend: Backend) -> int:
        """Fill in the stacks, keep those that are as far on as the first, and return how far."""
        blocks, reached = self.blocks, None
        for group, stack in list(stacks.items()):
            done = blocks.get(group, 0)
            sums, counts = (self._snapshots.load(f"{name}{group}") for name in stack._fields)
            if done and (sums is None or counts is None):
                logging.getLogger("ifdg_gpu").warning(
                    "Part of the checkpoint is damaged, and starts again."
                )
                done = 0
            if reached not in (None, done):
                for later in [number for number in stacks if number >= group]:
                    del stacks[later]
                break
            if (reached := done) and sums and counts:
                stack.sums[:] = backend.upload(np.frombuffer(sums, "<c8").reshape(stack.sums.shape))
                stack.counts[:] = np.frombuffer(counts, "<i8").reshape(stack.counts.shape)
        return reached or 0

    @contextmanager
    def guard(
        self, stacks: dict[int, CrossSpectra], backend: Backend
    ) -> Iterator[Callable[[int], None]]:
        """Yield a function to tell the blocks done. A run is stopped only between blocks."""
        unsaved: list[int] = []

        def arrays() -> Iterator[tuple[str, HostArray]]:
            for group, stack in stacks.items():
                yield f"sums{group}", backend.download(stack.sums)
                yield f"counts{group}", stack.counts

        def save() -> None:
            blocks = sorted((self.blocks | dict.fromkeys(stacks, unsaved.pop())).items())
            with self._pace.saving():
                self._snapshots.save(self._snapshots.record | {"blocks": blocks}, arrays())

        def note(blocks: int) -> None:
            unsaved[:] = [blocks]
            if self._pace.is_due:
                save()

        self._pace.start(sum(stack.sums.nbytes for stack in stacks.values()))
        try:
            yield note
        except InterruptError:
            if unsaved:
                save()
            raise

    def finish(self, groups: list[int]) -> None:
        blocks = sorted(item for item in self.blocks.items() if item[0] not in groups)
        record = self._snapshots.record | {"blocks": blocks, "finished": max(groups) + 1}
        dropped = [f"{name}{group}" for name in CrossSpectra._fields for group in groups]
        self._snapshots.save(record, [], dropped)
