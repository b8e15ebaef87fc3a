"""Finding truncated chunks from file sizes and headers, before a long run meets them."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import Place, for_zarr, locate
from ifdg_gpu.io.stores.zarr_store import quiet_zarr

_CHECKSUM_BYTES = 4
_INDEX_ENTRY_BYTES = 16
_BLOSC_HEADER_BYTES = 16


class ChunkCheck:
    """Checks the files of a store that `open_gathers` opened; does nothing for other gathers.

    Uncompressed and Blosc chunks declare their length. With other codecs only an empty file is
    caught here, and any other damage when the chunk is decoded.
    """

    def __init__(self, gathers: xr.Dataset) -> None:
        variable = gathers["amplitude"].variable
        self._dims = [str(dim) for dim in variable.dims]
        # After a selection, indices no longer tell which file is meant.
        whole = variable.encoding.get("stored_sizes") == list(variable.shape)
        self.active = whole and not variable._in_memory
        if not self.active:
            return
        self._directory = locate(variable.encoding["stored_at"])
        # One listing of a bucket, in place of a request for each file.
        self._listed = None if isinstance(self._directory, Path) else self._directory.files()
        with quiet_zarr():
            self._array = array = zarr.open_array(for_zarr(self._directory), mode="r")
        self._file_shape = array.shards or array.chunks
        codecs: list[Any] = [*array.filters, *array.compressors]
        names = [getattr(codec, "codec_id", None) or codec.to_dict()["name"] for codec in codecs]
        self._is_blosc = names[-1:] == ["blosc"] and array.shards is None
        self._chunk_bytes = 0
        if set(names) <= {"crc32c"}:
            self._chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
            self._chunk_bytes += _CHECKSUM_BYTES * len(names)
        self._index_bytes = math.prod(self._file_shape) // math.prod(array.chunks)
        self._index_bytes *= _INDEX_ENTRY_BYTES

    def check(self, box: Mapping[str, slice]) -> None:
        """Raise InputError if a file that the box needs is shorter than it should be."""
        if not self.active:
            return
        # What is read as spectra needs all of its stored times.
        box = dict(zip(self._dims, (slice(0, n) for n in self._array.shape), strict=True)) | {**box}
        spans = [
            range(box[dim].start // size, math.ceil(box[dim].stop / size))
            for dim, size in zip(self._dims, self._file_shape, strict=True)
        ]
        for index in itertools.product(*spans):
            key = self._array.metadata.encode_chunk_key(index)
            file, size = self._directory / key, self._size_of(key)
            if size is not None and self._is_truncated(file, size):
                raise InputError(
                    f"{file}: this chunk is truncated ({size} bytes). "
                    "Copy or write the store again."
                )

    def _size_of(self, key: str) -> int | None:
        if self._listed is not None:
            return self._listed[key].size if key in self._listed else None
        file = Path(str(self._directory), key)
        return file.stat().st_size if file.is_file() else None

    def _is_truncated(self, file: Place, size: int) -> bool:
        if self._is_blosc and isinstance(file, Path):
            with file.open("rb") as stream:
                header = stream.read(_BLOSC_HEADER_BYTES)
            return size < max(_BLOSC_HEADER_BYTES, int.from_bytes(header[12:], "little"))
        if self._chunk_bytes and self._array.shards:
            # Whole chunks and an index, which may or may not have a checksum.
            return (size - self._index_bytes) % self._chunk_bytes not in (0, _CHECKSUM_BYTES)
        return size < max(self._chunk_bytes, 1)
