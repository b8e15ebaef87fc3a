"""``ifdg export``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say
from ifdg_gpu.datasets.errors import InputError


def export(
    store: Annotated[str, typer.Argument(help="A stored cube, Earth model or reflectivity.")],
    output: Annotated[str, options.output("A .nc, .rsf, .sgy, .csv or .xyz file.")],
    variable: Annotated[
        str | None,
        typer.Option(help="The one to write. [default: all; the main one in RSF and SEG-Y]"),
    ] = None,
    fill: options.Fill = False,
    overwrite: options.Overwrite = False,
    mode: Annotated[
        int | None, typer.Option(help="The one mode of a cube to write. [default: all]")
    ] = None,
) -> None:
    """Write a result as NetCDF, RSF, SEG-Y, CSV or SPECFEM3D's tomography file."""
    from ifdg_gpu.datasets.earth import filled, is_earth_model
    from ifdg_gpu.io.exports.writing import check_exportable, write_export
    from ifdg_gpu.io.files.places import locate, naming
    from ifdg_gpu.io.files.staging import check_destination, staged
    from ifdg_gpu.io.stores.zarr_store import open_store

    result, target = open_store(store), locate(output)
    if mode is not None:
        if mode not in result.coords.get("mode", []):
            raise InputError(f"{store}: there is no mode {mode}. See `ifdg info`.")
        result = result.sel(mode=mode, drop=True)
    check_exportable(result, target)
    check_destination(target, overwrite=overwrite, made_from=store)
    with staged(target) as draft, naming(locate(store)):
        if fill and not is_earth_model(result):
            raise InputError("only an Earth model can be filled. Leave out --fill.")
        write_export(filled(result) if fill else result, draft, target.suffix, variable)
    say(f"Wrote {target}")
