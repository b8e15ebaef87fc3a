"""Dispersion panels, with the curves of a cube over them, and the curves of modes."""

import json
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import DataWarning, InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.dispersion.panel import dispersion_panel
from ifdg_gpu.dispersion.spread import Selection
from ifdg_gpu.plot.cube import Point
from ifdg_gpu.plot.style import VELOCITY_LABEL, frequency_unit, length_unit, unit_of_span

_MARKS = ("gold", "limegreen", "magenta", "cyan", "orangered", "white")
_SECTOR_AT_STATIONS = 40.0
_KERNELS_DRAWN = 4


def panel_figure(
    panel: xr.Dataset, curves: Mapping[str, xr.DataArray], lines: Mapping[str, xr.DataArray] = {}
) -> Figure:
    """Draw the power, the limits of the spread, the picks, and other curves by their labels."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots()
    unit = frequency_unit(panel)
    panel = panel.sortby(["frequency", "velocity"])
    hertz, velocity = panel["frequency"].values / unit.size, panel["velocity"].values
    power = panel["power"].transpose("velocity", "frequency").values
    # A single frequency has no width of its own to be drawn with.
    columns = hertz if hertz.size > 1 else hertz * [0.99, 1.01]
    image = np.broadcast_to(power, (velocity.size, columns.size))
    drawn = axes.pcolormesh(columns, velocity, image, cmap="Blues", vmin=0, vmax=power.max() or 1)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    for name, style, label in (
        ("aliasing_velocity", "--", "aliasing: two traces a wavelength"),
        ("aperture_velocity", ":", "aperture: one wavelength in the offsets"),
    ):
        limit = panel[name].values
        is_shown = limit.max() > velocity[0] and limit.min() < velocity[-1]
        axes.plot(
            hertz,
            limit,
            style,
            color="firebrick",
            label=label + " (off the panel)" * (not is_shown),
        )
    axes.plot(hertz, panel["phase_velocity"], "o", ms=3.5, mfc="white", mec="black", label="ridge")
    for n, (label, curve) in enumerate(curves.items()):
        mark = {"color": _MARKS[n % len(_MARKS)], "mew": 1.8, "label": label}
        axes.plot(curve["frequency"] / unit.size, curve, "+x"[n > 0], **mark)  # type: ignore[arg-type]
    for n, (label, line) in enumerate(lines.items()):
        axes.plot(line["frequency"] / unit.size, line, color=f"C{3 + n}", lw=1, label=label)
    axes.set(xlabel=f"frequency ({unit.name})", ylabel=VELOCITY_LABEL)
    figure.colorbar(drawn, label="power")
    figure.legend(loc="outside lower center", ncols=3, facecolor="0.9")
    return figure


def curves_of_cube(
    cube: xr.Dataset, sources: HostArray, selection: Selection, points: Sequence[Point]
) -> dict[str, xr.DataArray]:
    """Return the mean curve of the nodes that a panel used, and the curves at some points."""
    columns, unit = Columns.of(cube["phase_velocity"]), length_unit(cube)
    values, nodes = columns.flattened(cube["phase_velocity"]), Stations(columns.places())
    rotation = cube.attrs.get("grid_rotation", 0.0)
    is_used = np.logical_or.reduce([selection.among(nodes, s, rotation)[0] for s in sources])
    table = xr.DataArray(values, {"frequency": cube["frequency"].values}, ("frequency", "node"))
    curves = {"I-FDG, mean": table[:, is_used].mean("node")}
    for number in columns.near(np.array(points))[1] if points else ():
        x, y = map(unit.text, nodes.positions[number])
        curves[f"I-FDG at x = {x}, y = {y}"] = table[:, number]
    return curves


def selection_of(panel: xr.Dataset) -> tuple[list[int], Selection]:
    """Return the sources and the traces that a panel was made from."""
    settings = json.loads(panel.attrs["settings"])
    del settings["component"], settings["bandwidth"]
    return settings.pop("source"), Selection(**settings)


def cube_on_panel(
    cube: xr.Dataset, gathers: xr.Dataset, source: int, points: Sequence[Point], side: str
) -> Figure:
    """Draw a cube's curves over the panel of the line from a source through the first point."""
    geometry = Geometry.of(gathers)
    if geometry.sources is None or not 0 <= source < geometry.source_count:
        raise InputError(f"The gathers have no source {source} with a position.")
    east, north = points[0] - geometry.sources[source]
    azimuth = np.degrees(np.arctan2(east, north)) + gathers.attrs.get("grid_rotation", 0.0)
    sector = _SECTOR_AT_STATIONS if isinstance(geometry.nodes, Stations) else None
    curves = curves_of_cube(cube, geometry.sources[[source]], Selection(azimuth, sector), points)
    known = np.concatenate([c.dropna("frequency") for c in curves.values()])
    hertz = cube["frequency"].values
    if not known.size:
        raise InputError("The cube has no value on that line. Choose another point or source.")
    if geometry.time is not None:
        hertz = np.linspace(
            0.85 * hertz.min(), min(1.1 * hertz.max(), 0.5 / geometry.time.spacing), 80
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the cube's own warnings tell of bad traces
        panel = dispersion_panel(
            gathers,
            frequencies=hertz,
            velocities=np.linspace(
                0.7 * known.min(), max(1.6 * known.min(), 1.1 * known.max()), 300
            ),
            source=source,
            azimuth=azimuth,
            sector=sector,
            side=side,
            backend="cpu",
        )
    figure = panel_figure(panel, curves)
    figure.suptitle(f"Source {source}, toward {azimuth % 360:.0f} degrees")
    return figure


def modes_figure(modes: xr.Dataset) -> Figure:
    """Draw the curves of one column, and the first mode's sensitivity to vs if it has that."""
    has_kernels = modes.sizes.get("layer", 0) > 1
    figure = Figure(figsize=(8 + 3.5 * has_kernels, 4.8), layout="constrained")
    panels = figure.subplots(
        1, 1 + has_kernels, squeeze=False, width_ratios=[2, 1][: 1 + has_kernels]
    )[0]
    modes, unit = modes.sortby("frequency"), frequency_unit(modes)
    hertz = modes["frequency"].values / unit.size
    for n, number in enumerate(modes["mode"].values):
        curve = modes.isel(mode=n)
        panels[0].plot(
            hertz, curve["phase_velocity"], ".-", ms=3, color=f"C{n}", label=f"mode {number}"
        )
        panels[0].plot(hertz, curve["group_velocity"], "--", color=f"C{n}", linewidth=1)
    panels[0].set(xlabel=f"frequency ({unit.name})", ylabel="velocity (m/s)")
    panels[0].legend(title="dashed: group velocity")
    if has_kernels:
        tops = modes["layer_top"].values
        length, is_there = unit_of_span(tops[-1]), np.diff(tops) > 0
        for row in np.unique(np.linspace(0, hertz.size - 1, _KERNELS_DRAWN).astype(int)):
            by_layer = modes["sensitivity_vs"].isel(mode=0, frequency=row).values[:-1][is_there]
            edges = np.unique(tops) / length.size
            label = f"{hertz[row]:.3g} {unit.name}"
            panels[1].stairs(
                by_layer / np.diff(edges), edges, orientation="horizontal", label=label
            )
        panels[1].set(
            xlabel=f"sensitivity to vs (1/{length.name})", ylabel=f"depth ({length.name})"
        )
        panels[1].invert_yaxis()
        panels[1].legend(title=f"mode {modes['mode'].values[0]}")
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure
