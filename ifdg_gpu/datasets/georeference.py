"""Placing a result on the Earth, by the CF conventions."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import values_in_si

GRID_MAPPING = "spatial_ref"
DERIVED = ("longitude", "latitude", GRID_MAPPING)
"""Coordinates that follow from the positions and the attribute `crs`."""
_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}


def checked_crs(text: object) -> Any:
    """Return pyproj's CRS, of one that positions in metres can be in."""
    import pyproj  # only now, for a quick start

    with suppress(pyproj.exceptions.CRSError):
        crs = pyproj.CRS.from_user_input(text)
        if crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1:
            return crs
    raise InputError(f"{str(text)[:80]!r} is no projected CRS in metres. Give one like EPSG:32632.")


def crs_of(dataset: xr.Dataset) -> Any:
    """Return None unless the CRS is known."""
    with suppress(InputError):
        return checked_crs(dataset.attrs["crs"]) if "crs" in dataset.attrs else None
    return None


def affine_of(grid: xr.Dataset) -> tuple[float, ...]:
    """Return a to f: a cell's corner is at east = a column + b row + c, and north likewise."""
    for name in "xy":
        Axis.from_values(grid[name].values, name, "m")
    coefficients = []
    for values in _on_the_map(grid):
        corners = values.transpose("y", "x").values[[0, -1]][:, [0, -1]]
        across = (corners[0, 1] - corners[0, 0]) / (grid.sizes["x"] - 1)
        down = (corners[1, 0] - corners[0, 0]) / (grid.sizes["y"] - 1)
        coefficients += [across, down, corners[0, 0] - (across + down) / 2]
    return tuple(map(float, coefficients))


def placed_by(grid: xr.Dataset, affine: Sequence[float]) -> xr.Dataset:
    """Return a grid with the coordinates that `affine_of` would give these six numbers for."""
    a, b, c, d, e, f = affine
    column, row = (np.arange(grid.sizes[dim]) + 0.5 for dim in "xy")
    if b == d == 0:
        return grid.assign_coords(x=(c + a * column).round(6), y=(f + e * row).round(6))
    east, north = (p * column + q * row[:, None] + r for p, q, r in ((a, b, c), (d, e, f)))
    return grid.assign_coords(
        x=(np.hypot(a, d) * (column - 0.5)).round(6),
        y=(np.hypot(b, e) * (row - 0.5)).round(6),
        easting=(("y", "x"), east),
        northing=(("y", "x"), north),
    ).assign_attrs(grid_rotation=float(np.degrees(np.arctan2(b, e))))


def _on_the_map(dataset: xr.Dataset) -> list[Any]:
    names = ("easting", "northing") if "easting" in dataset.coords else ("x", "y")
    own: list[Any] = [
        xr.Variable(dataset[n].dims, values_in_si(dataset[n], "length", n)) for n in names
    ]
    sizes = {**own[1].sizes, **own[0].sizes}
    return [values.set_dims(sizes) for values in own]


def georeferenced(dataset: xr.Dataset) -> xr.Dataset:
    """Return a result with longitude, latitude and a grid mapping, if its CRS is known."""
    is_turned = "easting" in dataset.coords
    if not (is_turned or {"x", "y"} <= {*dataset.coords}) or (crs := crs_of(dataset)) is None:
        return dataset
    east, north = _on_the_map(dataset)
    inverse = import_module("pyproj").Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    degrees = inverse.transform(
        *(own.values.ravel() if own.size > 1 else own.values.item() for own in (east, north))
    )
    coords = {
        name: xr.Variable(
            east.dims, np.reshape(own, east.shape), {"standard_name": name, "units": unit}
        )
        for (name, unit), own in zip(_DEGREES.items(), degrees, strict=True)
    }
    for axis, name in zip("xy", ("easting", "northing") if is_turned else "xy", strict=True):
        coords[name] = dataset[name].variable.copy(deep=False)
        coords[name].attrs = {"units": "m"} | coords[name].attrs
        coords[name].attrs["standard_name"] = f"projection_{axis}_coordinate"
        coords[name].attrs |= {"axis": axis.upper()} if name in dataset.dims else {}
    mapping = crs.to_cf()
    if is_turned and {"x", "y"} <= {*dataset.dims}:
        with suppress(InputError):  # CF has no words for a rotated grid, but GDAL has
            a, b, c, d, e, f = affine_of(dataset)
            mapping |= {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    placed = dataset.assign_coords(coords | {GRID_MAPPING: xr.Variable((), np.int32(0), mapping)})
    return placed.assign(
        {name: own.assign_attrs(mapping_of(placed, own.dims)) for name, own in placed.items()}
    ).assign_attrs(Conventions="CF-1.8")


def mapping_of(coordinates: xr.Dataset, dims: Collection[Hashable]) -> Mapping[str, str]:
    """Return the attribute that ties a variable with these dimensions to the map."""
    is_map = GRID_MAPPING in coordinates.coords and {*coordinates["longitude"].dims} <= {*dims}
    return {"grid_mapping": GRID_MAPPING} if is_map else {}
