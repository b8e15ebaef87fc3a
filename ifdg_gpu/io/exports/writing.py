"""Results in the format that a suffix names: writing them, and reading them back."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.cube import CUBE_VARIABLES
from ifdg_gpu.datasets.earth import EARTH_VARIABLES
from ifdg_gpu.datasets.errors import InputError, import_extra, reading
from ifdg_gpu.datasets.georeference import georeferenced
from ifdg_gpu.datasets.results import MAIN_VARIABLES, check_not_empty, main_variable
from ifdg_gpu.io.exports import csv_rows, geojson, geotiff, rsf_cube, segy_cube, specfem_model
from ifdg_gpu.io.exports.layout import RESULT_DIMS, TRACE_DIMS, UNITS
from ifdg_gpu.io.files.places import Place, naming
from ifdg_gpu.io.files.staging import staged
from ifdg_gpu.io.stores.zarr_writer import write_small_store


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    # GDAL takes the last two axes for the map's.
    ordered = result.drop_encoding()
    for name, variable in result.items():
        if {"x", "y"} <= {*variable.dims} and variable.dims[-2:] != ("y", "x"):
            ordered[name] = ordered[name].load().transpose(..., "y", "x")
    for name in [name for name, own in ordered.variables.items() if own.dtype.kind in "OT"]:
        ordered[name] = ordered[name].astype(object).astype(str)  # older xarray writes no other
    ordered.attrs = {"ifdg_version": __version__} | ordered.attrs
    ordered.to_netcdf(path, engine="h5netcdf")


def _check_even(result: xr.Dataset, dims: tuple[str, ...]) -> None:
    if "depth" in result.sizes:  # its frequencies are only those of the fit
        result = result.drop_dims("frequency", errors="ignore")
    elif result.sizes.get("mode", 1) > 1:
        raise InputError("this format holds one mode. Use `ifdg export --mode`, or .nc.")
    for dim in (dim for dim in dims if result.sizes.get(dim, 0) > 2):
        try:
            if dim == "station":
                raise InputError("Stations are no even axis.")
            Axis.from_values(result[dim].values, dim, result[dim].attrs.get("units", ""))
        except InputError as error:
            raise InputError(f"this format needs even axes; .nc and .csv do not. {error}") from None


class _Format(NamedTuple):
    write: Callable[[xr.Dataset, Path], None]
    read: Callable[[Path], xr.Dataset | None] = lambda path: None
    check: Callable[[xr.Dataset], None] = lambda coordinates: None
    library: str | None = None
    holds_one: bool = False


_SEGY = _Format(
    segy_cube.write_segy,
    segy_cube.read_segy,
    lambda own: _check_even(own, TRACE_DIMS),
    "segyio",
    True,
)
_GEOTIFF = _Format(
    geotiff.write_geotiff, geotiff.read_geotiff, geotiff.check_geotiff, "rasterio", True
)
_FORMATS = {
    ".nc": _Format(_write_netcdf, library="h5netcdf"),
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".geojson": _Format(geojson.write_geojson, geojson.read_geojson, geojson.check_geojson),
    ".csv": _Format(csv_rows.write_csv, csv_rows.read_csv),
    ".rsf": _Format(
        rsf_cube.write_rsf, rsf_cube.read_rsf, lambda own: _check_even(own, RESULT_DIMS), None, True
    ),
    ".sgy": _SEGY,
    ".segy": _SEGY,
    ".xyz": _Format(
        specfem_model.write_tomography,
        specfem_model.read_tomography,
        specfem_model.check_tomography,
    ),
}


def is_export(path: Place) -> bool:
    return path.suffix.lower() in _FORMATS


def check_exportable(result: xr.Dataset, path: Place) -> None:
    """Refuse, from the coordinates alone, what the format of `path` cannot hold."""
    if not is_export(path):
        raise InputError(f"{path}: cannot tell the format. End it in .zarr, {', '.join(_FORMATS)}.")
    kind = _FORMATS[path.suffix.lower()]
    if kind.library:
        import_extra(kind.library, "formats", f"Writing {path.suffix}")
    with naming(path):
        kind.check(result)


def read_export(path: Path) -> xr.Dataset | None:
    """Return as much of a result as its format holds, or None if the file is no result."""
    with reading(path, "file"):
        result = _FORMATS[path.suffix.lower()].read(path) if is_export(path) else None
    described = CUBE_VARIABLES | EARTH_VARIABLES | {n: {"units": unit} for n, unit in UNITS.items()}
    for name, variable in result.variables.items() if result is not None else ():
        variable.attrs = dict(described.get(str(name), {}))
    return result


def write_export(
    result: xr.Dataset,
    path: Place,
    suffix: str,
    variable: str | None = None,
    keep_water: bool = False,
) -> None:
    """Write `variable`, or else all variables that the format can hold."""
    result, suffix = georeferenced(result), suffix.lower()
    names, main, kind = list(map(str, result.data_vars)), main_variable(result), _FORMATS[suffix]
    if variable is not None and variable not in names:
        raise InputError(f"there is no variable {variable!r}. Choose one of {', '.join(names)}.")
    if suffix == ".xyz" and variable is not None:
        raise InputError(
            "SPECFEM's file holds vp, vs and density together. Leave the variable out."
        )
    main = variable or main or (names[0] if len(names) == 1 else None)
    is_mapped = main is not None and {*result[main].dims} <= {"mode", *RESULT_DIMS}
    if suffix != ".geojson" and ("amplitude" in names or not (is_mapped or suffix == ".nc")):
        raise InputError(
            "this is neither a phase-velocity cube, an Earth model nor a section of reflectivity. "
            "Write gathers as .sac, and other results as .nc."
        )
    if kind.holds_one or variable is not None:
        result = result[[main]]
        if kind.holds_one and result.sizes.get("mode") == 1:
            result = result.squeeze("mode", drop=True)
        if kind.holds_one and kind != _GEOTIFF and "mode" in result.dims:
            raise InputError(f"{main} has axes that only .nc and .csv can hold.")
    elif suffix == ".geojson" and main not in MAIN_VARIABLES:  # only where the nodes are
        result = result.drop_vars(names)
    elif suffix in (".csv", ".geojson"):
        result = result[[name for name in names if {*result[name].dims} <= {*result[main].dims}]]
    write = partial(specfem_model.write_tomography, keep_water=True) if keep_water else kind.write
    if isinstance(path, Path):
        write(result, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        write(result, file := Path(folder, "export"))
        path.upload(file)


def write_result(result: xr.Dataset, path: Place, workshop: Place | None = None) -> None:
    """Write a result that is in memory, whole or not at all; as Zarr unless the suffix says."""
    with staged(path, workshop) as draft:
        write_export_or_store(result, draft, path)


def write_export_or_store(result: xr.Dataset, draft: Place, path: Place) -> None:
    """Write the `draft` of a `path`."""
    with naming(path):
        check_not_empty(result)
    if is_export(path):
        write_export(result, draft, path.suffix)
    else:
        write_small_store(draft, result)
