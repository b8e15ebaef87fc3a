"""A Zarr array read lazily, in which a chunk that was never written is NaN and not zero."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

Box = tuple[slice, ...]


class _ChunkAbsentError(Exception):
    pass


def open_tensorstore(directory: Path, zarr_format: int, **options: Any) -> Any:
    spec = {
        "driver": "zarr3" if zarr_format == 3 else "zarr",
        "kvstore": {"driver": "file", "path": f"{directory.resolve()}/"},
    }
    return tensorstore.open(spec | options).result()


def brief(error: Exception) -> str:
    """Return an error's text without the source locations and specs that TensorStore appends."""
    return re.split(r" \[\w[\w ]*=", str(error))[0]


class LazyZarrArray(BackendArray):
    """Reads through TensorStore, the fastest reader, or zarr-python for codecs that it lacks."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._array = zarr.open_array(directory, mode="r")
        self.shape = self._array.shape
        self.dtype = np.result_type(self._array.dtype.newbyteorder("="), np.float32)
        fill = self._array.fill_value
        self._absent_is_nan = fill is not None and bool(np.isnan(fill))
        try:
            self._fast = open_tensorstore(
                directory,
                self._array.metadata.zarr_format,
                fill_missing_data_reads=self._absent_is_nan,
            )
        except ValueError:
            self._fast = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._directory.resolve(),)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[int | slice, ...]) -> HostArray:
        box = tuple(
            slice(*part.indices(size)[:2]) if isinstance(part, slice) else slice(part, part + 1)
            for part, size in zip(key, self.shape, strict=True)
        )
        steps = tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in key)
        try:
            values = self._read_box(box)
        except _ChunkAbsentError:
            values = self._read_chunk_by_chunk(box)
        return np.asarray(values[steps], self.dtype)

    def _read_chunk_by_chunk(self, box: Box) -> HostArray:
        values = np.full([part.stop - part.start for part in box], np.nan, self.dtype)
        for index in self._chunks_in(box, self._array.chunks):
            piece = tuple(
                slice(max(part.start, i * size), min(part.stop, (i + 1) * size))
                for i, size, part in zip(index, self._array.chunks, box, strict=True)
            )
            inside = tuple(
                slice(part.start - whole.start, part.stop - whole.start)
                for part, whole in zip(piece, box, strict=True)
            )
            try:
                values[inside] = self._read_box(piece)
            except _ChunkAbsentError:
                continue
        return values

    def _read_box(self, box: Box) -> HostArray:
        if self._fast is None and not self._absent_is_nan:
            files = self._chunks_in(box, self._array.shards or self._array.chunks)
            keys = map(self._array.metadata.encode_chunk_key, files)
            if not all((self._directory / key).exists() for key in keys):
                raise _ChunkAbsentError
        try:
            if self._fast is None:
                return np.asarray(self._array[box])
            return np.asarray(self._fast[box].read().result())
        except MemoryError:
            raise
        except Exception as error:  # each codec raises a kind of its own
            if str(error).startswith("NOT_FOUND"):
                raise _ChunkAbsentError from None
            raise InputError(
                f"{self._directory}: a chunk is truncated, damaged or unreadable "
                f"({brief(error)}). Copy or write the store again."
            ) from error

    @staticmethod
    def _chunks_in(box: Box, chunks: tuple[int, ...]) -> "itertools.product[tuple[int, ...]]":
        spans = zip(box, chunks, strict=True)
        return itertools.product(*(range(p.start // n, -(-p.stop // n)) for p, n in spans))
