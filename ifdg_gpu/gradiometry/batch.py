"""A run from store to store, which can be stopped at any moment and carried on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.backend.base import STACK_PLANES
from ifdg_gpu.datasets.cube import CUBE_BYTES_PER_VALUE
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.checkpoint import Checkpoint, identity_of, input_fingerprint
from ifdg_gpu.gradiometry.pipeline import run_plan
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.gradiometry.streaming import Progress
from ifdg_gpu.io.claims import claimed
from ifdg_gpu.io.cube import CubeWriter
from ifdg_gpu.io.places import Place, files_in
from ifdg_gpu.io.snapshots import Snapshots
from ifdg_gpu.io.staging import check_apart, check_destination, check_room, clear_workshop, staged
from ifdg_gpu.io.zarr_store import naming

logger = logging.getLogger("ifdg_gpu")


@dataclass(frozen=True)
class Destination:
    """An output that this run alone may write, and what an earlier run left beside it."""

    output: Place
    overwrite: bool
    workshop: Place
    snapshots: Snapshots
    gathers: Place
    fingerprint: str


@contextmanager
def claim_destination(output: Place, gathers: Place, overwrite: bool) -> Iterator[Destination]:
    target = output.resolve()
    check_apart(output, gathers)
    folder = target.with_name(f"{target.name}.partial")
    check_apart(folder, gathers)
    check_room(output, 0)
    try:
        with claimed(folder / "lock", output) as confirm_claim:
            clear_workshop(folder / "staging", target)
            snapshots = Snapshots(folder / "checkpoint", confirm_claim)
            if snapshots.is_damaged:
                logger.warning("The checkpoint in %s is damaged, so the run starts again.", folder)
            if not snapshots.record:
                snapshots.clear()
            if not snapshots.record.get("publishing"):
                check_destination(output, overwrite=overwrite)
            fingerprint = input_fingerprint(str(gathers))
            yield Destination(
                output, overwrite, folder / "staging", snapshots, gathers, fingerprint
            )
    finally:
        if isinstance(folder, Path):
            for empty in (folder / "checkpoint", folder):
                with suppress(OSError):
                    empty.rmdir()


class BatchRun:
    def __init__(self, plan: Plan, destination: Destination, interval: float | None) -> None:
        """`interval` is the time between checkpoints (s); None keeps their cost near 5 %."""
        self._plan, self._destination = plan, destination
        snapshots, identity = destination.snapshots, identity_of(plan, destination.fingerprint)
        stored = snapshots.record.get("identity", identity)
        if changed := [name for name in identity if stored.get(name) != identity[name]]:
            if not destination.overwrite:
                raise InputError(
                    f"{destination.output}: an unfinished run left a checkpoint, and these have "
                    f"changed since: {', '.join(changed)}. Restore them to carry on, or start "
                    "again with --overwrite."
                )
            logger.warning("Starting again, because these have changed: %s.", ", ".join(changed))
            snapshots.clear()
        self._checkpoint = Checkpoint(snapshots, identity, interval)
        # While a checkpoint is being replaced, there are two of it.
        sums = plan.cube_bytes // CUBE_BYTES_PER_VALUE * 4 * len(STACK_PLANES)
        saves = len(plan.work.survey.shots) > 1 or len(plan.work.passes) > 1
        held = sum(file.size for file in files_in(snapshots.folder).values())
        check_room(destination.output, plan.cube_bytes + saves * max(2 * sums - held, 0))

    @property
    def share_done(self) -> float:
        return float(self._checkpoint.shots.mean()) / len(self._plan.shot_bytes)

    @property
    def bytes_left(self) -> int:
        passes, done = self._plan.work.passes, self._checkpoint.shots
        left = [self._plan.shot_bytes[done[band].min() :].sum() for band in passes]
        return int(np.mean(left))

    def run(self, progress: Progress, client: Any = None) -> None:
        destination, gathers = self._destination, self._destination.gathers
        with staged(destination.output, destination.workshop) as store:
            writer = CubeWriter(store, self._plan.coordinates)
            with naming(gathers):
                attrs = run_plan(self._plan, writer.write, progress, self._checkpoint, client)
            if input_fingerprint(str(gathers)) != destination.fingerprint:
                destination.snapshots.clear()
                raise InputError(
                    f"{gathers}: this changed while it was being read, so no cube was written. "
                    "Run again once it is complete."
                )
            writer.finish(attrs)
            if not destination.snapshots.record.get("publishing"):
                check_destination(destination.output, overwrite=destination.overwrite)
            self._checkpoint.mark_complete()
        destination.snapshots.clear()
