"""``ifdg import``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.running import carrying_out, describe_layout
from ifdg_gpu.datasets.units import format_size


def import_gathers(
    files: options.Gathers,
    output: Annotated[str, typer.Option("--output", "-o", help="The Zarr store to write.")],
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    fmax: Annotated[
        str | None, typer.Option(metavar="HZ", help="Decimate, keeping frequencies up to this.")
    ] = None,
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Copy gathers of any format into a store that streams well.

    After an interruption, the same command carries on.
    """
    from ifdg_gpu.execution.importing import BatchImport
    from ifdg_gpu.io.gathers.opening import open_gathers

    highest = options.quantity(fmax, "frequency", "--fmax")
    with carrying_out(files, options.store_path(output), overwrite) as (destination, run):
        gathers = open_gathers(files, sources=sources, stations=stations, axes=axes)
        destination.watch(gathers.encoding["inputs"])
        destination.adopt({"fmax": highest, "axes": axes})
        batch = BatchImport(gathers, highest, destination)
        sizes = format_size(gathers["amplitude"].nbytes), format_size(batch.writer.size)
        facts = {"Sources": str(gathers["amplitude"].sizes.get("source", 1))}
        log_facts(
            "plan", facts | describe_layout(gathers) | {"Size": "{} in, {} out".format(*sizes)}
        )
        run(batch, None)
