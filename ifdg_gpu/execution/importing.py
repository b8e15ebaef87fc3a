"""Copying gathers into the streaming layout, a shard a task."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.job import Resources, Work
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.files.places import PathLike, Place, locate
from ifdg_gpu.io.files.staging import check_apart, check_destination, staged
from ifdg_gpu.io.gathers.opening import GathersLike, as_gathers
from ifdg_gpu.io.gathers.streaming_layout import GatherWriter, writers_of

# More would only queue for the disk. A shard exists as read, in our order, and encoded.
_MOST_WRITERS, _COPIES_OF_A_SHARD = 4, 3


def save_gathers(
    gathers: GathersLike, path: PathLike, *, fmax: float | None = None, overwrite: bool = False
) -> None:
    """Write gathers or spectra as a Zarr store that streams well, a piece at a time.

    Parameters
    ----------
    gathers
        A dataset, lazy or in memory, or paths that `open_gathers` opens.
    path
        The store to write, on disk or at an s3:// or gs:// address. It appears only once it is
        complete.
    fmax
        The highest frequency to keep (Hz). Traces are filtered against aliasing and decimated
        to four or more samples a period; spectra lose their higher frequencies.
    overwrite
        Whether to replace an existing store.
    """
    gathers, path = as_gathers(gathers), locate(path)
    writers = writers_of(gathers, fmax)
    check_apart(path, *gathers.encoding.get("inputs", [gathers.encoding.get("source")]))
    check_destination(path, overwrite=overwrite, size=sum(writer.size for writer in writers))
    with Runner.of("cpu") as runner, staged(path) as store:
        copy_gathers(writers, store, runner)


def copy_gathers(
    writers: list[GatherWriter],
    store: Place,
    runner: Runner,
    attrs: Mapping[str, Any] | None = None,
) -> None:
    jobs = [_Shards(writer, store.resolve(), len(writer.boxes)) for writer in writers]
    for writer in writers:
        writer.begin(store)
    runner.expect(*(Work(job.name, job.writer.input_bytes) for job in jobs))
    for job in jobs:
        runner.map(job)
    for writer in writers:
        writer.finish(store, attrs)


def write_gathers(gathers: xr.Dataset, destination: Destination, runner: Runner) -> None:
    """Make a job's result its output."""
    with destination.writing() as store:
        here = replace(runner.aside(), workers=None)
        copy_gathers(writers_of(gathers, None), store, here, gathers.attrs)


@dataclass(frozen=True)
class _Shards:
    writer: GatherWriter
    store: Place
    count: int

    @property
    def name(self) -> str:
        return f"shards of {self.writer.name}"

    def needs(self, backend: Backend) -> Needs:
        threads = min(usable_cores() + 1, _MOST_WRITERS)
        return Needs(per_item=_COPIES_OF_A_SHARD * self.writer.shard_bytes, threads=threads)

    def only(self, tasks: range) -> "_Shards":
        return self  # the input is files, and only their names travel

    @contextmanager
    def worker(self, resources: Resources) -> Iterator[Callable[[range], None]]:
        copy, sizes = self.writer.copier(self.store), self.writer.input_bytes

        def run(tasks: range) -> None:
            resources.progress(0)
            copy(tasks[0])
            resources.progress(int(sizes[tasks[0]]))

        yield run
