"""Creating a Zarr store whose large arrays are filled in piece by piece."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.georeference import georeferenced, mapping_of
from ifdg_gpu.datasets.results import Piece
from ifdg_gpu.io.files.places import Place, for_zarr
from ifdg_gpu.io.files.staging import explaining_write_errors
from ifdg_gpu.io.stores.lazy import Box
from ifdg_gpu.io.stores.zarr_array import LazyZarrArray, may_use_tensorstore, open_tensorstore
from ifdg_gpu.io.stores.zarr_store import open_store, quiet_zarr

CUBE_CHUNKS = {"mode": 1, "frequency": 1, "y": 1024, "x": 1024, "station": 1024**2}
_SMALLEST_CUT = 1024  # values; a curve or two is not worth cutting
_MOST_WRITTEN_SLOWLY = 2_000_000  # values; TensorStore would take longer to load than it saves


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
    create_store(path, georeferenced(dataset))
    finish_store(path, {} if "ifdg_version" in dataset.attrs else {"ifdg_version": __version__})


def create_array(
    path: Place,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    attrs: Mapping[str, Any],
    *,
    chunks: Sequence[int],
    shards: Sequence[int] | None = None,
) -> None:
    """Add an array to a store, unless it is there.

    Chunks carry a checksum and no compression: noisy floats shrink little, and decode slowly.
    """
    if not (path / "zarr.json").is_file():
        zarr.create_array(
            for_zarr(path, read_only=False),
            shape=tuple(sizes.values()),
            dimension_names=tuple(sizes),
            dtype=np.dtype(dtype),
            chunks=tuple(chunks),
            shards=None if shards is None else tuple(shards),
            compressors=[Crc32cCodec()],
            fill_value=0 if np.dtype(dtype).kind == "i" else np.nan,
            attributes={key: np.asarray(value).tolist() for key, value in attrs.items()},
        )


def array_writer(path: Place, is_small: bool = False) -> Callable[[Box, HostArray], None]:
    """Return a function that writes a box of an array."""
    if not (path / "zarr.json").is_file():
        raise InputError(f"{path}: this is not there. Every worker must see it at this path.")
    if is_small or not isinstance(path, Path) or not may_use_tensorstore():
        array = zarr.open_array(for_zarr(path, read_only=False))
        return array.with_config({"write_empty_chunks": True}).__setitem__
    fast = open_tensorstore(path, 3, store_data_equal_to_fill_value=True)

    def write(box: Box, values: HostArray) -> None:
        fast[box].write(values, can_reference_source_data_indefinitely=True).result()

    return write


def finish_store(path: Place, attrs: Mapping[str, Any]) -> None:
    """Add the last attributes, and the consolidated metadata that xarray looks for first."""
    with quiet_zarr():
        store = for_zarr(path, read_only=False)
        zarr.open_group(store, mode="r+").attrs.update(attrs)
        zarr.consolidate_metadata(store)


class StoredArray:
    """Floats on disk that are read and written by slices, like an array in memory."""

    def __init__(self, path: Place, shape: Sequence[int], dtype: str, **layout: Any) -> None:
        self._path, self.shape, self.dtype = path, tuple(shape), np.dtype(dtype)
        with explaining_write_errors(path):
            create_array(path, {f"axis{n}": s for n, s in enumerate(shape)}, dtype, {}, **layout)
        self._write, self._reader = array_writer(path), LazyZarrArray(path)

    def __getitem__(self, box: Box) -> HostArray:
        return self._reader.read_box(self._within(box))

    def __setitem__(self, box: Box, values: HostArray) -> None:
        with explaining_write_errors(self._path):
            self._write(self._within(box), values)

    def _within(self, box: Box) -> Box:
        parts = zip((*box, *[slice(None)] * len(self.shape)), self.shape, strict=False)
        return tuple(slice(*part.indices(size)[:2]) for part, size in parts)


class ResultWriter:
    """Writes a result piece by piece, so that it never has to be whole in memory."""

    def __init__(
        self,
        path: Place,
        coordinates: xr.Dataset,
        chunks: Mapping[str, int],
        band: str | None = None,
    ) -> None:
        """`chunks` are lengths by dimension. Those at one place along `band` share a file."""
        self._path, self._chunks, self._band = path, chunks, band
        self._writers: dict[str, Callable[[Box, HostArray], None]] = {}
        self._coordinates = georeferenced(coordinates)
        create_store(path, self._coordinates)

    def write(self, piece: Piece) -> None:
        name, sizes, attrs, box, values = piece
        if name not in self._writers:
            size = math.prod(sizes.values())
            cuts = self._chunks if size > _SMALLEST_CUT else {}
            chunks = [min(n, cuts.get(dim, n)) for dim, n in sizes.items()]
            files = [
                n if dim == self._band else sizes[dim] for dim, n in zip(sizes, chunks, strict=True)
            ]
            shards = files if self._band and files != chunks else None
            attrs = {**attrs, **mapping_of(self._coordinates, sizes)}
            create_array(
                self._path / name, sizes, values.dtype, attrs, chunks=chunks, shards=shards
            )
            self._writers[name] = array_writer(self._path / name, size <= _MOST_WRITTEN_SLOWLY)
        self._writers[name](box, values)

    def finish(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        finish_store(self._path, attrs)
        return open_store(self._path)
