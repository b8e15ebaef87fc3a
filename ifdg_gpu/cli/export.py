"""``ifdg export``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say
from ifdg_gpu.datasets.errors import InputError


def export(
    store: Annotated[str, typer.Argument(help="A result, or gathers.")],
    output: Annotated[
        str,
        options.output("A .nc, .tif, .geojson, .csv, .rsf, .sgy, .xyz or .zarr; or a folder .sac."),
    ],
    variable: Annotated[
        str | None,
        typer.Option(help="The one to write. [default: all, or the main one if only one fits]"),
    ] = None,
    fill: options.Fill = False,
    overwrite: options.Overwrite = False,
    mode: Annotated[
        int | None, typer.Option(help="The one mode of a cube to write. [default: all]")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(metavar="EPSG:N", help="That of x and y, if the data do not say.")
    ] = None,
    keep_water: Annotated[
        bool, typer.Option("--keep-water", help="In .xyz, in place of the sediment's values.")
    ] = False,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
) -> None:
    """Write a result for a GIS or another program, or gathers as SAC."""
    from pathlib import Path

    from ifdg_gpu.datasets.earth import filled, is_earth_model
    from ifdg_gpu.datasets.georeference import checked_crs, crs_of
    from ifdg_gpu.io.exports.sac_folder import write_sac_folder
    from ifdg_gpu.io.exports.writing import check_exportable, write_export
    from ifdg_gpu.io.files.places import locate, naming
    from ifdg_gpu.io.files.staging import check_destination, staged
    from ifdg_gpu.io.results import open_result_or_gathers
    from ifdg_gpu.io.stores.zarr_writer import write_small_store

    result, target = (
        open_result_or_gathers([store], sources=sources, stations=stations),
        locate(output),
    )
    suffix = target.suffix.lower()
    if mode is not None:
        if mode not in result.coords.get("mode", []):
            raise InputError(f"{store}: there is no mode {mode}. See `ifdg info`.")
        result = result.sel(mode=mode, drop=True)
    if crs is not None:
        if (own := crs_of(result)) not in (None, checked_crs(crs)):
            raise InputError(f"{store}: its x and y are in {own}. Leave out --crs.")
        result = result.assign_attrs(crs=crs)
    if keep_water and suffix != ".xyz":
        raise InputError("--keep-water is for .xyz. Other formats always keep the water.")
    if is_sac := suffix in (".sac", "") and "amplitude" in result:
        if not isinstance(target, Path):
            raise InputError(f"{target}: SAC files are written to a folder on disk.")
    elif suffix != ".zarr":
        check_exportable(result, target)
    elif "amplitude" in result:
        raise InputError(f"{store}: gathers are copied to Zarr by `ifdg import`.")
    check_destination(target, overwrite=overwrite, made_from=store)
    with staged(target) as draft, naming(locate(store)):
        if fill and not is_earth_model(result):
            raise InputError("only an Earth model can be filled. Leave out --fill.")
        result = filled(result) if fill else result
        if is_sac:
            write_sac_folder(result, Path(str(draft)))
        elif suffix == ".zarr":
            write_small_store(draft, result)
        else:
            write_export(result, draft, suffix, variable, keep_water)
    say(f"Wrote {target}")
