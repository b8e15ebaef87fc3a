"""The axes of a result, as the writers of other formats need them."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.errors import InputError

TRACE_DIMS = ("frequency", "depth", "time")
NODE_DIMS = ("station", "y", "x")
RESULT_DIMS = (*TRACE_DIMS, *NODE_DIMS)
UNITS = {"frequency": "Hz", "depth": "m", "time": "s", "x": "m", "y": "m"}
_PROVENANCE = ("ifdg_version", "format_version", "backend", "crs", "grid_rotation", "settings")


def provenance_of(result: xr.Dataset) -> dict[str, str]:
    return {key: str(result.attrs[key]) for key in _PROVENANCE if key in result.attrs}


def layers_of(axes: Mapping[str, Sequence[Any]]) -> list[str]:
    """Return a label such as "mode 1, 0.5 Hz" for each map along these axes, in C order."""
    labels = (
        [f"{value:.9g} {UNITS[dim]}" if dim in UNITS else f"{dim} {value}" for value in values]
        for dim, values in axes.items()
    )
    return [", ".join(parts) for parts in itertools.product(*labels)]


def axes_across_maps(variable: xr.DataArray) -> dict[str, list[Any]]:
    dims = (dim for dim in dims_of(variable.to_dataset(name="values")) if dim not in NODE_DIMS)
    return {dim: variable[dim].values.tolist() for dim in dims}


def plain(text: object) -> str:
    """Return text that cannot end a header, its line or its quotes, nor start a key."""
    return re.sub(r"[^ -~]", "?", str(text)).replace('"', "'").replace("=", ":")


def dims_of(result: xr.Dataset) -> list[str]:
    used = dict.fromkeys(str(dim) for variable in result.values() for dim in variable.dims)
    return sorted(used, key=lambda dim: RESULT_DIMS.index(dim) if dim in RESULT_DIMS else -1)


def slices(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the maps one by one, in memory."""
    if not result.dims:
        raise InputError("this variable is a single number. Write it as .nc.")
    first = dims_of(result)[0]
    return (result.isel({first: [index]}).load() for index in range(result.sizes[first]))


def step_of(coordinate: xr.DataArray) -> float:
    steps = coordinate.size - 1
    return float(coordinate[-1] - coordinate[0]) / steps if steps else 1.0
