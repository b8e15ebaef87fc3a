"""Figures of a cube: maps, sections and curves."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.plot.style import (
    VELOCITY_LABEL,
    colour_bar,
    colours,
    draw_fast_directions,
    draw_map,
    frequency_unit,
    length_unit,
    limits,
    mark_map,
    velocity_limits,
)

_STEPS_ALONG = 300

Point = tuple[float, float]
"""(x, y) in m."""


def pick_frequencies(cube: xr.Dataset, wanted: Sequence[float] | None) -> xr.Dataset:
    """Load the maps nearest to the frequencies wanted (Hz), or four across the band."""
    stored = cube["frequency"].values
    targets = np.linspace(stored.min(), stored.max(), 4) if wanted is None else wanted
    return cube.isel(frequency=np.unique([np.abs(stored - f).argmin() for f in targets])).load()


def _map_rows(maps: xr.Dataset, rows: int) -> tuple[Figure, np.ndarray]:
    columns = maps.sizes["frequency"]
    figure = Figure(figsize=(0.9 + 3.4 * columns, 2.8 * rows), layout="compressed")
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    unit = frequency_unit(maps)
    for panel, frequency in zip(axes[0], maps["frequency"].values, strict=True):
        panel.set_title(f"{frequency / unit.size:.3g} {unit.name}")
    return figure, axes


def maps_figure(
    maps: xr.Dataset, sources: HostArray | None = None, point: Point | None = None
) -> Figure:
    """Draw each variable at each frequency of `maps`, and mark the sources and the sections."""
    styles: dict[str, tuple[str, str, Callable[[HostArray], dict[str, float]]]] = {
        "phase_velocity": (VELOCITY_LABEL, "viridis", velocity_limits),
        "anisotropy": ("anisotropy (%)", "YlOrRd", lambda own: limits(own) | {"vmin": 0}),
        "phase_velocity_std": (
            "standard error (m/s)",
            "magma",
            lambda own: limits(own) | {"vmin": 0},
        ),
        "coherence": ("coherence", "cividis", lambda own: {"vmin": 0, "vmax": 1}),
        "fold": ("fold", "Blues", lambda own: {"vmin": 0, "vmax": max(1, int(maps["fold"].max()))}),
    }
    styles = {name: style for name, style in styles.items() if name in maps}
    figure, axes = _map_rows(maps, len(styles))
    for column, panels in enumerate(axes.T):
        at = maps.isel(frequency=column)
        rows = [
            (at[n], label, name, scale(at[n].values)) for n, (label, name, scale) in styles.items()
        ]
        for panel, (image, label, name, scale) in zip(panels, rows, strict=True):
            drawn = draw_map(panel, image, length_unit(maps), cmap=colours(name), **scale)
            colour_bar(figure, drawn, label=label if column == axes.shape[1] - 1 else "")
            panel.label_outer()
        mark_map(panels[0], length_unit(maps), sources, point)
        if "anisotropy" in maps:
            panels[0].set_title(panels[0].get_title(), loc="left")
            panels[0].set_title("")
            draw_fast_directions(panels[0], at, length_unit(maps))
    return figure


def comparison_figure(maps: xr.Dataset, truth: xr.DataArray) -> Figure:
    """Draw the true velocity above the recovered one, on the same colour scale."""
    figure, axes = _map_rows(maps, 2)
    for frequency, panels in zip(maps["frequency"].values, axes.T, strict=True):
        true = truth.sel(frequency=frequency)
        images = {"true": true, "recovered": maps["phase_velocity"].sel(frequency=frequency)}
        # At least 10 % wide, or a nearly uniform map would show nothing but its noise.
        low = 0.98 * float(true.min())
        scale = {"vmin": low, "vmax": max(float(true.max()), 1.1 * low)}
        for panel, (name, image) in zip(panels, images.items(), strict=True):
            drawn = draw_map(panel, image, length_unit(maps), cmap=colours("viridis"), **scale)
            panel.set_ylabel(f"{name}\n{panel.get_ylabel()}")
            panel.label_outer()
        colour_bar(figure, drawn, ax=panels, aspect=35)
    figure.suptitle(VELOCITY_LABEL.capitalize())
    return figure


def _nearest_station(data: xr.Dataset | xr.DataArray, x: HostArray, y: HostArray) -> HostArray:
    return np.asarray(
        KDTree(np.column_stack([data["x"], data["y"]])).query(np.column_stack([x, y]))[1]
    )


def line_through(velocity: xr.DataArray, point: Point, along: str) -> xr.DataArray:
    """Return the nodes along x or y through a point, or the stations nearest to that line."""
    across, level = ("y", point[1]) if along == "x" else ("x", point[0])
    if "station" not in velocity.dims:
        return velocity.sel({across: level}, method="nearest")
    ends = velocity[along].values.min(), velocity[along].values.max()
    places = {along: np.linspace(*ends, _STEPS_ALONG), across: np.full(_STEPS_ALONG, level)}
    line = velocity.load().isel(station=_nearest_station(velocity, **places))
    line = line.drop_vars([name for name, c in line.coords.items() if "station" in c.dims])
    return line.rename(station=along).assign_coords({along: places[along], across: level})


def sections_figure(cube: xr.Dataset, point: Point) -> Figure:
    """Draw velocity against distance and frequency along the two lines through a point."""
    figure = Figure(figsize=(12, 4), layout="constrained")
    length, hertz = length_unit(cube), frequency_unit(cube)
    velocity = cube["phase_velocity"]
    lines = [
        line_through(velocity, point, along).load().transpose("frequency", ...) for along in "xy"
    ]
    scale = velocity_limits(np.concatenate([line.values.ravel() for line in lines]))
    frequencies = cube["frequency"].values / hertz.size
    panels = figure.subplots(1, 2, sharey=True)
    for panel, line, along, fixed in zip(panels, lines, "xy", "yx", strict=True):
        # A single frequency has no thickness of its own to be drawn with.
        rows = frequencies if frequencies.size > 1 else frequencies * [0.99, 1.01]
        values = np.broadcast_to(line.values, (rows.size, line.sizes[along]))
        drawn = panel.pcolormesh(
            line[along].values / length.size, rows, values, cmap=colours("viridis"), **scale
        )
        title = f"{fixed} = {length.text(float(line[fixed]))}"
        panel.set(xlabel=f"{along} ({length.name})", title=title)
        panel.ticklabel_format(useOffset=False, style="plain")
    panels[0].set_ylabel(f"frequency ({hertz.name})")
    colour_bar(figure, drawn, ax=panels, label=VELOCITY_LABEL)
    return figure


def curves_figure(cube: xr.Dataset, points: Sequence[Point]) -> Figure:
    """Draw the dispersion curve at each point, with bars of two standard errors."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, length, hertz = figure.subplots(), length_unit(cube), frequency_unit(cube)
    for x, y in points:
        if "station" in cube.dims:
            node = cube.isel(station=int(_nearest_station(cube, np.array([x]), np.array([y]))[0]))
        else:
            node = cube.sel(x=x, y=y, method="nearest")
        velocity = node["phase_velocity"].values
        label = f"x = {length.text(float(node['x']))}, y = {length.text(float(node['y']))}"
        axes.errorbar(
            node["frequency"].values / hertz.size,
            velocity,
            2 * node["phase_velocity_std"].values if "phase_velocity_std" in node else None,
            fmt="o-",
            markersize=3,
            linewidth=1,
            capsize=2,
            label=label if np.isfinite(velocity).any() else f"{label} (no value)",
        )
    axes.set(xlabel=f"frequency ({hertz.name})", ylabel=VELOCITY_LABEL)
    axes.grid(alpha=0.3)
    axes.legend(title="bars: two standard errors")
    return figure
