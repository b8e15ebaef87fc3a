"""Cubes on disk."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import CORE_VARIABLES, CUBE_VARIABLES, placed, sizes_of
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import PathLike, Place
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.stores.zarr_writer import create_array, create_store, finish_store

_CHUNK_LENGTHS = {"mode": 1, "frequency": 1, "y": 1024, "x": 1024, "station": 1024**2}


class CubeWriter:
    """Writes a cube some frequencies at a time, so that it never has to be whole in memory."""

    def __init__(self, path: Place, coordinates: xr.Dataset) -> None:
        self._path, self._coordinates = path, coordinates
        self._writers: dict[str, Callable[[tuple[slice, ...], HostArray], None]] = {}
        create_store(path, coordinates)

    def write(self, band: slice, maps: Mapping[str, HostArray], mode: int = 0) -> None:
        for name, values in maps.items():
            sizes = sizes_of(name, self._coordinates)
            if name not in self._writers:
                chunks = [min(size, _CHUNK_LENGTHS[dim]) for dim, size in sizes.items()]
                chunks = list(sizes.values()) if name == "array_velocity" else chunks
                self._writers[name] = create_array(
                    self._path / name, sizes, values.dtype, CUBE_VARIABLES[name], chunks=chunks
                )
            self._writers[name](*placed(sizes, band, mode, values))

    def finish(self, attrs: Mapping[str, Any]) -> None:
        finish_store(self._path, attrs)


def open_cube(path: PathLike) -> xr.Dataset:
    """Open a stored cube lazily."""
    cube = open_store(path)
    layouts = {"frequency", "y", "x"}, {"frequency", "station"}
    if not all(
        name in cube and {*cube[name].dims} - {"mode"} in layouts for name in CORE_VARIABLES
    ):
        raise InputError(f"{path}: this is not a phase-velocity cube. Make one with `ifdg run`.")
    return cube
