"""HDF5 and NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.errors import import_extra, reading
from ifdg_gpu.datasets.gathers import DIMENSION_ORDER, check_plausible_sizes
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.axes_text import label_axes, sample_name

_HDF5 = b"\x89HDF\r\n\x1a\n"
_KIND = "HDF5 or NetCDF file"
_SOURCE = ("source_x", "source_y")


def is_hdf5(start: bytes, size: int) -> bool:
    # A block of the writer's own, such as MATLAB's, may come first.
    return start[:4] in (b"CDF\1", b"CDF\2") or any(start.startswith(_HDF5, n) for n in (0, 512))


@contextmanager
def opened(path: Path | str) -> Iterator[Any]:
    """Yield h5py's file. Unlocked, because archives are often on disks that cannot lock."""
    h5py = import_extra("h5py", "formats", "Reading HDF5 and NetCDF")
    with reading(path, _KIND):
        try:
            file = h5py.File(path, locking=False)
        except OSError:  # this process may have it open already, with a lock
            file = h5py.File(path)
        with file:
            yield file


def open_netcdf(path: Path) -> xr.Dataset:
    with reading(path, _KIND):
        return _open(path, in_root=True)


def open_hdf5(path: Path, axes: str | None) -> xr.Dataset:
    with reading(path, _KIND):
        dataset = _open(path, in_root=False)
        name = sample_name({str(n): variable.shape for n, variable in dataset.data_vars.items()})
        if axes is None and {str(d).lower() for d in dataset[name].dims} <= set(DIMENSION_ORDER):
            return dataset.rename({name: "amplitude"})
        small = {str(n): v for n, v in dataset.variables.items() if v.ndim < 2}
        small |= {n: xr.Variable((), dataset.attrs[n]) for n in _SOURCE if n in dataset.attrs}
        return label_axes(dataset[name].variable, small, axes)


def _open(path: Path, in_root: bool) -> xr.Dataset:
    """Open the root of a file, or else the group that holds samples."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    if read_start(path, 3) == b"CDF":
        return xr.open_dataset(path, engine="scipy", **options)
    import_extra("h5netcdf", "formats", "Reading HDF5 and NetCDF")
    shapes: dict[str, tuple[int, ...]] = {}
    with opened(path) as file:
        file.visititems(lambda n, item: shapes.update({n: getattr(item, "shape", None) or ()}))
    check_plausible_sizes({name: max(shape, default=0) for name, shape in shapes.items()})
    group = None if in_root else sample_name(shapes).rpartition("/")[0] or None
    return xr.open_dataset(path, engine="h5netcdf", group=group, phony_dims="sort", **options)
