"""Creating a Zarr store whose large arrays are filled in piece by piece."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec

from ifdg_gpu.io.zarr_array import open_tensorstore
from ifdg_gpu.io.zarr_store import quiet_zarr


def create_store(path: Path, small_variables: xr.Dataset) -> None:
    """Start a store of format 3 with coordinates and attributes."""
    with quiet_zarr():
        small_variables.drop_encoding().to_zarr(path, mode="w-", zarr_format=3, consolidated=False)


def create_array(
    path: Path,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    attrs: Mapping[str, Any],
    *,
    chunks: Sequence[int],
    shards: Sequence[int] | None = None,
) -> Any:
    """Add an array to a store, and return a TensorStore that writes to it.

    Chunks carry a checksum and no compression: noisy floats shrink little, and decode slowly.
    """
    zarr.create_array(
        path,
        shape=tuple(sizes.values()),
        dimension_names=tuple(sizes),
        dtype=np.dtype(dtype),
        chunks=tuple(chunks),
        shards=None if shards is None else tuple(shards),
        compressors=[Crc32cCodec()],
        fill_value=0 if np.dtype(dtype).kind == "i" else np.nan,
        attributes={key: np.asarray(value).tolist() for key, value in attrs.items()},
    )
    return open_tensorstore(path, 3, store_data_equal_to_fill_value=True)


def finish_store(path: Path, attrs: Mapping[str, Any]) -> None:
    """Add the last attributes, and the consolidated metadata that xarray looks for first."""
    with quiet_zarr():
        zarr.open_group(path, mode="r+").attrs.update(attrs)
        zarr.consolidate_metadata(path)
