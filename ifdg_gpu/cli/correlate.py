"""``ifdg correlate``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.running import RunOptions, carrying_out, cluster_of, describe_layout
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size, parse_quantity

if TYPE_CHECKING:
    from ifdg_gpu.interferometry.plan import SourceChoice


def correlate(
    files: options.Records,
    output: Annotated[str, typer.Option("--output", "-o", help="The Zarr store to write.")],
    max_lag: Annotated[str, typer.Option(metavar="TIME", help="The longest lag.")],
    window: Annotated[str, typer.Option(metavar="TIME", help="The length of each window.")],
    stations: options.StationTable = None,
    sources: Annotated[
        str | None,
        typer.Option(metavar="NAME,...|TABLE", help="The virtual sources. [default: all stations]"),
    ] = None,
    channels: options.Channels = None,
    components: Annotated[
        str | None, typer.Option(metavar="ZZ,ZR,...", help="[default: all of R, T and Z, and PP]")
    ] = None,
    overlap: Annotated[float, typer.Option(help="The share that windows overlap by.")] = 0.5,
    fmin: Annotated[str | None, typer.Option(metavar="HZ", help="Start of the band-pass.")] = None,
    fmax: Annotated[str | None, typer.Option(metavar="HZ", help="Its end; decimates.")] = None,
    normalisation: Annotated[
        str, typer.Option(metavar="array|none|one-bit|whiten", help="How to even out windows.")
    ] = "array",
    burst: Annotated[
        str, typer.Option(metavar="RATIO|none", help="Reject windows with a part this much louder.")
    ] = "10",
    memory: options.Memory = None,
    backend: options.BackendName = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    checkpoint_every: options.CheckpointEvery = None,
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Turn continuous records into virtual shot gathers.

    After an interruption, the same command carries on from the last checkpoint.
    """
    from dataclasses import replace

    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.interferometry.batch import BatchCorrelation
    from ifdg_gpu.interferometry.plan import plan_correlation
    from ifdg_gpu.interferometry.settings import Processing
    from ifdg_gpu.io.records.opening import open_records

    processing = Processing(
        parse_quantity(max_lag, "time", "--max-lag"),
        parse_quantity(window, "time", "--window"),
        overlap,
        options.quantity(fmin, "frequency", "--fmin"),
        options.quantity(fmax, "frequency", "--fmax"),
        normalisation.lower(),
        _ratio(burst),
        components,
        memory,
    )
    how = RunOptions.parse(workers, scheduler, checkpoint_every)
    with (
        carrying_out(files, options.store_path(output), overwrite) as (destination, run),
        cluster_of(how, backend.lower()) as (client, device),
    ):
        records = open_records(files, stations=stations, channels=channels)
        destination.watch(records.encoding["inputs"])
        chosen = _sources(sources)
        plan = plan_correlation(
            standardise_records(records), replace(processing, backend=device), chosen
        )
        destination.adopt(plan.resolved_settings() | {"channels": channels})
        batch = BatchCorrelation(plan, destination, how.checkpoint_interval, how.on_cluster)
        windowing = plan.job.windowing
        facts = {"Sources": str(len(plan.sources))} | describe_layout(plan.layout.coordinates)
        facts |= {
            "Records": f"{records.sizes['time'] * windowing.step:g} s at {1 / windowing.step:g} Hz",
            "Windows": f"{windowing.count}, in {batch.passes} pass(es)",
            "Gathers": f"{', '.join(plan.pairs)}; {format_size(plan.result_bytes)}",
            "Backend": how.describe(device, batch.correlator.backend),
        }
        log_facts("plan", facts, settings=plan.resolved_settings(), bytes_total=plan.sample_bytes)
        run(batch, client)


def _ratio(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise InputError(f"--burst is {text!r}; give a ratio such as 10, or none.") from None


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
