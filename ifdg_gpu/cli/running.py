"""Carrying out a long command: its output, its cluster, its signals and what it prints."""

import functools
import inspect
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, say
from ifdg_gpu.cli.options import amount
from ifdg_gpu.cli.signals import noting_signals
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    from ifdg_gpu.execution.destination import Destination
    from ifdg_gpu.execution.runner import Runner
    from ifdg_gpu.io.files.places import PathLike, Place


@dataclass(frozen=True)
class RunOptions:
    """The flags that every long command takes."""

    memory: Annotated[Any, amount("size", "To work in. [default: half of the free]")] = None
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Start N Dask workers here, one a GPU if any.")
    ] = None
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster.")] = None
    checkpoint_every: Annotated[Any, amount("time", "[default: 20 times the cost of one]")] = None
    overwrite: options.Overwrite = False

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "Give --workers to start a cluster or --scheduler to join one, not both."
            )
        if (self.checkpoint_every or 0) < 0:
            raise InputError("--checkpoint-every must be 0 s or more.")

    @contextmanager
    def runner(self, backend: str, dry: bool = False) -> Iterator["Runner"]:
        """Yield a runner here or on the cluster. A `dry` one only plans, and starts nothing."""
        from ifdg_gpu.execution.cluster import join_cluster, local_cluster
        from ifdg_gpu.execution.runner import Runner

        with ExitStack() as contexts:
            client = self.workers or self.scheduler
            if self.workers is not None and not dry:
                client, backend = contexts.enter_context(local_cluster(self.workers, backend))
            elif self.scheduler is not None and not dry:
                client = contexts.enter_context(join_cluster(self.scheduler))
            yield contexts.enter_context(Runner.of(backend, self.memory, client))


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command --log-format and --config, and in place of `how` the flags of RunOptions."""
    own, grouped = dict(inspect.signature(command).parameters), {}
    if own.pop("how", None):
        grouped = dict(inspect.signature(RunOptions).parameters)
    last = inspect.signature(options.common_flags).parameters

    @functools.wraps(command)
    def call(**given: Any) -> None:
        how = {"how": RunOptions(**{name: given[name] for name in grouped})} if grouped else {}
        command(**{name: given[name] for name in own}, **how)

    flags = [*own.values(), *grouped.values(), *last.values()]
    call.__annotations__ = {flag.name: flag.annotation for flag in flags}
    vars(call)["__signature__"] = inspect.Signature(flags)
    return call


def store_path(output: str) -> "Place":
    from ifdg_gpu.io.exports.writing import is_export
    from ifdg_gpu.io.files.places import locate

    if is_export(place := locate(output)):
        raise InputError(f"{place}: gathers are written as a Zarr store. End the name in .zarr.")
    return place


@contextmanager
def carrying_out(
    inputs: "Sequence[PathLike]",
    output: "Place",
    how: RunOptions,
    backend: str,
    in_bytes: bool = True,
    outcome: Sequence[str] = (),
) -> "Iterator[tuple[Destination, Runner]]":
    """Claim the output, and yield it with a runner that saves its work beside it.

    What has been put in `outcome` by the end is told with the last message.
    """
    from ifdg_gpu.execution.destination import writing_to
    from ifdg_gpu.io.formats.detection import expand

    started, files = time.monotonic(), expand(inputs)
    claim = writing_to(output, files, how.overwrite, how.runner(backend), how.checkpoint_every)
    with claim as (destination, runner), _reporting(runner, in_bytes):
        yield destination, runner
    seconds = time.monotonic() - started
    message = ". ".join([*outcome, f"Wrote {output} in {seconds:.1f} s"])
    say(message, event="done", output=str(output), seconds=seconds)


@contextmanager
def _reporting(runner: "Runner", in_bytes: bool) -> Iterator[None]:
    """Once the long work starts, show its progress, and let a signal stop it at a checkpoint."""
    from ifdg_gpu.execution.pacing import InterruptError

    signals: list[int] = []

    def announce(done: float, left: int) -> None:
        nonlocal signals
        if done:
            say(f"Resuming from the checkpoint, with {done:.0%} done", event="resume", done=done)
        signals = contexts.enter_context(noting_signals())
        advance = contexts.enter_context(progress_bar(left, in_bytes))

        def progress(size: int) -> None:
            if signals:
                raise InterruptError
            advance(size)

        runner.progress = progress

    runner.announce = announce
    try:
        with ExitStack() as contexts:
            yield
    except InterruptError:
        done = runner.share_done
        message = f"Stopped with {done:.0%} in the checkpoint. The same command carries on."
        say(message, event="interrupted", done=done)
        raise SystemExit(128 + signals[0]) from None
