"""The columns of a cube or an Earth model: on a grid, on a line, at stations, or just one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree, QhullError

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import GEOREFERENCE
from ifdg_gpu.datasets.georeference import DERIVED
from ifdg_gpu.datasets.units import values_in_si

_POSITIONS = ("x", "y", "easting", "northing")
_NOT_LATERAL = ("mode", "frequency", "depth")


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns are numbered as the flattened `dims` are."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: xr.Dataset

    @classmethod
    def of(cls, array: xr.DataArray, attrs: dict[str, object] | None = None) -> "Columns":
        own = [str(dim) for dim in array.dims if dim not in _NOT_LATERAL]
        dims = tuple(sorted(own, key=lambda dim: {"y": 1, "x": 2}.get(dim, 0)))
        coords = {
            name: xr.Variable(c.dims, values_in_si(c, "length", f"'{name}'"), {"units": "m"})
            if name in _POSITIONS
            else c.variable.to_base_variable()
            for name, c in array.coords.items()
            if set(c.dims) <= set(dims) and name not in (*_NOT_LATERAL, *DERIVED)
        }
        kept = {name: attrs[name] for name in GEOREFERENCE if attrs and name in attrs}
        return cls(dims, tuple(array.sizes[d] for d in dims), xr.Dataset(None, coords, kept))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def flattened(self, array: xr.DataArray) -> HostArray:
        """Return values on some of these axes, and on others, as an array (..., column)."""
        others = {dim: size for dim, size in array.sizes.items() if dim not in self.dims}
        variable: Any = array.variable
        full = variable.set_dims(others | dict(zip(self.dims, self.shape, strict=True)))
        return np.asarray(full.to_numpy().reshape(*others.values(), self.count))

    def bands(self, most: int) -> list[tuple[dict[str, slice], range]]:
        """Cut along the first axis, into boxes of up to `most` columns if that is a row or more."""
        row, length = math.prod(self.shape[1:]), math.prod(self.shape[:1])
        step = max(most // row, 1)
        ends = [(low, min(low + step, length)) for low in range(0, length, step)]
        return [
            (dict.fromkeys(self.dims[:1], slice(a, b)), range(a * row, b * row)) for a, b in ends
        ]

    def places(self, names: Sequence[str] = "xy") -> HostArray:
        """Return rows of these coordinates (m), with 0 for one that is absent."""
        given = (self.coordinates.get(name, xr.DataArray(0.0)) for name in names)
        return np.column_stack([self.flattened(coordinate) for coordinate in given])

    @cached_property
    def map_places(self) -> HostArray:
        """Rows of east and north (m), which on a rotated grid are not x and y."""
        return self.places(_POSITIONS[2:] if "easting" in self.coordinates else "xy")

    def lie_as(self, other: "Columns") -> bool:
        """Whether the other's axes are among these, with the same coordinates if it has any."""
        mine, theirs = self.coordinates, other.coordinates
        sizes = dict(zip(self.dims, self.shape, strict=True))
        shared = [n for n in theirs.coords if n in mine.coords and theirs[n].ndim]
        return all(sizes.get(d) == n for d, n in zip(other.dims, other.shape, strict=True)) and all(
            set(theirs[n].dims) == set(mine[n].dims)
            and _same(mine[n].values, theirs[n].transpose(*mine[n].dims).values)
            for n in shared
        )

    def nearest(self, other: "Columns", what: str) -> tuple[HostArray, HostArray]:
        """Return the number of the other's column nearest to each, and whether it covers it."""
        if self.lie_as(other):
            numbers = xr.DataArray(np.arange(other.count).reshape(other.shape), dims=other.dims)
            return self.flattened(numbers), np.ones(self.count, bool)
        axes = self._shared_axes(other, what)
        tree = KDTree(other.map_places[:, axes])
        distance, numbers = tree.query(self.map_places[:, axes])
        # The spacing there, across lines of samples too.
        reach = tree.query(tree.data[numbers], [min(9, other.count)])[0][:, 0] / 2
        return numbers, distance <= reach

    def interpolated(self, image: xr.DataArray, what: str) -> HostArray:
        """Return a map's value at each column, linearly, and NaN well outside it."""
        from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

        other = Columns.of(image)
        values, (numbers, is_covered) = other.flattened(image), self.nearest(other, what)
        nearby = np.where(is_covered, values[numbers], np.nan)
        if self.lie_as(other):
            return nearby
        axes = self._shared_axes(other, what)
        known, wanted = other.map_places[:, axes], self.map_places[:, axes]
        try:
            if len(axes) == 1:
                order = np.argsort(known[:, 0])
                inside = np.interp(wanted[:, 0], known[order, 0], values[order], np.nan, np.nan)
            elif other.dims == ("y", "x") and "easting" not in other.coordinates:
                grid = [other.coordinates[dim].values for dim in other.dims]
                linear = RegularGridInterpolator(grid, values.reshape(other.shape), "linear", False)
                inside = linear(wanted[:, ::-1])
            else:
                inside = LinearNDInterpolator(known - known[0], values)(wanted - known[0])
        except (QhullError, ValueError):  # the samples lie on one line
            return nearby
        return np.where(np.isfinite(inside), inside, nearby)

    def _shared_axes(self, other: "Columns", what: str) -> list[int]:
        names = [n for n in "xy" if n in other.coordinates and other.coordinates[n].ndim]
        if not names or not all(name in self.coordinates for name in names):
            raise InputError(
                f"{what} has the sizes {dict(zip(other.dims, other.shape, strict=True))}, and the "
                f"columns {dict(zip(self.dims, self.shape, strict=True))}. Give it the same axes, "
                "or give both the coordinates x and y."
            )
        return ["xy".index(name) for name in names]

    def every(self, stride: int) -> "tuple[Columns, HostArray]":
        """Return every so many columns along each axis, and their numbers."""
        chosen = dict.fromkeys(self.dims, slice(None, None, stride))
        numbers = np.asarray(np.arange(self.count).reshape(self.shape)[tuple(chosen.values())])
        coordinates = self.coordinates.isel(chosen, missing_dims="ignore")
        return Columns(self.dims, numbers.shape, coordinates), numbers.ravel()

    def near(self, points: HostArray) -> "tuple[Columns, HostArray]":
        """Return, as stations, the columns nearest to rows of (x, y) in m, and their numbers."""
        places = self.places()
        low, high = places.min(axis=0), places.max(axis=0)
        for point in points[~((points >= low) & (points <= high) | (low == high)).all(axis=1)]:
            raise InputError(
                f"The point {point[0]:.8g}, {point[1]:.8g} m is off the array. Choose x from "
                f"{low[0]:.8g} to {high[0]:.8g} m and y from {low[1]:.8g} to {high[1]:.8g} m."
            )
        numbers = KDTree(places).query(points)[1]
        coords = {
            name: ("station", self.flattened(c)[numbers], c.attrs)
            for name, c in self.coordinates.coords.items()
        }
        chosen = xr.Dataset(None, coords, self.coordinates.attrs)
        return Columns(("station",), (len(points),), chosen), numbers


def _same(one: HostArray, other: HostArray) -> bool:
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        return bool(np.allclose(one, other, rtol=0, atol=1e-6 * np.ptp(one)))
    return bool(np.array_equal(one, other))
