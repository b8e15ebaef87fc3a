"""``ifdg import``."""

from typing import Annotated, Any

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.options import amount
from ifdg_gpu.cli.running import RunOptions, carrying_out, store_path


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
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.workflow.stages import Stage, import_gathers

    with carrying_out(files, store_path(output), how, "cpu") as (destination, runner):
        gathers = open_gathers(files, sources=sources, stations=stations, axes=axes)
        import_gathers(gathers, fmax, axes, Stage(destination, runner, log_facts))
