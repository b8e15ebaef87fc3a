"""``ifdg plot``."""

from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say
from ifdg_gpu.cli.options import amounts
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.workflow import parsing

_MOST_MAPS = 12


def plot(
    cube: Annotated[str, typer.Argument(help="Any result, or gathers.")],
    gathers: Annotated[
        str | None,
        typer.Argument(help="A cube's gathers, if not those it names; or a second reflectivity."),
    ] = None,
    output: Annotated[str, options.output("A .html, one .png, or a folder.")] = "report.html",
    kind: Annotated[
        str | None,
        typer.Option(
            help="The figure for a .png. Of a cube: maps, sections, curves, panel, nodes or "
            "gather. Of an Earth model: slices, sections, profiles or convergence, "
            "and after tomography updates, misfit, kernels or waveforms. "
            "Of reflectivity: sections or gather. "
            "Of gathers: snapshot or gather. [default: the first]"
        ),
    ] = None,
    frequencies: Annotated[Any, amounts("frequency", "The maps to draw. [default: four]")] = None,
    point: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y", help="Where to draw curves and sections; may be repeated."),
    ] = None,
    source: Annotated[int, typer.Option(help="The gather to draw, counting from 0.")] = 0,
    overwrite: options.Overwrite = False,
    depths: Annotated[Any, amounts("length", "The slices to draw. [default: four]")] = None,
    mode: Annotated[
        int | None,
        typer.Option(help="The mode of a cube to draw. [default: all; the first in a .png]"),
    ] = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
) -> None:
    """Draw figures of a result or of gathers, singly or as one HTML report."""
    from ifdg_gpu.io.files.places import is_zarr_store, locate, naming
    from ifdg_gpu.io.files.staging import check_apart, check_destination, write_file
    from ifdg_gpu.plot.report import View, html_report
    from ifdg_gpu.plot.style import png
    from ifdg_gpu.plot.subjects import subject_of

    view = View(frequencies, parsing.points(point), source, depths)
    if max(len(frequencies or []), len(depths or [])) > _MOST_MAPS:
        raise InputError(f"One figure holds up to {_MOST_MAPS} frequencies or depths. List fewer.")
    subject = subject_of(cube, gathers, mode, sources=sources, stations=stations)
    kinds = subject.kinds
    if (kind := (kind or kinds[0]).lower()) not in subject.captions:
        raise InputError(f"--kind is {kind!r}; choose one of {', '.join(subject.captions)}.")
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
        # Pictures may lie beside files of gathers, but a store is replaced whole, with them.
        check_apart(
            file, *(path for path in (cube, gathers) if path and is_zarr_store(locate(path)))
        )
        check_destination(file, overwrite=overwrite)

    with naming(cube):
        contents = {}
        for name in kinds:
            try:
                contents[name] = png(subject.draw(name, view))
            except InputError as error:
                # The line of a panel may hold too few traces, which is no reason for no report.
                if name != "panel" or suffix == ".png":
                    raise
                say(f"drawing no panel. {error}", "warning")
    images = {subject.captions[name]: image for name, image in contents.items()}
    title = f"{subject.title}: {locate(cube).name}"
    contents["report"] = html_report(title, subject.dataset, subject.facts, images)
    for name in files.keys() & contents.keys():
        write_file(files[name], contents[name])
    say(f"Wrote {target}")
