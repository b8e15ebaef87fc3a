"""A run from store to store, which can be stopped at any moment and carried on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.checkpoint import Checkpoint
from ifdg_gpu.gradiometry.pipeline import run_plan
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.io.cube import CubeWriter, open_cube
from ifdg_gpu.io.export import check_exportable, is_export, write_export
from ifdg_gpu.io.places import delete_folder, files_in, naming
from ifdg_gpu.io.staging import check_room

# These change how the cube is computed, and not what it is.
_FREE_SETTINGS = ("memory", "input", "group_velocity")


class BatchRun:
    def __init__(self, plan: Plan, destination: Destination, interval: float | None) -> None:
        self._plan, self._destination = plan, destination
        if is_export(destination.output):
            check_exportable(plan.coordinates, destination.output)
        self._checkpoint = Checkpoint(
            destination.snapshots, len(plan.coordinates.frequency), interval
        )
        # While a checkpoint is being replaced, there are two of it.
        sums = plan.work.sums_bytes
        saves = len(plan.work.survey.shots) > 1 or len(plan.work.passes) > 1
        held = sum(file.size for file in files_in(destination.snapshots.folder).values())
        check_room(destination.output, plan.cube_bytes + saves * max(2 * sums - held, 0))

    @staticmethod
    def settings_of(plan: Plan) -> dict[str, Any]:
        """Return the settings that two runs must share for their sums to be added."""
        return {
            k: value for k, value in plan.resolved_settings().items() if k not in _FREE_SETTINGS
        }

    @property
    def share_done(self) -> float:
        return float(self._checkpoint.shots.mean()) / len(self._plan.shot_bytes)

    @property
    def work_left(self) -> int:
        passes, done = self._plan.work.passes, self._checkpoint.shots
        left = [self._plan.shot_bytes[done[band].min() :].sum() for band in passes]
        return int(np.mean(left))

    def run(self, progress: Progress, client: Any = None) -> None:
        plan = self._plan
        with writing_cube(self._destination, plan.coordinates) as writer, naming(plan.input_path):
            writer.finish(run_plan(plan, writer.write, progress, self._checkpoint, client))


@contextmanager
def writing_cube(destination: Destination, coordinates: xr.Dataset) -> Iterator[CubeWriter]:
    """Yield a writer whose cube becomes the output, in the format that its suffix names."""
    with destination.writing() as draft:
        delete_folder(destination.scratch)
        store = destination.scratch if is_export(destination.output) else draft
        yield CubeWriter(store, coordinates)
        if store != draft:
            write_export(open_cube(store), draft, destination.output.suffix)
