"""Carrying out a long command: its output, its cluster, its signals and what it prints."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, say
from ifdg_gpu.cli.signals import noting_signals
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from ifdg_gpu.backend.base import Backend
    from ifdg_gpu.execution.destination import Destination
    from ifdg_gpu.io.files.places import PathLike, Place


class Batch(Protocol):
    @property
    def share_done(self) -> float: ...

    @property
    def work_left(self) -> int: ...

    def run(self, progress: Callable[[int], None], client: Any) -> None: ...


@dataclass(frozen=True)
class RunOptions:
    workers: int | None = None
    scheduler: str | None = None
    checkpoint_interval: float | None = None

    @classmethod
    def parse(cls, workers: int | None, scheduler: str | None, every: str | None) -> "RunOptions":
        if workers is not None and scheduler is not None:
            raise InputError(
                "Give --workers to start a cluster or --scheduler to join one, not both."
            )
        if ((interval := options.quantity(every, "time", "--checkpoint-every")) or 0) < 0:
            raise InputError("--checkpoint-every must be 0 s or more.")
        return cls(workers, scheduler, interval)

    @property
    def on_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    def describe(self, asked: str, local: "Backend") -> str:
        return f"{asked}, on Dask workers" if self.on_cluster else local.describe()


def describe_layout(dataset: "xr.Dataset") -> dict[str, str]:
    sizes, attrs = dataset.sizes, dataset.attrs
    if "station" in sizes:
        facts = {"Stations": f"{sizes['station']}, not on a grid"}
    else:
        facts = {"Nodes": f"{sizes['x']} x {sizes['y']} (x, y)"}
    if "grid_rotation" in attrs:
        facts["Rotation"] = f"y points {attrs['grid_rotation']:.3f} degrees clockwise from north"
    return facts | ({"CRS": str(attrs["crs"])} if "crs" in attrs else {})


@contextmanager
def carrying_out(
    inputs: "Sequence[PathLike]",
    output: "Place",
    overwrite: bool,
    in_bytes: bool = True,
    outcome: Sequence[str] = (),
) -> "Iterator[tuple[Destination, Callable[[Batch, Any], None]]]":
    """Claim the output, and yield it with a function that runs a batch on a client or here.

    What has been put in `outcome` by the end is told with the last message.
    """
    from ifdg_gpu.execution.destination import claim_destination
    from ifdg_gpu.io.formats.detection import expand

    started = time.monotonic()
    with claim_destination(output, overwrite, expand(inputs)) as destination:
        yield destination, partial(_run_until_signalled, in_bytes=in_bytes)
    seconds = time.monotonic() - started
    message = ". ".join([*outcome, f"Wrote {output} in {seconds:.1f} s"])
    say(message, event="done", output=str(output), seconds=seconds)


@contextmanager
def cluster_of(how: RunOptions, backend: str) -> Iterator[tuple[Any, str]]:
    """Yield a client or None, and the backend to ask for."""
    from ifdg_gpu.execution.cluster import join_cluster, local_cluster

    if how.workers is not None:
        with local_cluster(how.workers, backend) as started:
            yield started
    elif how.scheduler is not None:
        with join_cluster(how.scheduler) as client:
            yield client, backend
    else:
        yield None, backend


def _run_until_signalled(batch: Batch, client: Any, in_bytes: bool) -> None:
    from ifdg_gpu.execution.pacing import InterruptError

    if done := batch.share_done:
        say(f"Resuming from the checkpoint, with {done:.0%} done", event="resume", done=done)
    with noting_signals() as signals:
        try:
            with progress_bar(batch.work_left, in_bytes) as advance:

                def progress(size: int) -> None:
                    if signals:
                        raise InterruptError
                    advance(size)

                batch.run(progress, client)
        except InterruptError:
            done = batch.share_done
            message = f"Stopped with {done:.0%} in the checkpoint. The same command carries on."
            say(message, event="interrupted", done=done)
            raise SystemExit(128 + signals[0]) from None
