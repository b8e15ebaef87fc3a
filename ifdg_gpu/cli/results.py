"""The output of commands whose result is small: a figure, a file, or a table on the screen."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import typer

from ifdg_gpu.cli.console import say
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ifdg_gpu.io.files.places import PathLike, Place


def checked_output(
    output: str | None, overwrite: bool, inputs: "Iterable[PathLike]", also: tuple[str, ...] = ()
) -> "Place | None":
    """`also` lists suffixes beyond those that every small result can have."""
    import xarray as xr

    from ifdg_gpu.io.exports.writing import check_exportable, is_export
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_apart, check_destination

    if output is None:
        return None
    target, known = locate(output), (".png", ".csv", *also, ".nc")
    if target.suffix.lower() not in (*known, ".zarr"):
        raise InputError(
            f"{target}: cannot write this format. End it in {', '.join(known)} or .zarr."
        )
    if is_export(target):
        check_exportable(xr.Dataset(), target)
    check_apart(target, *inputs)
    check_destination(target, overwrite=overwrite)
    return target


def deliver(result: "xr.Dataset", target: "Place | None", draw: "Callable[[], Figure]") -> None:
    """With no target, print the variables that are curves."""
    from ifdg_gpu.io.exports.writing import write_result
    from ifdg_gpu.io.files.staging import write_file
    from ifdg_gpu.plot.style import png

    if target is None:
        dims = result["phase_velocity"].dims
        curves = result[[name for name in result.data_vars if result[name].dims == dims]]
        typer.echo(curves.to_dataframe().reset_index().to_string(index=False))
        return
    if target.suffix.lower() == ".png":
        write_file(target, png(draw()))
    else:
        write_result(result, target)
    say(f"Wrote {target}")
