"""Carrying out a run for the command line: its cluster, its signals and what it prints."""

import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ifdg_gpu.cli.console import log_facts, progress_bar, say, show_facts
from ifdg_gpu.cli.signals import noting_signals
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.batch import BatchRun
    from ifdg_gpu.gradiometry.plan import Plan
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.places import Place


@dataclasses.dataclass(frozen=True)
class RunOptions:
    overwrite: bool
    workers: int | None = None
    scheduler: str | None = None
    checkpoint_interval: float | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "Give --workers to start a cluster or --scheduler to join one, not both."
            )
        if (self.checkpoint_interval or 0) < 0:
            raise InputError("--checkpoint-every must be 0 s or more.")

    @property
    def on_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None


def _plan(
    gathers: "Place", settings: "Settings", options: RunOptions
) -> "tuple[Plan, dict[str, str]]":
    from ifdg_gpu.gradiometry.plan import make_plan
    from ifdg_gpu.io.gathers import open_gathers
    from ifdg_gpu.io.zarr_store import naming

    dataset = open_gathers(gathers)
    with naming(gathers):
        plan = make_plan(dataset, settings, result_in_memory=False, on_cluster=options.on_cluster)
    stored, passes = format_size(dataset["amplitude"].nbytes), len(plan.work.passes)
    backend = plan.work.backend.describe()
    return plan, plan.describe() | {
        "To read": f"{format_size(plan.bytes_to_read)} of {stored}, in {passes} pass(es)",
        "Memory": f"{format_size(plan.work.budget.total)} at most",
        "Cube": format_size(plan.cube_bytes),
        "Backend": f"{settings.backend}, on Dask workers" if options.on_cluster else backend,
    }


def show_plan(gathers: "Place", settings: "Settings", options: RunOptions) -> None:
    show_facts(_plan(gathers, settings, options)[1])


def write_cube(
    gathers: "Place", output: "Place", settings: "Settings", options: RunOptions
) -> None:
    from ifdg_gpu.gradiometry.batch import BatchRun, claim_destination

    started = time.monotonic()
    with (
        claim_destination(output, gathers, options.overwrite) as destination,
        _cluster(options, settings.backend) as (client, backend),
    ):
        plan, facts = _plan(gathers, dataclasses.replace(settings, backend=backend), options)
        batch = BatchRun(plan, destination, options.checkpoint_interval)
        log_facts("plan", facts, settings=plan.resolved_settings(), bytes_total=plan.bytes_to_read)
        if done := batch.share_done:
            say(f"Resuming from the checkpoint, with {done:.0%} done", event="resume", done=done)
        _run_until_signalled(batch, client)
    seconds = time.monotonic() - started
    say(f"Wrote {output} in {seconds:.1f} s", event="done", output=str(output), seconds=seconds)


@contextmanager
def _cluster(options: RunOptions, backend: str) -> Iterator[tuple[Any, str]]:
    from ifdg_gpu.execution.cluster import join_cluster, local_cluster

    if options.workers is not None:
        with local_cluster(options.workers, backend) as started:
            yield started
    elif options.scheduler is not None:
        with join_cluster(options.scheduler) as client:
            yield client, backend
    else:
        yield None, backend


def _run_until_signalled(batch: "BatchRun", client: Any) -> None:
    from ifdg_gpu.gradiometry.checkpoint import InterruptError

    with noting_signals() as signals:
        try:
            with progress_bar(batch.bytes_left) as advance:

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
