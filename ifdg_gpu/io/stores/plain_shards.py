"""Reading local Zarr shards whose chunks are not compressed, as `save_gathers` writes them.

There is nothing to decode in those, and a general reader spends most of its time on copies. This
one gives up on anything unusual, such as a gap or damage, and leaves that to the general reader.
"""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.stores.lazy import Box, box_shape, fetch_ahead

_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_CHECKSUM_BYTES = 4


class PlainShards:
    def __init__(self, directory: Path, array: Any) -> None:
        self._directory, self._key = directory, array.metadata.encode_chunk_key
        self._dtype, self._chunks, self._shards = array.dtype, array.chunks, array.shards
        self._counts = [n // m for n, m in zip(self._shards, self._chunks, strict=True)]

    @staticmethod
    def suits(array: Any) -> bool:
        codecs = array.metadata.to_dict().get("codecs", [])
        if [codec["name"] for codec in codecs] != ["sharding_indexed"] or not np.little_endian:
            return False
        inner = codecs[0]["configuration"]
        is_plain = list(inner["codecs"]) == list(inner["index_codecs"]) == _CODECS
        return bool(is_plain and inner["index_location"] == "end")

    def read(self, box: Box) -> HostArray | None:
        values = np.empty(box_shape(box), self._dtype)
        try:
            for shard, within, target in overlaps(box, self._shards):
                with (self._directory / self._key(shard)).open("rb", buffering=0) as file:
                    self._read_shard(file, within, values[target])
        except (OSError, ValueError, OverflowError):
            return None
        return values

    def _read_shard(self, file: BinaryIO, box: Box, values: HostArray) -> None:
        index = np.empty(16 * math.prod(self._counts) + _CHECKSUM_BYTES, np.uint8)
        file.seek(-index.size, os.SEEK_END)
        places = _checked(file, index).view(np.uint64).reshape(*self._counts, 2)
        parts = [(places[n].tolist(), a, b) for n, a, b in overlaps(box, self._chunks)]
        stored = np.empty(math.prod(self._chunks) * values.itemsize + _CHECKSUM_BYTES, np.uint8)
        if any(size != stored.size for (_, size), _, _ in parts):
            raise ValueError("a chunk is absent")
        fetch_ahead(file, (offset for (offset, _), _, _ in parts[1:]), stored.size)
        for (offset, _), within, target in parts:
            file.seek(offset)
            values[target] = _checked(file, stored).view(self._dtype).reshape(self._chunks)[within]


def _checked(file: Any, buffer: HostArray) -> HostArray:
    """Fill a buffer, and return what comes before its checksum."""
    count, content = file.readinto(buffer), buffer[:-_CHECKSUM_BYTES]
    stated = int.from_bytes(buffer[-_CHECKSUM_BYTES:].tobytes(), "little")
    if count != buffer.size or google_crc32c.value(content) != stated:
        raise ValueError("the checksum is wrong")
    return content


def overlaps(box: Box, cell: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Yield the index of each cell that a box touches, and their overlap in it and in the box."""

    def along(part: slice, size: int) -> Iterator[tuple[int, slice, slice]]:
        for n in range(part.start // size, -(-part.stop // size)):
            low, high = max(part.start, n * size), min(part.stop, (n + 1) * size)
            yield (
                n,
                slice(low - n * size, high - n * size),
                slice(low - part.start, high - part.start),
            )

    for parts in itertools.product(*map(along, box, cell)):
        index, in_cell, in_box = zip(*parts, strict=True)
        yield index, in_cell, in_box
