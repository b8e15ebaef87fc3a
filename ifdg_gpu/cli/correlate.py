"""``ifdg correlate``."""

from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.options import amount, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out, store_path
from ifdg_gpu.workflow import parsing

_BURST = "Reject windows with a part this much louder."


def correlate(
    files: options.Records,
    output: Annotated[str, options.output("The Zarr store to write.")],
    max_lag: Annotated[float, amount("time", "The longest lag.")],
    window: Annotated[float, amount("time", "The length of each window.")],
    stations: options.StationTable = None,
    sources: Annotated[
        str | None,
        typer.Option(metavar="NAME,...|TABLE", help="The virtual sources. [default: all stations]"),
    ] = None,
    channels: options.Channels = None,
    equalise: options.Equalise = True,
    skip_missing: options.SkipMissing = False,
    components: Annotated[
        str | None, typer.Option(metavar="ZZ,ZR,...", help="[default: all of R, T and Z, and PP]")
    ] = None,
    overlap: Annotated[float, typer.Option(help="The share that windows overlap by.")] = 0.5,
    fmin: Annotated[Any, amount("frequency", "Start of the band-pass.")] = None,
    fmax: Annotated[Any, amount("frequency", "Its end; decimates.")] = None,
    normalisation: Annotated[str, word("array|none|one-bit|whiten", "Of each window.")] = "array",
    burst: Annotated[Any, parsed(parsing.number, "RATIO|none", _BURST, none=None)] = "10",
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="As in 2026-03-01, UTC.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Up to, and without, this.")
    ] = None,
    halves: Annotated[bool, typer.Option("--halves", help="Keep two half stacks too.")] = False,
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Turn continuous records into virtual shot gathers.

    After an interruption, the same command carries on from the last checkpoint.
    """
    from ifdg_gpu.datasets.records import between, standardise_records
    from ifdg_gpu.execution.importing import write_gathers
    from ifdg_gpu.interferometry.plan import plan_correlation
    from ifdg_gpu.interferometry.results import check_counts
    from ifdg_gpu.interferometry.settings import Processing
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.workflow.stages import Stage, stack_correlations

    processing = options.call(Processing, locals(), burst=burst)
    with carrying_out(files, store_path(output), how, backend) as (destination, runner):
        records = options.call(open_records, locals(), files)
        destination.watch(records.encoding["inputs"])
        chosen = between(standardise_records(records), start, end)
        plan = plan_correlation(chosen, processing, parsing.sources(sources))
        reading = {"channels": channels, "equalise": equalise, "start": start, "end": end}
        destination.adopt(plan.resolved_settings() | reading)
        check_counts(
            plan, gathers := stack_correlations(plan, Stage(destination, runner, log_facts))
        )
        write_gathers(gathers, destination, runner)
