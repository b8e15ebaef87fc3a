"""``ifdg correlate``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options, parsing
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.options import amount, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out, describe_layout, store_path
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

if TYPE_CHECKING:
    from ifdg_gpu.interferometry.plan import SourceChoice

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
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Turn continuous records into virtual shot gathers.

    After an interruption, the same command carries on from the last checkpoint.
    """
    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.execution.importing import write_gathers
    from ifdg_gpu.interferometry.pipeline import budget_of, correlate_lazily
    from ifdg_gpu.interferometry.plan import plan_correlation
    from ifdg_gpu.interferometry.settings import Processing
    from ifdg_gpu.io.records.opening import open_records

    processing = options.call(Processing, locals(), burst=burst)
    with carrying_out(files, store_path(output), how, backend) as (destination, runner):
        records = options.call(open_records, locals(), files)
        destination.watch(records.encoding["inputs"])
        plan = plan_correlation(standardise_records(records), processing, _sources(sources))
        destination.adopt(plan.resolved_settings() | {"channels": channels, "equalise": equalise})
        budget, windowing = budget_of(plan, runner), plan.job.windowing
        destination.check_fit(plan.layout.coordinates, 2 * plan.result_bytes)
        facts = {"Sources": str(len(plan.sources))} | describe_layout(plan.layout.coordinates)
        facts |= {
            "Records": f"{records.sizes['time'] * windowing.step:g} s at {1 / windowing.step:g} Hz",
            "Windows": f"{windowing.count}, in {len(budget.passes(plan.job.group_count))} pass(es)",
            "Gathers": f"{', '.join(plan.pairs)}; {format_size(plan.result_bytes)}",
            "Backend": runner.describe(),
        }
        total = plan.job.block_bytes * plan.job.block_count
        log_facts("plan", facts, settings=plan.resolved_settings(), bytes_total=total)
        write_gathers(correlate_lazily(plan, budget, runner), destination, runner)


def _sources(text: str | None) -> "SourceChoice":
    from ifdg_gpu.io.files.text import decode_text, read_start
    from ifdg_gpu.io.tables.cells import MAX_TABLE_BYTES
    from ifdg_gpu.io.tables.stations import read_table

    if text is None or len(text) > 255 or not Path(text).is_file():
        return None if text is None else text.split(",")
    lines = decode_text(read_start(Path(text), MAX_TABLE_BYTES)).split("\n")
    names = [name for line in lines if (name := line.strip().strip('"'))]
    if names and all(re.fullmatch(r"[\w.-]+", name) for name in names):
        return names[names[0].lower() in ("station", "source", "name") :]
    table = read_table(text)
    if not table.names and table.positions.geographic:
        raise InputError(f"{text}: name the sources' stations, or give their x and y in m.")
    return table.names or table.positions.values
