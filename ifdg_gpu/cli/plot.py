"""``ifdg plot``."""

from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_MOST_MAPS = 12


def plot(
    cube: Annotated[str, typer.Argument(help="A cube from `ifdg run` or `ifdg noise`.")],
    gathers: Annotated[
        str | None, typer.Argument(help="Its gathers. [default: the store that the cube names]")
    ] = None,
    output: Annotated[
        str,
        typer.Option("--output", "-o", help="A report (.html), one figure (.png), or a folder."),
    ] = "report.html",
    kind: Annotated[
        str,
        typer.Option(metavar="maps|sections|curves|nodes|gather", help="The figure for a .png."),
    ] = "maps",
    frequencies: Annotated[
        str | None, typer.Option(metavar="HZ,HZ,...", help="The maps to draw. [default: four]")
    ] = None,
    point: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y", help="Where to draw curves and sections; may be repeated."),
    ] = None,
    source: Annotated[int, typer.Option(help="The gather to draw, counting from 0.")] = 0,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
) -> None:
    """Draw figures of a cube, singly or as one HTML report."""
    from ifdg_gpu.io.cube import open_cube
    from ifdg_gpu.io.places import locate, naming
    from ifdg_gpu.io.staging import check_destination, write_file
    from ifdg_gpu.plot.report import CAPTIONS, View, draw, html_report
    from ifdg_gpu.plot.style import png

    wanted = options.quantities(frequencies, "frequency", "--frequencies")
    view = View(wanted, [_point(text) for text in point or []], source)
    if wanted and len(wanted) > _MOST_MAPS:
        raise InputError(f"One figure holds up to {_MOST_MAPS} frequencies. List fewer.")
    if (kind := kind.lower()) not in CAPTIONS:
        raise InputError(f"--kind is {kind!r}; choose one of {', '.join(CAPTIONS)}.")
    dataset = open_cube(cube)
    traces = _traces(dataset, gathers)
    lacking = {"gather": traces is None, "nodes": "node_status" not in dataset}
    kinds = [name for name in CAPTIONS if not lacking.get(name)]
    target = locate(output)
    suffix = "" if target.is_dir() else target.suffix.lower()
    if suffix == ".png":
        kinds, files = [kind], {kind: target}
    elif suffix == ".html":
        files = {"report": target}
    elif not suffix:
        files = {name: target / f"{name}.png" for name in kinds} | {
            "report": target / "report.html"
        }
    else:
        raise InputError(f"{target}: cannot write {suffix}. Give a .html, a .png or a folder.")
    for file in files.values():
        check_destination(file, overwrite=overwrite)

    with naming(cube):
        contents = {name: png(draw(name, dataset, traces, view)) for name in kinds}
    images = {CAPTIONS[name]: image for name, image in contents.items()}
    contents["report"] = html_report(f"Phase velocity: {locate(cube).name}", dataset, images)
    for name, file in files.items():
        write_file(file, contents[name])
    say(f"Wrote {target}")


def _point(text: str) -> tuple[float, float]:
    values = options.quantities(text, "length", "--point")
    if values is None or len(values) != 2:
        raise InputError(f"--point is {text!r}; give x and y, as in 26km,56km.")
    return values[0], values[1]


def _traces(cube: "xr.Dataset", given: str | None) -> "xr.Dataset | None":
    """Open the gathers given, or else those that the cube names, if they can be drawn."""
    from ifdg_gpu.io.gathers import open_gathers
    from ifdg_gpu.plot.report import stored_settings

    if given is not None:
        return open_gathers(given)
    settings = stored_settings(cube)
    if not (settings.get("input") and settings.get("torus")):
        return None
    try:
        return open_gathers(settings["input"])
    except InputError as error:
        say(f"drawing no gather. {error}", "warning")
        return None
