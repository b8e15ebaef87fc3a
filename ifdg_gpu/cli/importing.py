"""``ifdg import``."""

from typing import Annotated, Any

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.options import amount
from ifdg_gpu.cli.running import RunOptions, carrying_out, describe_layout, store_path
from ifdg_gpu.datasets.units import format_size


def importing(
    files: options.Gathers,
    output: Annotated[str, options.output("The Zarr store to write.")],
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    fmax: Annotated[Any, amount("frequency", "Decimate, keeping frequencies up to this.")] = None,
    *,
    how: RunOptions,
) -> None:
    """Copy gathers of any format into a store that streams well.

    After an interruption, the same command carries on.
    """
    from ifdg_gpu.execution.importing import copy_gathers
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.gathers.streaming_layout import GatherWriter

    with carrying_out(files, store_path(output), how, "cpu") as (destination, runner):
        gathers = open_gathers(files, sources=sources, stations=stations, axes=axes)
        destination.watch(gathers.encoding["inputs"])
        destination.adopt({"fmax": fmax, "axes": axes})
        destination.check_fit(gathers, (writer := GatherWriter(gathers, fmax)).size)
        sizes = format_size(gathers["amplitude"].nbytes), format_size(writer.size)
        facts = {"Sources": str(gathers["amplitude"].sizes.get("source", 1))}
        facts |= describe_layout(gathers) | {"Size": "{} in, {} out".format(*sizes)}
        log_facts("plan", facts)
        with destination.writing(resumable=True) as store:
            copy_gathers(writer, store, runner)
