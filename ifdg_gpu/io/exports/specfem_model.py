"""The external tomography file of SPECFEM3D Cartesian."""

from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.earth import ELASTIC, filled
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.units import values_in_si

_AXES = ("x", "y", "depth")


def check_tomography(earth: xr.Dataset) -> None:
    if not all(dim in earth.dims and dim in earth.coords for dim in _AXES):
        raise InputError(
            "SPECFEM's file holds an Earth model on a grid of depth, y and x. For stations, make "
            "the cube with --regrid."
        )
    for dim in _AXES:
        Axis.from_values(earth[dim].values, dim, "m")


def write_tomography(earth: xr.Dataset, path: Path) -> None:
    """Four lines of header, then x, y, z, vp, vs and density, with x fastest and z up."""
    if lacking := [name for name in ELASTIC if name not in earth]:
        raise InputError(f"SPECFEM's file needs {' and '.join(lacking)} too. Add that variable.")
    earth = earth[list(ELASTIC)].load()
    if unknown := int(earth["vs"].isnull().sum()):
        warn(
            f"SPECFEM's file cannot hold NaN, so {unknown / earth['vs'].size:.0%} of the model, "
            "where the data say nothing, is continued from the nearest values."
        )
    earth = xr.broadcast(filled(earth))[0].sortby(["x", "y"]).isel(depth=slice(None, None, -1))
    x, y, z = (values_in_si(earth[dim], "length", dim) for dim in _AXES)
    axes = x, y, 0.0 - z
    model = [
        values_in_si(
            earth[n].transpose(*_AXES[::-1]), "density" if n == "density" else "velocity", n
        )
        for n in ELASTIC
    ]
    header = (
        [axis[end] for end in (0, -1) for axis in axes],
        [np.ptp(axis) / (axis.size - 1) for axis in axes],
        [axis.size for axis in axes],
        [round(extreme(values), 3) for values in model for extreme in (np.min, np.max)],
    )
    places = [f"{east:.12g} {north:.12g}" for north in y for east in x]
    with path.open("w", encoding="ascii", newline="\n") as stream:
        stream.writelines(" ".join(f"{number:.12g}" for number in line) + "\n" for line in header)
        for height, *maps in zip(axes[2], *model, strict=True):
            rows = zip(places, *(values.ravel().tolist() for values in maps), strict=True)
            stream.writelines(map(f"%s {height:.12g} %.3f %.3f %.3f\n".__mod__, rows))
