"""A Zarr array read lazily, in which a chunk that was never written is NaN and not zero."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.bucket import cause_of
from ifdg_gpu.io.files.places import Place, for_zarr
from ifdg_gpu.io.stores.lazy import Box, LazyArray
from ifdg_gpu.io.stores.plain_shards import PlainShards, overlaps


class _ChunkAbsentError(Exception):
    pass


def open_tensorstore(directory: Place, zarr_format: int, **options: Any) -> Any:
    """Raises ValueError for an array or a place that TensorStore cannot handle."""
    import tensorstore  # half a second of start-up, which small runs can do without

    files = {"driver": "file", "path": f"{directory.resolve()}/"}
    kvstore = files if isinstance(directory, Path) else directory.tensorstore_spec()
    spec = {"driver": "zarr3" if zarr_format == 3 else "zarr", "kvstore": kvstore}
    return tensorstore.open(spec | options).result()


class LazyZarrArray(LazyArray):
    """Reads plain shards itself, and the rest through TensorStore or, failing that, zarr-python."""

    def __init__(self, directory: Place) -> None:
        self._directory = directory
        self.shape = self._array.shape
        self.dtype = np.result_type(self._array.dtype.newbyteorder("="), np.float32)

    # Opened on first use, so that a copy which only passes through a scheduler needs no access.
    @cached_property
    def _array(self) -> Any:
        try:
            return zarr.open_array(for_zarr(self._directory), mode="r")
        except FileNotFoundError:
            raise InputError(
                f"{self._directory}: this is not there. Every worker must see it at this path."
            ) from None

    @cached_property
    def _absent_is_nan(self) -> bool:
        return self._array.fill_value is not None and bool(np.isnan(self._array.fill_value))

    @cached_property
    def _fast(self) -> Any:
        zarr_format, fill = self._array.metadata.zarr_format, self._absent_is_nan
        try:
            return open_tensorstore(self._directory, zarr_format, fill_missing_data_reads=fill)
        except ValueError:
            return None

    @cached_property
    def _plain(self) -> PlainShards | None:
        if isinstance(self._directory, Path) and PlainShards.suits(self._array):
            return PlainShards(self._directory.resolve(), self._array)
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {"_directory": self._directory.resolve(), "shape": self.shape, "dtype": self.dtype}

    def read_box(self, box: Box) -> HostArray:
        if self._plain is not None and (values := self._plain.read(box)) is not None:
            return values
        try:
            return self._read_whole(box)
        except _ChunkAbsentError:
            return self._read_chunk_by_chunk(box)

    def _read_chunk_by_chunk(self, box: Box) -> HostArray:
        values = np.full([part.stop - part.start for part in box], np.nan, self.dtype)
        for _, _, inside in overlaps(box, self._array.chunks):
            piece = tuple(
                slice(whole.start + part.start, whole.start + part.stop)
                for part, whole in zip(inside, box, strict=True)
            )
            try:
                values[inside] = self._read_whole(piece)
            except _ChunkAbsentError:
                continue
        return values

    def _read_whole(self, box: Box) -> HostArray:
        if self._fast is None and not self._absent_is_nan:
            files = (part[0] for part in overlaps(box, self._array.shards or self._array.chunks))
            keys = map(self._array.metadata.encode_chunk_key, files)
            if not all((self._directory / key).is_file() for key in keys):
                raise _ChunkAbsentError
        try:
            if self._fast is None:
                return np.asarray(self._array[box])
            return np.asarray(self._fast[box].read().result())
        except MemoryError:  # no fault of the store's
            raise
        except Exception as error:  # each codec raises a kind of its own
            if str(error).startswith("NOT_FOUND"):
                raise _ChunkAbsentError from None
            raise InputError(
                f"{self._directory}: a chunk is truncated, damaged or unreadable "
                f"({cause_of(error)}). Check access to the store, or write it again."
            ) from None
