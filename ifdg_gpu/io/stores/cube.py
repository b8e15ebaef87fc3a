"""Cubes on disk."""

import xarray as xr

from ifdg_gpu.datasets.cube import CORE_VARIABLES
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import PathLike
from ifdg_gpu.io.stores.zarr_store import open_store

CUBE_CHUNKS = {"mode": 1, "frequency": 1, "y": 1024, "x": 1024, "station": 1024**2}


def open_cube(path: PathLike) -> xr.Dataset:
    """Open a stored cube lazily."""
    cube = open_store(path)
    layouts = {"frequency", "y", "x"}, {"frequency", "station"}
    if not all(
        name in cube and {*cube[name].dims} - {"mode"} in layouts for name in CORE_VARIABLES
    ):
        raise InputError(f"{path}: this is not a phase-velocity cube. Make one with `ifdg run`.")
    return cube
