"""Opening a Zarr store as a lazy dataset."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core import indexing

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import STACKS, check_plausible_sizes
from ifdg_gpu.datasets.provenance import check_format_version
from ifdg_gpu.io.files.bucket import cause_of
from ifdg_gpu.io.files.places import PathLike, Place, for_zarr, is_zarr_store, locate, naming
from ifdg_gpu.io.stores.zarr_array import LazyZarrArray


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Hide zarr-python's notes on which features the format 3 specification has yet to cover."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"zarr\b")
        warnings.filterwarnings("ignore", message=".*(Zarr|zarr).*specification")
        yield


def open_store(path: PathLike) -> xr.Dataset:
    """Open a store of format 2 or 3. Only the metadata and the coordinates are read."""
    path = locate(path)
    with naming(path), quiet_zarr():
        if not path.exists():
            raise InputError("no such file or folder. Check the path.")
        if not is_zarr_store(path):
            raise InputError(
                "this is not a Zarr store. Give the folder that xarray's to_zarr made."
            )
        try:
            return _open_checked(path)
        except InputError:
            raise
        except Exception as error:  # zarr-python and its codecs raise many kinds
            raise InputError(
                f"the store's metadata or coordinates cannot be read ({cause_of(error)}). "
                "Write it again with xarray's to_zarr."
            ) from None


def _open_checked(path: Place) -> xr.Dataset:
    # Consolidated metadata goes stale when a store is appended to, so it is not trusted.
    store = for_zarr(path)
    group = zarr.open_group(store, mode="r", use_consolidated=False)
    check_format_version(group.attrs)
    for key, array in group.arrays():
        dims: Any = getattr(array.metadata, "dimension_names", None)
        dims = dims or array.attrs.get("_ARRAY_DIMENSIONS") or [key] * array.ndim
        check_plausible_sizes(dict(zip(dims, array.shape, strict=True)))
    raw = xr.open_dataset(store, engine="zarr", consolidated=False, decode_cf=False, cache=False)
    for variable in raw.variables.values():
        # Format 2 has a single fill value, 0 by default. As a mask it would erase lag 0 and node 0.
        # Packed with an offset, though, 0 is the end of the range, which is kept for the mask.
        fill, is_offset = variable.attrs.get("_FillValue"), variable.attrs.get("add_offset")
        is_number = variable.dtype.kind in "fiuc" and fill is not None
        if is_number and ((fill == 0 and not is_offset) or np.isnan(fill)):  # type: ignore[arg-type]
            del variable.attrs["_FillValue"]
    for name, variable in list(raw.variables.items()):
        if str(name).lower() in STACKS:
            lazy = indexing.LazilyIndexedArray(LazyZarrArray(path / str(name)))
            chunks = variable.encoding["chunks"]
            encoding = {
                # Newer xarray prefers whole shards, of which far less is needed.
                "preferred_chunks": dict(zip(variable.dims, chunks, strict=True)),
                "stored_at": str(path / str(name)),
                "stored_sizes": list(variable.shape),
            }
            raw[name] = xr.Variable(variable.dims, lazy, variable.attrs, encoding)
    dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
    dataset.encoding["source"] = str(path)
    return dataset
