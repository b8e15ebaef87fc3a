"""Reading results back, and what depth inversion and the mode solver take from files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.provenance import check_format_version
from ifdg_gpu.datasets.results import main_variable
from ifdg_gpu.io.correlations.catalogue import holds_correlations
from ifdg_gpu.io.exports.writing import read_export
from ifdg_gpu.io.files.places import PathLike, Place, locate, naming
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import detection
from ifdg_gpu.io.formats.hdf5 import open_netcdf
from ifdg_gpu.io.gathers.opening import open_gathers
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.tables.curves import read_curves
from ifdg_gpu.io.tables.quantities import read_numbers

_OTHER_NAMES = {"water_depth": ("bathymetry", "depth", "z"), "density": ("rho",)}


def open_result(path: PathLike) -> xr.Dataset | None:
    """Open Zarr, NetCDF, or a result in any format that we write. Anything else gives None."""
    place = locate(path)
    if not place.exists():
        raise InputError(f"{place}: no such file or folder. Check the path.")
    with naming(place):
        kind = detection.format_of(place)
        if kind == detection.HDF5:
            check_format_version((dataset := open_netcdf(Path(str(place)))).attrs)
            return dataset
        return open_store(place) if kind == detection.ZARR else read_export(Path(str(place)))


def result_among(places: Sequence[Place]) -> xr.Dataset | None:
    """Return the result that these files are, unless they are gathers or records."""
    if len(places) > 1 or (isinstance(places[0], Path) and holds_correlations(places)):
        return None
    # Others' HDF5 need not be NetCDF, and is read by the readers of gathers.
    is_hdf5 = detection.format_of(places[0]) == detection.HDF5
    result = None if is_hdf5 and places[0].suffix.lower() != ".nc" else open_result(places[0])
    is_ours = result is not None and (main_variable(result) or "ifdg_version" in result.attrs)
    return result if is_ours and "amplitude" not in result else None  # type: ignore[operator]


def open_result_or_gathers(paths: Sequence[PathLike], **reading: str | None) -> xr.Dataset:
    result = result_among(detection.expand(paths))
    return open_gathers(paths, **reading) if result is None else result


def open_cube(path: PathLike) -> xr.Dataset:
    cube, layouts = open_result(path), ({"frequency", "y", "x"}, {"frequency", "station"})
    if cube is None or {*getattr(cube.get("phase_velocity"), "dims", ())} - {"mode"} not in layouts:
        raise InputError(f"{path}: this is not a phase-velocity cube. Make one with `ifdg run`.")
    return cube


def _open_field(path: PathLike) -> xr.Dataset | None:
    """Like `open_result`, but leave the table of a single place to the readers that check units."""
    if locate(path).suffix.lower() == ".csv" and isinstance(place := locate(path), Path):
        headings = read_start(place, 1000).split(b"\n")[0].split(b",")
        if not {b"x", b"station"} & {*headings[:4]}:
            return None
    return open_result(path)


def open_earth(path: PathLike) -> xr.Dataset:
    if (earth := open_result(path)) is None:
        raise InputError(f"{path}: an Earth model is a Zarr store or a NetCDF file.")
    return earth


def read_layers(path: PathLike) -> list[HostArray]:
    """Return the thickness, vp, vs and density of a table's layers."""
    with naming(path):
        names = "thickness", "vp", "vs", "density"
        table = read_numbers(Path(str(path)), names, may_lack=["thickness"])
        return [table[name] for name in names]


def open_curves(path: PathLike, wave: str = "auto") -> xr.Dataset:
    """Open a cube, or read a table of one node's phase velocities."""
    with naming(locate(path)):
        if (dataset := _open_field(path)) is None:
            return read_curves(Path(str(path)), wave)
        if "phase_velocity" not in dataset:
            raise InputError("this holds no phase velocities. Give the cube of `ifdg run`.")
        return dataset


def read_property(path: PathLike, name: str) -> xr.DataArray:
    """Read a map of water_depth or of the strength of noise, or a model of vp or density."""
    with naming(locate(path)):
        if (dataset := _open_field(path)) is not None:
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
