"""The CPU backend: NumPy and SciPy.

Every call runs on one core and releases the GIL. Cores are filled by running many calls at once,
which keeps each one's data in that core's cache.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.fft

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.lanes import LANES
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray

_CACHE_LINE = 64


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    batch_bytes = 3_000_000
    maps_in_step = LANES
    # A padded map, its transform, the filtered pair, and the FFT's own scratch space.
    copies_of_a_map = 5

    def __init__(self, reason: str | None = None, compiled: bool = True) -> None:
        """`reason` is why no GPU is used. Loops that are not `compiled` suit only tiny arrays."""
        self.threads, self._reason, self._compiled = usable_cores(), reason, compiled

    def call(self, loop: Any, *arguments: Any) -> Any:
        if self._compiled:
            return loop(*arguments)
        with np.errstate(all="ignore"):  # as in compiled code
            return loop.py_func(*arguments)

    def describe(self) -> str:
        return "cpu" if self._reason is None else f"cpu, because {self._reason}"

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        room = np.empty(size + _CACHE_LINE, np.uint8)
        return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)

    def upload(self, array: HostArray) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> HostArray:
        return np.asarray(array)

    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        return nullcontext(block)

    def fft2(self, maps: Array) -> Array:
        return scipy.fft.fft2(maps, overwrite_x=True)

    def ifft2(self, maps: Array) -> Array:
        return scipy.fft.ifft2(maps, overwrite_x=True)

    def rfft(self, traces: Array, size: int) -> Array:
        return scipy.fft.rfft(traces, size)

    def irfft(self, spectra: Array, size: int) -> Array:
        return scipy.fft.irfft(spectra, size)
