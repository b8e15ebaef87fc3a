"""Creating a Zarr store whose large arrays are filled in piece by piece."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.files.places import Place, for_zarr
from ifdg_gpu.io.stores.zarr_array import open_tensorstore
from ifdg_gpu.io.stores.zarr_store import quiet_zarr


def create_store(path: Place, small_variables: xr.Dataset) -> None:
    """Start a store of format 3 with coordinates and attributes."""
    with quiet_zarr():
        store = for_zarr(path, read_only=False)
        plain = small_variables.drop_encoding()
        # As objects they get Zarr's own type of text, which every reader knows.
        texts = {
            n: v.variable.astype(object) for n, v in plain.coords.items() if v.dtype.kind == "U"
        }
        plain.assign_coords(texts).to_zarr(store, mode="w-", zarr_format=3, consolidated=False)


def write_small_store(path: Place, dataset: xr.Dataset) -> None:
    """Write a dataset that is whole in memory."""
    create_store(path, dataset)
    finish_store(path, {})


def create_array(
    path: Place,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    attrs: Mapping[str, Any],
    *,
    chunks: Sequence[int],
    shards: Sequence[int] | None = None,
) -> Callable[[tuple[slice, ...], HostArray], None]:
    """Add an array to a store unless it is there; return a function that writes a box of it.

    Chunks carry a checksum and no compression: noisy floats shrink little, and decode slowly.
    """
    store = for_zarr(path, read_only=False)
    if not (path / "zarr.json").is_file():
        zarr.create_array(
            store,
            shape=tuple(sizes.values()),
            dimension_names=tuple(sizes),
            dtype=np.dtype(dtype),
            chunks=tuple(chunks),
            shards=None if shards is None else tuple(shards),
            compressors=[Crc32cCodec()],
            fill_value=0 if np.dtype(dtype).kind == "i" else np.nan,
            attributes={key: np.asarray(value).tolist() for key, value in attrs.items()},
        )
    if not isinstance(path, Path):
        return zarr.open_array(store).with_config({"write_empty_chunks": True}).__setitem__
    fast = open_tensorstore(path, 3, store_data_equal_to_fill_value=True)

    def write(box: tuple[slice, ...], values: HostArray) -> None:
        fast[box].write(values, can_reference_source_data_indefinitely=True).result()

    return write


def finish_store(path: Place, attrs: Mapping[str, Any]) -> None:
    """Add the last attributes, and the consolidated metadata that xarray looks for first."""
    with quiet_zarr():
        store = for_zarr(path, read_only=False)
        zarr.open_group(store, mode="r+").attrs.update(attrs)
        zarr.consolidate_metadata(store)
