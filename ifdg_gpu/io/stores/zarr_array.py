"""A Zarr array read lazily, in which a chunk of floats that was never written is NaN, not zero."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import check_plausible_sizes
from ifdg_gpu.io.files.bucket import cause_of
from ifdg_gpu.io.files.places import Place, for_zarr
from ifdg_gpu.io.stores.lazy import Box, LazyArray
from ifdg_gpu.io.stores.plain_shards import PlainShards, overlaps


class _ChunkAbsentError(Exception):
    pass


# TensorStore aborts in the forked child of a process that has used it.
_tensorstore_user: int | None = None


def may_use_tensorstore() -> bool:
    return _tensorstore_user in (None, os.getpid())


def read_small_array(folder: Path) -> tuple[HostArray, dict[str, Any]]:
    """Return a whole array and its attributes. zarr-python is slow to open one chunk."""
    if (folder / ".zarray").is_file():
        layout = json.loads((folder / ".zarray").read_bytes())
        chunk = folder / (layout.get("dimension_separator") or ".").join("0" * len(layout["shape"]))
        is_plain = layout["chunks"] == layout["shape"] and not layout["filters"] and chunk.is_file()
        if is_plain and (layout["compressor"] or {}).get("id") == "blosc":
            # Blosc trusts the length in its own header, and would read past a file that is cut.
            if int.from_bytes((content := chunk.read_bytes())[12:16], "little") != len(content):
                raise ValueError("its chunk is not whole")
            values = np.frombuffer(numcodecs.Blosc().decode(content), layout["dtype"])
            attrs = json.loads((folder / ".zattrs").read_bytes())
            return values.reshape(layout["shape"], order=layout["order"]), attrs
    array = zarr.open_array(folder, mode="r")
    check_plausible_sizes({"values": array.size // 25})
    return np.asarray(array[...]), dict(array.attrs)


def open_tensorstore(directory: Place, zarr_format: int, **options: Any) -> Any:
    """Raises ValueError for an array or a place that TensorStore cannot handle."""
    import tensorstore  # half a second of start-up, which small runs can do without

    global _tensorstore_user
    _tensorstore_user = os.getpid()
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
    def _absent_is_filled(self) -> bool:
        """Writers leave out a chunk that equals the fill value, which among counts is no rarity."""
        fill = self._array.fill_value
        return self._array.dtype.kind in "iu" or (fill is not None and bool(np.isnan(fill)))

    @property
    def _fast(self) -> Any:
        return self._tensorstore if may_use_tensorstore() else None

    @cached_property
    def _tensorstore(self) -> Any:
        zarr_format, fill = self._array.metadata.zarr_format, self._absent_is_filled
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
        if self._fast is None and not self._absent_is_filled:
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
