"""Recognising a regular grid, perhaps rotated or with holes, from the positions of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.spatial
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray

_MISPLACEMENT_ALLOWED = 0.05  # of a spacing
_LEAST_FILL = 0.2
_NODES_TO_SHARPEN = 20_000
_TURNS_TRIED = np.array(sorted(np.linspace(-0.6, 0.6, 41), key=abs))  # degrees
_METRES = {"units": "m"}


@dataclass(frozen=True)
class Layout:
    """Where each receiver goes in a dataset."""

    dims: tuple[str, ...]
    receivers: HostArray
    """The number of the receiver at each place, or -1 in a hole."""
    coordinates: xr.Dataset
    rotation: float = 0.0
    """Of the y axis, clockwise from north (degrees)."""
    origin: tuple[float, float] = (0.0, 0.0)

    def with_sources(self, sources: HostArray) -> xr.Dataset:
        """Return the coordinates, with those of sources at rows of (east, north) in m."""
        x, y = _turned(sources - self.origin, self.rotation).T
        return self.coordinates.assign_coords(
            source_x=("source", x, _METRES), source_y=("source", y, _METRES)
        )


def _turned(points: HostArray, rotation: float) -> HostArray:
    """Return points in the frame whose y axis has this azimuth (degrees)."""
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    return np.asarray(points @ np.array([[cos, sin], [-sin, cos]]))


def nearest_spacing(points: HostArray) -> float:
    """Return the median distance to the nearest other point, or inf if there is none."""
    distinct = np.unique(points, axis=0)
    return float(np.median(scipy.spatial.KDTree(distinct).query(distinct, [2])[0]))


def arrange(points: HostArray, names: Sequence[str] | None = None) -> Layout:
    """Return a grid if the rows of (east, north) in m form one, and else stations."""
    if len(points) >= 4 and (grid := _as_grid(points)) is not None:
        return grid
    coords: dict[str, Any] = {n: ("station", points[:, i], _METRES) for i, n in enumerate("xy")}
    coords |= {} if names is None else {"station": list(names)}
    return Layout(("station",), np.arange(len(points)), xr.Dataset(coords=coords))


def _as_grid(points: HostArray) -> Layout | None:
    distances, nearest = scipy.spatial.KDTree(points).query(points, 2)
    if distances[:, 1].min() == 0:
        return None
    steps = (points[nearest[:, 1]] - points) @ [1j, 1]
    steps = steps[np.abs(np.abs(steps) / (typical := np.median(np.abs(steps))) - 1) < 0.2]
    if steps.size == 0:
        return None
    # Four times the azimuth is the same along all four directions of a grid.
    rough = _turned(points, _sharpened(points, np.angle(np.sum(steps**4), deg=True) / 4, typical))
    indices = np.column_stack([_line_numbers(values, typical) for values in rough.T])
    nx, ny = indices.max(axis=0) + 1
    if min(nx, ny) < 2 or len(points) < _LEAST_FILL * float(nx) * ny:
        return None
    receivers = np.full((ny, nx), -1)
    receivers[indices[:, 1], indices[:, 0]] = np.arange(len(points))
    held = receivers >= 0
    # A hexagonal array, or a few crossing lines, also fit on a grid, but as little more than holes.
    cells = np.count_nonzero(held[1:, 1:] & held[:-1, 1:] & held[1:, :-1] & held[:-1, :-1])
    if held.sum() < len(points) or cells < len(points) / 4:
        return None

    centred = indices - indices.mean(axis=0)
    along_x, along_y = np.linalg.lstsq(centred, points - points.mean(axis=0))[0] @ [1j, 1]
    rotation = float(np.angle(along_y * ny**2 - 1j * along_x * nx**2, deg=True))
    for angle in (0.0, rotation):
        if (axes := _fitted_axes(_turned(points, angle), indices)) is not None:
            return _grid_layout(receivers, axes, angle)
    return None


def _sharpened(points: HostArray, rotation: float, least_spacing: float) -> float:
    """Return the nearby rotation that leaves the widest lanes between the lines of nodes.

    Short steps between rounded positions are too rough a guide along a line of many kilometres.
    """
    some = points[:: len(points) // _NODES_TO_SHARPEN + 1]
    trials = rotation + _TURNS_TRIED
    gaps = (np.diff(np.sort(_turned(some, trial), axis=0), axis=0) for trial in trials)
    return float(trials[np.argmax([gap[gap > 0.3 * least_spacing].sum() for gap in gaps])])


def _line_numbers(values: HostArray, least_spacing: float) -> HostArray:
    """Return the number of the grid line that each value lies on; lines may be missing."""
    order = np.argsort(values)
    line = np.empty(len(values), np.int64)
    line[order] = np.cumsum(np.diff(values[order], prepend=values.min()) > 0.3 * least_spacing)
    gaps = np.diff(np.bincount(line, values) / np.bincount(line))
    spacing = np.median(gaps[gaps < 1.5 * gaps.min()]) if gaps.size else 1.0
    return np.asarray(np.cumsum([0, *np.rint(gaps / spacing)]).astype(np.int64)[line])


def _fitted_axes(points: HostArray, indices: HostArray) -> list[HostArray] | None:
    axes = []
    for values, numbers in zip(points.T, indices.T, strict=True):
        step, start = np.polyfit(numbers, values - values[0], 1)
        axis = values[0] + start + step * np.arange(numbers.max() + 1)
        if not np.abs(axis[numbers] - values).max() <= _MISPLACEMENT_ALLOWED * step:
            return None
        axes.append(axis.round(9 - int(np.log10(step))) + 0.0)
    return axes


def _grid_layout(receivers: HostArray, axes: list[HostArray], rotation: float) -> Layout:
    x, y = axes
    if rotation == 0:
        coords = {"y": ("y", y, _METRES), "x": ("x", x, _METRES)}
        return Layout(("y", "x"), receivers, xr.Dataset(coords=coords))
    nodes = _turned(np.stack(np.meshgrid(x, y), axis=-1), -rotation)
    coordinates = xr.Dataset(
        coords={
            "y": ("y", y - y[0], _METRES),
            "x": ("x", x - x[0], _METRES),
            "easting": (("y", "x"), nodes[..., 0], _METRES),
            "northing": (("y", "x"), nodes[..., 1], _METRES),
        },
        attrs={"grid_rotation": rotation},
    )
    return Layout(("y", "x"), receivers, coordinates, rotation, tuple(nodes[0, 0].tolist()))


def describe_layout(dataset: xr.Dataset) -> dict[str, str]:
    sizes, attrs = dataset.sizes, dataset.attrs
    if "station" in sizes:
        facts = {"Stations": f"{sizes['station']}, not on a grid"}
    else:
        facts = {"Nodes": f"{sizes['x']} x {sizes['y']} (x, y)"}
    if "grid_rotation" in attrs:
        facts["Rotation"] = f"y points {attrs['grid_rotation']:.3f} degrees clockwise from north"
    return facts | ({"CRS": str(attrs["crs"])} if "crs" in attrs else {})
