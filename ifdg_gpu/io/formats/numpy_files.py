"""NumPy's .npy and .npz. Arrays of Python objects, which are pickles, are never loaded."""

import math
import struct
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import MAX_AXIS_LENGTH
from ifdg_gpu.io.formats.axes_text import label_axes, sample_name, standard_name
from ifdg_gpu.io.stores.lazy import Box, LazyArray, RawArray

MAX_COMPRESSED_BYTES = 1_000_000_000


def is_numpy(start: bytes, size: int) -> bool:
    return start.startswith(b"\x93NUMPY") or (
        start.startswith(b"PK\3\4") and b".npy" in start[:300]
    )


class _Reversed(LazyArray):
    """An array in Fortran order."""

    def __init__(self, stored: RawArray) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def read_box(self, box: Box) -> HostArray:
        return self._stored.read_box(box[::-1]).T


class _Compressed(LazyArray):
    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        self._key = (path.resolve(), name, path.stat().st_mtime_ns)
        self.shape = shape
        self.dtype = dtype
        if math.prod(shape) * dtype.itemsize > MAX_COMPRESSED_BYTES:
            raise InputError(
                "a compressed array must be unpacked whole, so it is at most 1 GB. Write it with "
                "numpy.save or numpy.savez."
            )

    def read_box(self, box: Box) -> HostArray:
        return _unpacked(*self._key)[box].copy()


@lru_cache(1)
def _unpacked(path: Path, name: str, stamp: int) -> HostArray:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return np.asarray(archive[name])
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"{path}: this is damaged ({error}). Copy it again.") from error


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, Any]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return read(stream)


def _raw(path: Path, stream: IO[bytes], axes: str | None) -> xr.Variable:
    shape, fortran, dtype = _header(stream)
    if dtype.kind not in "fiuc":
        raise InputError(
            f"it holds {dtype} values and not numbers. Python objects are never unpickled; "
            "save a plain array."
        )
    array = RawArray(path, stream.tell(), shape[::-1] if fortran else shape, dtype)
    dims = [f"axis {n}" for n in range(len(shape))]
    roles = [standard_name(part.partition("=")[0]) for part in (axes or "").split(",")]
    chunks = {}
    if len(set(roles)) == len(dims):
        by_role = array.chunks(roles[::-1] if fortran else roles)
        chunks = {dim: by_role[role] for dim, role in zip(dims, roles, strict=True)}
    return (_Reversed(array) if fortran else array).as_variable(dims, chunks)


def open_numpy(path: Path, axes: str | None) -> xr.Dataset:
    try:
        with path.open("rb") as stream:
            if stream.read(2) == b"PK":
                return _open_archive(path, stream, axes)
            stream.seek(0)
            return label_axes(_raw(path, stream, axes), {}, axes)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's parser each have their own
        raise InputError(f"this NumPy file is damaged ({error}). Copy it again.") from error


def _open_archive(path: Path, stream: IO[bytes], axes: str | None) -> xr.Dataset:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        headers = {name: _header(archive.open(member)) for name, member in members.items()}
        chosen = sample_name({name: header[0] for name, header in headers.items()})
        others = {
            name: xr.Variable(
                ["values"][: len(shape)], np.lib.format.read_array(archive.open(members[name]))
            )
            for name, (shape, _, dtype) in headers.items()
            if len(shape) < 2 and math.prod(shape) <= MAX_AXIS_LENGTH and dtype.kind in "fiuSU"
        }
    member, (shape, _, dtype) = members[chosen], headers[chosen]
    if member.compress_type != zipfile.ZIP_STORED and not dtype.hasobject:
        dims = [f"axis {n}" for n in range(len(shape))]
        return label_axes(
            _Compressed(path, chosen, shape, dtype).as_variable(dims, {}), others, axes
        )
    # A stored member follows its local header, whose last two fields give the rest's length.
    stream.seek(member.header_offset + 26)
    stream.seek(sum(struct.unpack("<HH", stream.read(4))), 1)
    return label_axes(_raw(path, stream, axes), others, axes)
