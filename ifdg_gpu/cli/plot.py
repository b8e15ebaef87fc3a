"""``ifdg plot``."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ifdg_gpu.cli import options, parsing
from ifdg_gpu.cli.console import say
from ifdg_gpu.cli.options import amounts
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from ifdg_gpu.plot.report import View

_MOST_MAPS = 12


def plot(
    cube: Annotated[str, typer.Argument(help="A cube, an Earth model, reflectivity, or gathers.")],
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
) -> None:
    """Draw figures of a result or of gathers, singly or as one HTML report."""
    from ifdg_gpu.io.files.places import locate, naming
    from ifdg_gpu.io.files.staging import check_destination, write_file
    from ifdg_gpu.plot.report import View, html_report
    from ifdg_gpu.plot.style import png

    view = View(frequencies, parsing.points(point), source, depths)
    if max(len(frequencies or []), len(depths or [])) > _MOST_MAPS:
        raise InputError(f"One figure holds up to {_MOST_MAPS} frequencies or depths. List fewer.")
    subject = _subject(cube, gathers, mode)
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


class _Subject(NamedTuple):
    title: str
    dataset: "xr.Dataset"
    facts: dict[str, str]
    captions: dict[str, str]
    kinds: list[str]
    """Those of the captions that the data allow."""
    draw: "Callable[[str, View], Figure]"


def _subject(store: str, gathers: str | None, mode: int | None) -> _Subject:
    from ifdg_gpu.datasets.earth import is_earth_model
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.stores.cube import open_cube
    from ifdg_gpu.io.stores.zarr_store import open_store
    from ifdg_gpu.plot import earth_report, report, wavefield

    if is_earth_model(earth := open_store(store)):
        if gathers is not None:
            raise InputError(f"{store}: an Earth model is drawn without gathers. Leave them out.")
        facts, kinds = earth_report.describe_earth(earth), earth_report.kinds_of(earth)
        drawing = partial(earth_report.draw, earth)
        return _Subject("Shear velocity", earth, facts, earth_report.CAPTIONS, kinds, drawing)
    if "reflectivity" in earth:
        return _sections(earth, gathers)
    if "amplitude" in earth:
        shots = open_gathers(store)
        facts, kinds = wavefield.describe_gathers(shots), wavefield.kinds_of(shots)
        return _Subject(
            "Gathers", shots, facts, wavefield.CAPTIONS, kinds, partial(wavefield.draw, shots)
        )
    cube = open_cube(store)
    traces = _traces(cube, gathers)
    lacking = {
        "gather": traces is None,
        "panel": traces is None,
        "nodes": "node_status" not in cube,
    }
    figures = report.figures_of(cube, mode)
    return _Subject(
        "Phase velocity",
        cube,
        report.describe_cube(cube),
        {name: caption for name, (caption, _, _) in figures.items()},
        [name for name, (_, kind, _) in figures.items() if not lacking.get(kind)],
        lambda name, view: report.draw(*figures[name][1:], traces, view),
    )


def _sections(first: "xr.Dataset", second: str | None) -> _Subject:
    from ifdg_gpu.io.stores.zarr_store import open_store
    from ifdg_gpu.plot.reflectivity import CAPTIONS, FIGURES, describe_section

    sections = [first] if second is None else [first, open_store(second)]
    if "reflectivity" not in sections[-1]:
        raise InputError(f"{second}: this holds no reflectivity. Make it with `ifdg reflect`.")
    kinds = list(FIGURES) if all("gather" in section for section in sections) else ["sections"]

    def draw(kind: str, view: "View") -> "Figure":
        if kind not in kinds:
            raise InputError("no gather was kept with this section.")
        return FIGURES[kind]([section.load() for section in sections])

    return _Subject("Reflectivity", first, describe_section(first), CAPTIONS, kinds, draw)


def _traces(cube: "xr.Dataset", given: str | None) -> "xr.Dataset | None":
    """Open the gathers given, or else those that the cube names, if they can be drawn."""
    from ifdg_gpu.datasets.provenance import stored_settings
    from ifdg_gpu.io.gathers.opening import open_gathers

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
