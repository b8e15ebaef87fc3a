"""Writing results for other programs, in the format that a suffix names."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.io.exports.specfem_model import check_tomography, write_tomography
from ifdg_gpu.io.exports.writers import (
    RESULT_DIMS,
    TRACE_DIMS,
    write_csv,
    write_netcdf,
    write_rsf,
    write_segy,
)
from ifdg_gpu.io.files.places import Place, naming
from ifdg_gpu.io.files.staging import staged
from ifdg_gpu.io.stores.zarr_writer import write_small_store

_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".nc": write_netcdf,
    ".csv": write_csv,
    ".rsf": write_rsf,
    ".sgy": write_segy,
    ".segy": write_segy,
    ".xyz": write_tomography,
}
_LIBRARIES = {write_netcdf: "h5netcdf", write_segy: "segyio"}
_MAIN_VARIABLES = ("phase_velocity", "vs", "reflectivity")


def is_export(path: Place) -> bool:
    return path.suffix.lower() in _WRITERS


def check_exportable(result: xr.Dataset, path: Place) -> None:
    """Refuse, from the coordinates alone, what the format of `path` cannot hold."""
    if not is_export(path):
        raise InputError(f"{path}: cannot tell the format. End it in {', '.join(_WRITERS)}.")
    writer = _WRITERS[path.suffix.lower()]
    if writer in _LIBRARIES:
        import_extra(_LIBRARIES[writer], "formats", f"Writing {path.suffix}")
    if writer is write_tomography:
        with naming(path):
            check_tomography(result)
    if "depth" in result.sizes:  # its frequencies are only those of the fit
        result = result.drop_dims("frequency", errors="ignore")
    elif writer in (write_rsf, write_segy) and result.sizes.get("mode", 1) > 1:
        raise InputError(f"{path}: this format holds one mode. Use `ifdg export --mode`, or .nc.")
    even = RESULT_DIMS if writer is write_rsf else TRACE_DIMS * (writer is write_segy)
    for dim in (dim for dim in even if result.sizes.get(dim, 0) > 2):
        try:
            if dim == "station":
                raise InputError("Stations are no even axis.")
            Axis.from_values(result[dim].values, dim, result[dim].attrs.get("units", ""))
        except InputError as error:
            raise InputError(
                f"{path}: this format needs even axes; .nc and .csv do not. {error}"
            ) from None


def write_export(result: xr.Dataset, path: Place, suffix: str, variable: str | None = None) -> None:
    """Write `variable`, or else all variables; RSF and SEG-Y hold only the main one."""
    names = [str(name) for name in result.data_vars]
    main = next((name for name in _MAIN_VARIABLES if name in names), None)
    writer = _WRITERS[suffix.lower()]
    if main is None or not set(result[main].dims) <= {"mode", *RESULT_DIMS}:
        raise InputError(
            "this is neither a phase-velocity cube, an Earth model nor a section of reflectivity."
        )
    if variable is not None and variable not in names:
        raise InputError(f"there is no variable {variable!r}. Choose one of {', '.join(names)}.")
    if writer is write_tomography and variable is not None:
        raise InputError(
            "SPECFEM's file holds vp, vs and density together. Leave the variable out."
        )
    if (holds_one := writer in (write_rsf, write_segy)) or variable is not None:
        result = result[[variable or main]]
        if holds_one and result.sizes.get("mode") == 1:
            result = result.squeeze("mode", drop=True)
        if holds_one and not {*result.dims} <= {*RESULT_DIMS}:
            raise InputError(f"{variable or main} has axes that only .nc and .csv can hold.")
    elif writer is write_csv:
        result = result[[n for n in names if set(result[n].dims) <= set(result[main].dims)]]
    if isinstance(path, Path):
        writer(result, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        writer(result, file := Path(folder, "export"))
        path.upload(file)


def write_result(result: xr.Dataset, path: Place, workshop: Place | None = None) -> None:
    """Write a result that is in memory, whole or not at all; as Zarr unless the suffix says."""
    with staged(path, workshop) as draft:
        write_export_or_store(result, draft, path)


def write_export_or_store(result: xr.Dataset, draft: Place, path: Place) -> None:
    """Write the `draft` of a `path`."""
    if is_export(path):
        write_export(result, draft, path.suffix)
    else:
        write_small_store(draft, result)
