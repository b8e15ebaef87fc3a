"""Results that are handed on piece by piece, to memory or to a store."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.georeference import georeferenced, mapping_of

MAIN_VARIABLES = ("phase_velocity", "vs", "reflectivity")


class NothingFoundError(InputError):
    pass


def main_variable(result: xr.Dataset) -> str | None:
    return next((name for name in MAIN_VARIABLES if name in result.data_vars), None)


def check_not_empty(result: xr.Dataset) -> None:
    """Refuse a result with no value at all. It is read a map at a time, until one is found."""
    if (name := main_variable(result)) is None:
        return
    variable = result[name]
    maps = variable if variable.ndim > 1 else [variable]
    # vs is 0 in water, which is no finding.
    if not any((np.abs(image.values) > 0).any() for image in maps):
        raise NothingFoundError(
            f"no {name} was found anywhere, so nothing is written. See the warnings, and check "
            "the band, the positions and their units."
        )


class Piece(NamedTuple):
    name: str
    sizes: dict[str, int]
    attrs: dict[str, Any]
    """These three are of the whole variable."""
    box: tuple[slice, ...]
    values: HostArray


class Sink(Protocol):
    """What is never written is NaN, or 0 in whole numbers."""

    def write(self, piece: Piece) -> None: ...

    def finish(self, attrs: Mapping[str, Any]) -> xr.Dataset: ...


class ResultInMemory:
    def __init__(self, coordinates: xr.Dataset) -> None:
        self._coordinates, self._variables = georeferenced(coordinates), dict[str, Any]()

    def write(self, piece: Piece) -> None:
        name, sizes, attrs, box, values = piece
        attrs = {**attrs, **mapping_of(self._coordinates, sizes)}
        if values.size == math.prod(shape := tuple(sizes.values())):
            self._variables[name] = tuple(sizes), values, dict(attrs)
            return
        if name not in self._variables:
            empty = np.full(shape, 0 if values.dtype.kind == "i" else np.nan, values.dtype)
            self._variables[name] = tuple(sizes), empty, dict(attrs)
        self._variables[name][1][box] = values

    def finish(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        return self._coordinates.assign(self._variables).assign_attrs(attrs)
