"""What each kind of result says of itself, and which figures it allows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.earth import is_earth_model
from ifdg_gpu.datasets.errors import InputError, note
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.io.gathers.opening import open_gathers
from ifdg_gpu.io.results import open_result_or_gathers
from ifdg_gpu.plot import beam, earth_report, panel, reflectivity, report, wavefield
from ifdg_gpu.plot.report import View


class Subject(NamedTuple):
    title: str
    dataset: xr.Dataset
    facts: dict[str, str]
    captions: dict[str, str]
    kinds: list[str]
    """Those of the captions that the data allow."""
    draw: Callable[[str, View], Figure]


def _is_cube(result: xr.Dataset) -> bool:
    dims = {*result["phase_velocity"].dims} if "phase_velocity" in result else set()
    return dims - {"mode"} in ({"frequency", "y", "x"}, {"frequency", "station"})


def describe(result: xr.Dataset) -> dict[str, str]:
    """Return what any result says of itself, by title."""
    if is_earth_model(result):
        facts = earth_report.describe_earth(result)
    elif _is_cube(result):
        facts = report.describe_cube(result)
    elif "calibration" in result:
        facts = reflectivity.describe_section(result)
    elif "power" in result and "slowness" in result.dims:
        facts = beam.describe_beams(result.load())
    else:
        facts = {str(name): f"on {', '.join(map(str, own.dims))}" for name, own in result.items()}
        facts["Sizes"] = ", ".join(f"{dim} {size}" for dim, size in result.sizes.items())
    return facts | ({"CRS": str(result.attrs["crs"])} if "crs" in result.attrs else {})


def subject_of(path: str, second: str | None, mode: int | None, **reading: str | None) -> Subject:
    """`second` names a cube's gathers, or another section. `reading` is for `open_gathers`."""
    result = open_result_or_gathers([path], **reading)
    if "amplitude" in result:
        facts, kinds = wavefield.describe_gathers(result), wavefield.kinds_of(result)
        drawing = partial(wavefield.draw, result)
        return Subject("Gathers", result, facts, wavefield.CAPTIONS, kinds, drawing)
    if _is_cube(result):
        return _cube(result, _traces(result, second, reading), mode)
    if "calibration" in result:
        return _sections(result, second)
    if second is not None:
        raise InputError(f"{path}: this is drawn without gathers. Leave them out.")
    if is_earth_model(result):
        kinds, drawing = earth_report.kinds_of(result), partial(earth_report.draw, result)
        return Subject(
            "Shear velocity", result, describe(result), earth_report.CAPTIONS, kinds, drawing
        )
    single: dict[str, tuple[str, str, Callable[[xr.Dataset], Figure]]] = {
        "panel": ("velocity", "Dispersion panel", lambda own: panel.panel_figure(own, {})),
        "beams": ("slowness", "Beams", beam.beam_figure),
        "modes": ("group_velocity", "Dispersion curves", panel.modes_figure),
    }
    for kind, (sign, title, figure) in single.items():
        if sign in result.variables:
            draw = lambda name, view: figure(result.load())  # noqa: B023, E731
            return Subject(title, result, describe(result), {kind: f"{title}."}, [kind], draw)
    raise InputError(f"{path}: this holds too little of a result to draw. Give its .zarr or .nc.")


def _cube(cube: xr.Dataset, traces: xr.Dataset | None, mode: int | None) -> Subject:
    lacking = {
        "gather": traces is None,
        "panel": traces is None,
        "nodes": "node_status" not in cube,
    }
    figures = report.figures_of(cube, mode)
    return Subject(
        "Phase velocity",
        cube,
        describe(cube),
        {name: caption for name, (caption, _, _) in figures.items()},
        [name for name, (_, kind, _) in figures.items() if not lacking.get(kind)],
        lambda name, view: report.draw(*figures[name][1:], traces, view),
    )


def _sections(first: xr.Dataset, second: str | None) -> Subject:
    sections = [first] if second is None else [first, open_result_or_gathers([second])]
    if "calibration" not in sections[-1]:
        raise InputError(f"{second}: this holds no reflectivity. Make it with `ifdg reflect`.")
    has_gathers = all("gather" in section for section in sections)
    kinds = list(reflectivity.FIGURES) if has_gathers else ["sections"]

    def draw(kind: str, view: View) -> Figure:
        if kind not in kinds:
            raise InputError("no gather was kept with this section.")
        return reflectivity.FIGURES[kind]([section.load() for section in sections])

    return Subject("Reflectivity", first, describe(first), reflectivity.CAPTIONS, kinds, draw)


def _traces(
    cube: xr.Dataset, given: str | None, reading: dict[str, str | None]
) -> xr.Dataset | None:
    """Open the gathers given, or else those that the cube names, if they can be drawn."""
    if given is not None:
        return open_gathers(given, **reading)
    settings = stored_settings(cube)
    if not (settings.get("input") and settings.get("torus")):
        return None
    try:
        return open_gathers(settings["input"], **reading)
    except InputError as error:
        note(f"drawing no gather. {error}")
        return None
