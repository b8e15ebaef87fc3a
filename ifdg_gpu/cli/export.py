"""``ifdg export``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say


def export(
    store: Annotated[str, typer.Argument(help="A stored cube or Earth model.")],
    output: Annotated[str, typer.Option("--output", "-o", help="A .nc, .rsf, .sgy or .csv file.")],
    variable: Annotated[
        str | None,
        typer.Option(
            help="The one to write. [default: all; phase_velocity or vs in RSF and SEG-Y]"
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
) -> None:
    """Write a result as NetCDF, RSF, SEG-Y or CSV."""
    from ifdg_gpu.io.export import check_exportable, write_export
    from ifdg_gpu.io.places import locate, naming
    from ifdg_gpu.io.staging import check_destination, staged
    from ifdg_gpu.io.zarr_store import open_store

    result, target = open_store(store), locate(output)
    check_exportable(result, target)
    check_destination(target, overwrite=overwrite, made_from=store)
    with staged(target) as draft, naming(locate(store)):
        write_export(result, draft, target.suffix, variable)
    say(f"Wrote {target}")
