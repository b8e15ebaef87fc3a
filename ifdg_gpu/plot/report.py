"""All figures of a cube, and the HTML page that holds figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry, select_component
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.gradiometry.plan import describe_estimators
from ifdg_gpu.gradiometry.windowing.fan import Fan, describe_fan
from ifdg_gpu.gradiometry.windowing.torus import Torus, describe_torus
from ifdg_gpu.plot import html
from ifdg_gpu.plot.cube import Point, curves_figure, maps_figure, pick_frequencies, sections_figure
from ifdg_gpu.plot.gather import gather_figure
from ifdg_gpu.plot.nodes import describe_nodes, nodes_figure
from ifdg_gpu.plot.panel import cube_on_panel

CAPTIONS = {
    "maps": "Maps. Stars are sources and dashes are sections. The data say nothing of grey nodes.",
    "sections": "Sections through the first point.",
    "curves": "Dispersion curves.",
    "panel": "The curves over the panel of the line from a source through the first point.",
    "nodes": "The nodes: their gains and clocks, and those that were left out or turned over.",
    "gather": "A gather, with the window (the torus) that picks the mode.",
}


@dataclass(frozen=True)
class View:
    """What to show. None leaves the choice to the figure."""

    frequencies: Sequence[float] | None = None
    points: Sequence[Point] | None = None
    source: int = 0
    depths: Sequence[float] | None = None


def figures_of(cube: xr.Dataset, mode: int | None) -> dict[str, tuple[str, str, xr.Dataset]]:
    """Return the caption, the kind and the cube of one mode, for each figure by its name."""
    modes = cube["mode"].values.tolist() if "mode" in cube.dims else [0]
    if mode is not None and mode not in modes:
        raise InputError(f"there is no mode {mode}. Choose one of {', '.join(map(str, modes))}.")
    if "mode" not in cube.dims:
        return {kind: (caption, kind, cube) for kind, caption in CAPTIONS.items()}
    first, *others = modes if mode is None else [mode]
    names = {kind: (kind, first) for kind in CAPTIONS}
    for other in (m for m in others if cube["phase_velocity"].sel(mode=m).notnull().any()):
        names |= {f"{kind}-{other}": (kind, other) for kind in ("maps", "sections", "curves")}
    return {
        name: (
            f"Mode {m}. " * (kind != "nodes") + CAPTIONS[kind],
            kind,
            cube.sel(mode=m, drop=True),
        )
        for name, (kind, m) in names.items()
    }


def draw(kind: str, cube: xr.Dataset, gathers: xr.Dataset | None, view: View) -> Figure:
    """Draw one of the figures named in CAPTIONS."""
    if kind == "maps":
        sources = None if gathers is None else Geometry.of(gathers).sources
        point = checked_points(cube, view.points)[0]
        return maps_figure(pick_frequencies(cube, view.frequencies), sources, point)
    if kind == "nodes":
        if "node_status" not in cube:
            raise InputError(
                "This cube has no node maps. Only the robust preset's repair makes them."
            )
        return nodes_figure(cube)
    points = checked_points(cube, view.points)
    if kind in ("sections", "curves"):
        return (
            sections_figure(cube, points[0]) if kind == "sections" else curves_figure(cube, points)
        )
    if gathers is None:
        raise InputError(f"The {kind} figure needs the gathers. Give their store after the cube.")
    settings = stored_settings(cube)
    chosen = select_component(gathers, settings.get("component"))
    side = settings.get("side", "causal")
    if kind == "panel":
        return cube_on_panel(cube, chosen, view.source, points, side)
    torus = Torus(**settings["torus"]) if settings.get("torus") else None
    return gather_figure(chosen, view.source, torus, side)


def checked_points(cube: xr.Dataset, given: Sequence[Point] | None) -> Sequence[Point]:
    """Return the points given, which must lie on the array, or else its middle."""
    columns = Columns.of(cube["phase_velocity"])
    points = given or [tuple(np.median(columns.places(), axis=0))]
    columns.near(np.array(points))
    return points


def describe_cube(cube: xr.Dataset) -> dict[str, str]:
    """Return what a cube says of itself, by title."""
    settings, frequencies = stored_settings(cube), cube["frequency"].values
    shares = cube.attrs.get("share_mapped")
    facts = {
        "Input": settings.get("input"),
        "Nodes": "{station} stations".format_map(cube.sizes)
        if "station" in cube.dims
        else "{x} x {y} (x, y)".format_map(cube.sizes),
        "Bad nodes": describe_nodes(cube),
        "Band": f"{frequencies.min():g} to {frequencies.max():g} Hz, {frequencies.size} in all",
        "Preset": settings.get("preset"),
        "Torus": describe_torus(Torus(**settings["torus"])) if settings.get("torus") else "none",
        "Fan": settings.get("fan") and describe_fan(Fan(**settings["fan"])),
        "Modes": ", ".join(map(str, cube["mode"].values)) if "mode" in cube.dims else None,
        "Method": (bands := settings.get("estimators")) and describe_estimators(bands),
        "Noise": f"raw, in the {settings['method']} domain" if "bandwidth" in settings else None,
        "Mapped": None if shares is None else f"{np.mean(shares):.0%} of the nodes",
        "Group velocity": (speed := settings.get("group_velocity")) and f"{speed:g} m/s",
        "Side": settings.get("side"),
        "Component": settings.get("component"),
        "Backend": cube.attrs.get("backend"),
        "Version": cube.attrs.get("ifdg_version"),
    }
    return {title: str(fact) for title, fact in facts.items() if fact is not None}


def html_report(
    title: str, result: xr.Dataset, described: Mapping[str, str], images: Mapping[str, bytes]
) -> bytes:
    """Return a page that needs no other file, from PNG images by caption."""
    figures = (html.heading(text) + html.image(text, image) for text, image in images.items())
    return html.page(title, [html.facts(described), html.warnings_of(result), *figures])
