"""The external tomography file of SPECFEM3D Cartesian."""

from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.earth import ELASTIC, filled
from ifdg_gpu.datasets.errors import InputError, note, warn
from ifdg_gpu.datasets.georeference import DERIVED
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.io.files.text import read_start

_AXES = ("x", "y", "depth")


def check_tomography(earth: xr.Dataset) -> None:
    if not all(dim in earth.dims and dim in earth.coords for dim in _AXES):
        raise InputError(
            "SPECFEM's file holds an Earth model on a grid of depth, y and x. For stations, make "
            "the cube with --regrid."
        )
    for dim in _AXES:
        Axis.from_values(earth[dim].values, dim, "m")


def _without_water(model: list[HostArray]) -> list[HostArray]:
    """Continue the sediment upward, or SPECFEM would mix water into the top of it.

    The arrays are vp, vs and density on (z, y, x), with z rising.
    """
    is_solid = model[1] > 0
    if is_solid.all():
        return model
    vp, _, density = (np.median(values[~is_solid]) for values in model)
    note(
        f"The file holds the sediment alone. Give the water (vp {vp:g} m/s, density {density:g} "
        "kg/m3) as an acoustic material of the mesh; `--variable water_depth` exports the seabed."
    )
    rows = np.arange(len(is_solid), dtype=np.int32)[:, None, None]
    source = np.maximum.accumulate(np.where(is_solid, rows, 0), axis=0)
    return [np.take_along_axis(values, source, 0) for values in model]


def write_tomography(earth: xr.Dataset, path: Path, keep_water: bool = False) -> None:
    """Four lines of header, then x, y, z, vp, vs and density, with x fastest and z up."""
    if lacking := [name for name in ELASTIC if name not in earth]:
        raise InputError(f"SPECFEM's file needs {' and '.join(lacking)} too. Add that variable.")
    earth = earth[list(ELASTIC)].drop_vars(DERIVED, errors="ignore").load()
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
    model = model if keep_water else _without_water(model)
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


def read_tomography(path: Path) -> xr.Dataset | None:
    """Return None for anything else that is called .xyz, such as soundings."""
    lines = [line.split() for line in read_start(path, 1000).splitlines()[:4]]
    if list(map(len, lines)) != [6, 3, 3, 6]:
        return None
    rows = np.loadtxt(path, skiprows=4).reshape(*map(int, lines[2][::-1]), 6)[::-1]
    coords = {"depth": 0.0 - rows[:, 0, 0, 2], "y": rows[0, :, 0, 1], "x": rows[0, 0, :, 0]}
    values = {name: (list(coords), rows[..., n].astype("f4")) for n, name in enumerate(ELASTIC, 3)}
    return xr.Dataset(values, coords)
