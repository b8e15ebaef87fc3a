"""Reading what depth inversion and the mode solver take from files."""

from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import PathLike, locate, naming
from ifdg_gpu.io.formats import detection
from ifdg_gpu.io.formats.hdf5 import open_netcdf
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.tables.quantities import read_numbers

_OTHER_NAMES = {"water_depth": ("bathymetry", "depth", "z"), "density": ("rho",)}


def open_result(path: PathLike) -> xr.Dataset | None:
    """Open a Zarr store or a NetCDF file lazily. Anything else gives None."""
    place = locate(path)
    if not place.exists():
        raise InputError(f"{place}: no such file or folder. Check the path.")
    with naming(place):
        kind = detection.format_of(place)
        if kind == detection.HDF5:
            return open_netcdf(Path(str(place)))
        return open_store(place) if kind == detection.ZARR else None


def open_earth(path: PathLike) -> xr.Dataset:
    if (earth := open_result(path)) is None:
        raise InputError(f"{path}: an Earth model is a Zarr store or a NetCDF file.")
    return earth


def read_layers(path: PathLike) -> list[HostArray]:
    """Return the thickness, vp, vs and density of a table's layers."""
    with naming(path):
        names = "thickness", "vp", "vs", "density"
        return list(read_numbers(Path(str(path)), names, may_lack=["thickness"]).values())


def open_curves(path: PathLike) -> xr.Dataset:
    """Open a cube, or read a table of one node's phase velocities."""
    with naming(locate(path)):
        if (dataset := open_result(path)) is not None:
            if "phase_velocity" not in dataset:
                raise InputError("this holds no phase velocities. Give the cube of `ifdg run`.")
            return dataset
        values = "phase_velocity", "phase_velocity_std"
        table = read_numbers(Path(str(path)), ("frequency", values[0]), ("mode", values[1]), values)
        dims = [dim for dim in ("mode", "frequency") if dim in table]
        rows = xr.Dataset({name: ("row", column) for name, column in table.items()})
        if len(np.unique(rows[dims].to_array().values, axis=1).T) < rows.sizes["row"]:
            raise InputError(
                "several rows have the same frequency. A table holds the curves of one node, with "
                "a column 'mode' if there are several; give a cube as .zarr or .nc."
            )
        if "mode" not in dims:
            return rows.swap_dims(row="frequency")
        return rows.set_index(row=dims).unstack("row")


def read_property(path: PathLike, name: str) -> xr.DataArray:
    """Read a map of water_depth or of the strength of noise, or a model of vp or density."""
    with naming(locate(path)):
        if (dataset := open_result(path)) is not None:
            dataset = dataset.rename(
                {n: str(n).lower() for n in {*dataset.variables, *dataset.dims}}
            )
            for title in (name, *_OTHER_NAMES.get(name, ())):
                if title in dataset.data_vars:
                    return dataset[title].load()
            held = ", ".join(map(str, dataset.data_vars)) or "none"
            raise InputError(f"there is no variable {name!r} (found: {held}). Rename one to it.")
        if name in ("vp", "density"):
            table = read_numbers(Path(str(path)), ("depth", name))
            return xr.DataArray(table[name], {"depth": table["depth"]})
        table = read_numbers(Path(str(path)), ("x", "y", name), may_lack=[name])
        known = {
            role: ("sounding", values[np.isfinite(table[name])]) for role, values in table.items()
        }
        if not known[name][1].size:
            raise InputError("no row has a value. Fill them in.")
        return xr.Dataset(known).set_coords(["x", "y"])[name]
