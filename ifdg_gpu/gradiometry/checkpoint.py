"""Saving a stack as it grows, and carrying on from there."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.execution.pacing import InterruptError, Pace
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.tally import COUNTS
from ifdg_gpu.io.snapshots import Snapshots

logger = logging.getLogger("ifdg_gpu")


class Checkpoint:
    """The sums and counts of each frequency, so that passes may differ from run to run."""

    def __init__(self, snapshots: Snapshots, frequencies: int, interval: float | None) -> None:
        self._snapshots, self._pace = snapshots, Pace(interval)
        self._record: dict[str, Any] = {
            "missing_traces": [],
            "empty_sources": [],
        } | snapshots.record
        self._counts = np.zeros(frequencies, COUNTS)
        self._counts[:] = [tuple(row) for row in snapshots.record.get("counts", self._counts)]

    @property
    def shots(self) -> HostArray:
        """The number of shots in store at each frequency."""
        return np.asarray(self._counts["shots"], np.int64)

    @contextmanager
    def guard(self, stack: Stack) -> Iterator[Callable[[Stack], None]]:
        """Restore a stack, yield a function to call as it grows, and save it if the run stops."""
        self._restore(stack)
        self._pace.start(stack.sums.nbytes)
        try:
            yield self._save_if_due
        except InterruptError:
            self._save(stack)
            raise
        except InputError:
            with suppress(InputError):  # the first error is the one to report
                self._save(stack)
            raise
        if stack.band.stop < len(self._counts):
            self._save(stack)

    def _restore(self, stack: Stack) -> None:
        stack.tally.empty_sources.update(self._record["empty_sources"])
        for source, count in self._record["missing_traces"]:
            stack.tally.note_missing(source, count)
        counts, damaged = self._counts[stack.band], 0
        for index in np.flatnonzero(counts["shots"]).tolist():
            if (content := self._snapshots.load(str(stack.band.start + index))) is None:
                counts[index], damaged = 0, damaged + 1
                continue
            sums = np.frombuffer(content, "<f4").reshape(stack.sums.shape[1:])
            stack.sums[index], stack.counts[index] = stack.work.backend.upload(sums), counts[index]
        if damaged:
            logger.warning(
                "The checkpoint is damaged at %d frequencies, which start again.", damaged
            )

    def _save_if_due(self, stack: Stack) -> None:
        is_last = stack.counts["shots"].min() == len(stack.work.survey.shots)
        if self._pace.is_due and not is_last:
            self._save(stack)

    def _save(self, stack: Stack) -> None:
        counts = self._counts.copy()
        changed = np.flatnonzero(stack.counts["shots"] != counts["shots"][stack.band]).tolist()
        if not changed:
            return
        counts[stack.band] = stack.counts
        self._record["missing_traces"] = sorted(stack.tally.missing_traces.items())
        self._record["empty_sources"] = sorted(stack.tally.empty_sources)
        download = stack.work.backend.download
        arrays = ((str(stack.band.start + n), download(stack.sums[n])) for n in changed)
        with self._pace.saving():
            self._snapshots.save(self._record | {"counts": counts.tolist()}, arrays)
        self._counts = counts
