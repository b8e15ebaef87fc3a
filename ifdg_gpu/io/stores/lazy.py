"""Arrays that are read a box at a time, when xarray indexes them."""

import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

Box = tuple[slice, ...]

# One more request costs about as much as reading this many more bytes.
_REQUEST_COST = 32_000


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def fetch_ahead(file: IO[bytes], starts: Iterable[int], size: int) -> None:
    """Let the disk fetch the later parts of a file while the first are copied."""
    for start in starts if hasattr(os, "posix_fadvise") else ():
        os.posix_fadvise(file.fileno(), start, size, os.POSIX_FADV_WILLNEED)


class LazyArray(BackendArray, ABC):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def read_box(self, box: Box) -> HostArray:
        """Return the values in slices that are in range, not empty, and of step 1."""

    def as_variable(self, dims: Sequence[str], chunks: Mapping[str, int]) -> xr.Variable:
        """`chunks` are the lengths that are best read together."""
        encoding = {"preferred_chunks": dict(chunks)}
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), encoding=encoding)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._index)

    def _index(self, key: tuple[int | slice, ...]) -> HostArray:
        spans = (
            part.indices(size)[:2] if isinstance(part, slice) else (part, part + 1)
            for part, size in zip(key, self.shape, strict=True)
        )
        box = tuple(slice(int(low), int(max(low, high))) for low, high in spans)
        values = np.empty(box_shape(box)) if 0 in box_shape(box) else self.read_box(box)
        steps = tuple(slice(None, None, p.step) if isinstance(p, slice) else 0 for p in key)
        return np.asarray(values[steps], self.dtype)


def read_directly(variable: xr.Variable, box: Mapping[str, int | slice]) -> HostArray | None:
    """Return a box of a lazy array that has at most been cut, and else None.

    xarray's own indexing takes half as long as reading a tile does, and holds the GIL.
    """
    data: Any = variable._data
    if type(data) is not indexing.LazilyIndexedArray or not isinstance(data.array, LazyArray):
        return None
    key, parts = [], (box.get(str(dim), slice(None)) for dim in variable.dims)
    for cut, size in zip(data.key.tuple, data.array.shape, strict=True):
        if isinstance(cut, np.ndarray) or (isinstance(cut, slice) and cut.step not in (None, 1)):
            return None
        own = range(size)[cut][next(parts)] if isinstance(cut, slice) else int(cut)
        key.append(slice(own.start, own.stop, own.step) if isinstance(own, range) else own)
    return data.array._index(tuple(key))


class RawArray(LazyArray):
    """Numbers in C order in a file. Not a memory map, whose pages would count as ours."""

    def __init__(self, file: Path, offset: int, shape: Sequence[int], stored: DTypeLike) -> None:
        self._file, self._offset, self._stored = file.resolve(), offset, np.dtype(stored)
        self.shape, self.dtype = tuple(shape), self._stored.newbyteorder("=")
        needed, held = math.prod(shape) * self.dtype.itemsize, file.stat().st_size - offset
        if held < needed:
            raise InputError(
                f"{file}: this is truncated: its header needs {needed:,} bytes of samples, and it "
                f"holds {max(held, 0):,}. Copy it again, or correct the header."
            )

    def read_box(self, box: Box) -> HostArray:
        shape, size = box_shape(box), self.dtype.itemsize
        strides = [size * math.prod(self.shape[axis + 1 :]) for axis in range(len(shape))]
        reach = [(length - 1) * stride for length, stride in zip(shape, strides, strict=True)]
        # Loop over some leading axes, and take the rest in one request, gaps included.
        looped = min(
            range(len(shape)), key=lambda n: math.prod(shape[:n]) * (_REQUEST_COST + sum(reach[n:]))
        )
        values, span = np.empty(shape, self._stored), sum(reach[looped:]) + size
        pieces = values.reshape(-1, *shape[looped:])
        gapped = None if span == pieces[0].nbytes else np.empty(span, np.uint8)
        origin = self._offset + sum(p.start * s for p, s in zip(box, strides, strict=True))
        steps = (range(0, shape[n] * strides[n], strides[n]) for n in range(looped))
        starts = [origin + sum(corner) for corner in itertools.product(*steps)]
        try:
            with self._file.open("rb") as stream:
                fetch_ahead(stream, starts[1:], span)
                for piece, start in zip(pieces, starts, strict=True):
                    stream.seek(start)
                    target = piece.view(np.uint8) if gapped is None else gapped
                    if stream.readinto(target.data) < span:
                        raise OSError(0, "it has been cut short")
                    if gapped is not None:
                        piece[...] = np.ndarray(
                            piece.shape, piece.dtype, gapped, 0, strides[looped:]
                        )
        except OSError as error:
            raise InputError(f"{self._file}: cannot read it ({error.strerror}).") from error
        return values

    def read_run(self, samples: slice) -> HostArray:
        """Of an array with one axis."""
        return self.read_box((samples,))

    def chunks(self, dims: Sequence[str]) -> dict[str, int]:
        """Return lengths that make for long requests, and for long runs of lags."""
        lengths, room = dict.fromkeys(dims, 1), _REQUEST_COST // 2
        for dim, size in zip(dims[::-1], self.shape[::-1], strict=True):
            if dim == "time":
                lengths[dim] = min(size, 256)
                room //= size
            elif dim not in ("source", "component"):
                lengths[dim] = int(np.clip(room, 1, size))
                room //= size
        return lengths
