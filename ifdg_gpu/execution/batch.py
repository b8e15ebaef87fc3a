"""A run from store to cube, which can be stopped at any moment and carried on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Deliver
from ifdg_gpu.execution.checkpoint import Checkpoint
from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.job import Outline
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.io.exports.writing import check_exportable, is_export, write_export
from ifdg_gpu.io.files.places import delete_folder, files_in
from ifdg_gpu.io.files.staging import check_room
from ifdg_gpu.io.stores.cube import CubeWriter, open_cube


class BatchRun:
    def __init__(
        self,
        work: Callable[[Deliver, Progress, Checkpoint, Any], dict[str, Any]],
        jobs: Sequence[tuple[Outline, HostArray]],
        cube: tuple[xr.Dataset, int],
        destination: Destination,
        interval: float | None,
    ) -> None:
        """`work` delivers the maps, with a Dask client or None, and returns the cube's attributes.

        `jobs` come with the bytes that each task reads, and `cube` is its coordinates and size.
        """
        self._work, self._jobs, self._destination = work, jobs, destination
        (self._coordinates, size), outlines = cube, [outline for outline, _ in jobs]
        if is_export(destination.output):
            check_exportable(self._coordinates, destination.output)
        self._checkpoint = Checkpoint(destination.snapshots, outlines, interval)
        # While a checkpoint is being replaced, there are two of it.
        sums = sum(job.sums_bytes for job in outlines)
        held = sum(file.size for file in files_in(destination.snapshots.folder).values())
        check_room(destination.output, size + max(2 * sums - held, 0))

    @property
    def share_done(self) -> float:
        return self._checkpoint.share_done

    @property
    def work_left(self) -> int:
        left = ([sizes[n:].sum() for n in self._checkpoint.done(job)] for job, sizes in self._jobs)
        return int(sum(np.mean(rows) for rows in left))

    def run(self, progress: Progress, client: Any = None) -> None:
        with writing_cube(self._destination, self._coordinates) as writer:
            writer.finish(self._work(writer.write, progress, self._checkpoint, client))


@contextmanager
def writing_cube(destination: Destination, coordinates: xr.Dataset) -> Iterator[CubeWriter]:
    """Yield a writer whose cube becomes the output, in the format that its suffix names."""
    with destination.writing() as draft:
        delete_folder(destination.scratch)
        store = destination.scratch if is_export(destination.output) else draft
        yield CubeWriter(store, coordinates)
        if store != draft:
            write_export(open_cube(store), draft, destination.output.suffix)
