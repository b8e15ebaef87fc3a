"""Cubes on disk."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import CUBE_DIMS, CUBE_VARIABLES, empty_maps
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.places import PathLike, Place
from ifdg_gpu.io.zarr_store import open_store
from ifdg_gpu.io.zarr_writer import create_array, create_store, finish_store

_CHUNK_SIDE = 1024


class CubeWriter:
    """Writes a cube some frequencies at a time, so that it never has to be whole in memory."""

    def __init__(self, path: Place, coordinates: xr.Dataset) -> None:
        self._path = path
        create_store(path, coordinates)
        sizes = {dim: coordinates.sizes[dim] for dim in CUBE_DIMS}
        chunks = (1, min(sizes["y"], _CHUNK_SIDE), min(sizes["x"], _CHUNK_SIDE))
        self._writers = {
            name: create_array(path / name, sizes, like.dtype, CUBE_VARIABLES[name], chunks=chunks)
            for name, like in empty_maps((0,)).items()
        }

    def write(self, band: slice, maps: Mapping[str, HostArray]) -> None:
        for name, write in self._writers.items():
            write((band,), maps[name])

    def finish(self, attrs: Mapping[str, Any]) -> None:
        finish_store(self._path, attrs)


def open_cube(path: PathLike) -> xr.Dataset:
    """Open a stored cube lazily."""
    cube = open_store(path)
    if not all(name in cube and set(cube[name].dims) == set(CUBE_DIMS) for name in CUBE_VARIABLES):
        raise InputError(f"{path}: this is not a phase-velocity cube. Make one with `ifdg run`.")
    return cube
