"""What the figures share: display units, colours and rendering."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations

VELOCITY_LABEL = "phase velocity (m/s)"
_PIXELS, _DASHES_ACROSS = 300, 14
_DASH: dict[str, Any] = {"pivot": "middle", "scale_units": "x", "width": 0.009, "headwidth": 1}
_DASH |= {"headlength": 0, "headaxislength": 0, "edgecolor": "white", "linewidth": 0.3}


class Unit(NamedTuple):
    name: str
    size: float
    """In SI."""

    def text(self, value: float) -> str:
        return f"{value / self.size:.6g} {self.name}"


def length_unit(dataset: xr.Dataset | xr.DataArray) -> Unit:
    return unit_of_span(
        max(np.ptp(dataset[name].values) for name in "xy" if name in dataset.coords)
    )


def unit_of_span(span: float) -> Unit:
    return Unit("km", 1e3) if span >= 3e3 else Unit("m", 1) if span >= 2 else Unit("mm", 1e-3)


def velocity_limits(values: HostArray) -> dict[str, float]:
    """At least 2 % wide, or a nearly uniform map would show nothing but its noise."""
    low, high = limits(values).values()
    middle = (low + high) / 2
    return {"vmin": min(low, 0.99 * middle), "vmax": max(high, 1.01 * middle)}


def frequency_unit(cube: xr.Dataset) -> Unit:
    return Unit("kHz", 1e3) if cube["frequency"].values.max() >= 2e3 else Unit("Hz", 1)


def time_unit(span: float) -> Unit:
    return Unit("s", 1) if span >= 1 else Unit("ms", 1e-3) if span >= 1e-3 else Unit("µs", 1e-6)


def colours(name: str) -> Any:
    """Return a colour map in which NaN is grey, a colour that no value has."""
    return mpl.colormaps[name].with_extremes(bad="0.8")


def limits(values: HostArray) -> dict[str, float]:
    """Return colour limits that a few outliers do not set."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    return {"vmin": float(low), "vmax": float(high)}


def draw_map(axes: Axes, image: xr.DataArray, unit: Unit, **style: Any) -> Any:
    """Draw a map of a grid or of stations, with north up and east to the right."""
    x, y = image["x"].values / unit.size, image["y"].values / unit.size
    axes.set(aspect="equal", xlabel=f"x ({unit.name})", ylabel=f"y ({unit.name})")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    if "station" not in image.dims:
        return axes.pcolormesh(x, y, image.transpose("y", "x").values, **style)
    # Each station colours the ground that it is nearest to, but never far from itself.
    stations = Stations(np.column_stack([x, y]))
    tree, (low, high) = KDTree(stations.positions), stations.corners
    reach = float(np.clip(max(high - low) / 25, 0.9 * stations.spacing, 1.4 * stations.spacing))
    step = (max(high - low) + 2 * reach) / _PIXELS
    x, y = (np.arange(a - reach, b + reach + step, step) for a, b in zip(low, high, strict=True))
    nearest = tree.query(np.stack(np.meshgrid(x, y), axis=-1), distance_upper_bound=reach)[1]
    values = np.append(image.values, np.nan)[nearest]
    drawn = axes.pcolormesh(x, y, values, **style)
    bare = np.where(nearest == stations.node_count, 1.0, np.nan)
    axes.pcolormesh(x, y, bare, cmap="gray", vmin=0, vmax=1)
    return drawn


def colour_bar(figure: Figure, drawn: Any, **options: Any) -> None:
    """Add one that is pointed at each end beyond which there are values."""
    panels = np.ravel(options.get("ax", drawn.axes))
    meshes = [mesh for axes in panels for mesh in axes.collections[:1]]
    values = np.concatenate([np.ma.masked_invalid(m.get_array()).compressed() for m in meshes])
    low, high = (values < drawn.norm.vmin).any(), (values > drawn.norm.vmax).any()
    figure.colorbar(drawn, extend=["neither", "min", "max", "both"][low + 2 * high], **options)


def mark_map(
    axes: Axes, unit: Unit, sources: HostArray | None, point: Sequence[float] | None
) -> None:
    """Draw stars at the sources, and dashes along the sections through a point (m)."""
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    if sources is not None:
        size = 7 if len(sources) <= 60 else 3
        axes.plot(*(sources / unit.size).T, "*", ms=size, mfc="white", mec="black", mew=0.5)
    if point is not None:
        axes.axvline(point[0] / unit.size, color="red", linestyle="--", linewidth=0.8)
        axes.axhline(point[1] / unit.size, color="red", linestyle="--", linewidth=0.8)


def draw_fast_directions(axes: Axes, maps: xr.Dataset, unit: Unit) -> None:
    """Draw evenly spread dashes along the fast direction, as long as the anisotropy is strong."""
    names = "x", "y", "anisotropy", "fast_azimuth"
    x, y, strength, azimuth = (a.values.ravel() for a in xr.broadcast(*(maps[n] for n in names)))
    if not (known := np.isfinite(strength)).any():
        return
    cell = 1.001 * max(np.ptp(x), np.ptp(y)) / _DASHES_ACROSS
    x, y, strength, azimuth = x[known], y[known], strength[known], azimuth[known]
    cells = np.column_stack([x - x.min(), y - y.min()]) / cell
    cells *= np.ceil(cells.max(axis=0)) / (cells.max(axis=0) + 1e-6)
    order = np.argsort(np.hypot(*(cells % 1 - 0.5).T))
    shown = order[np.unique(cells[order].astype(int), axis=0, return_index=True)[1]]
    key = max(float(f"{np.percentile(strength[shown], 90):.1g}"), 2)
    angle = np.radians(azimuth[shown] - maps.attrs.get("grid_rotation", 0))
    length = np.minimum(strength[shown], 1.5 * key)
    places = x[shown] / unit.size, y[shown] / unit.size
    arrows = *places, length * np.sin(angle), length * np.cos(angle)
    dashes = axes.quiver(*arrows, scale=key / (0.8 * cell / unit.size), **_DASH)
    axes.quiverkey(dashes, 0.88, 1.04, key, f"{key:g} %", labelpos="W")


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()
