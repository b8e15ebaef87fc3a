"""The layout of a phase-velocity cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.gathers import GEOREFERENCE

CUBE_DIMS = ("frequency", "y", "x")
CUBE_VARIABLES = {
    "phase_velocity": {"units": "m/s", "long_name": "phase velocity"},
    "phase_velocity_std": {"units": "m/s", "long_name": "standard error of the phase velocity"},
    "coherence": {"units": "1", "long_name": "share of the field that one velocity explains"},
    "fold": {"units": "1", "long_name": "number of gathers stacked"},
}
CUBE_BYTES_PER_VALUE = 4 * len(CUBE_VARIABLES)


def empty_maps(shape: tuple[int, ...]) -> dict[str, HostArray]:
    """Return the cube's variables with nothing constrained."""
    return {
        name: np.zeros(shape, np.int32) if name == "fold" else np.full(shape, np.nan, np.float32)
        for name in CUBE_VARIABLES
    }


def cube_coordinates(gathers: xr.Dataset, frequencies: HostArray) -> xr.Dataset:
    """Return a dataset with only the coordinates of the cube of these gathers."""
    coords = {name: (name, gathers[name].values, {"units": "m"}) for name in "yx"}
    coords["frequency"] = ("frequency", frequencies, {"units": "Hz"})
    turned = {name: gathers[name].variable for name in ("easting", "northing") if name in gathers}
    attrs = {name: gathers.attrs[name] for name in GEOREFERENCE if name in gathers.attrs}
    return xr.Dataset(coords={**dict(sorted(coords.items())), **turned}, attrs=attrs)


def make_cube(
    coordinates: xr.Dataset, maps: Mapping[str, HostArray], attrs: Mapping[str, Any]
) -> xr.Dataset:
    variables = {name: (CUBE_DIMS, maps[name], meta) for name, meta in CUBE_VARIABLES.items()}
    return coordinates.assign(variables).assign_attrs(attrs)
