"""Results that are handed on piece by piece, to memory or to a store."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray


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
        self._coordinates, self._variables = coordinates, dict[str, Any]()

    def write(self, piece: Piece) -> None:
        name, sizes, attrs, box, values = piece
        if values.size == math.prod(shape := tuple(sizes.values())):
            self._variables[name] = tuple(sizes), values, dict(attrs)
            return
        if name not in self._variables:
            empty = np.full(shape, 0 if values.dtype.kind == "i" else np.nan, values.dtype)
            self._variables[name] = tuple(sizes), empty, dict(attrs)
        self._variables[name][1][box] = values

    def finish(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        return self._coordinates.assign(self._variables).assign_attrs(attrs)
