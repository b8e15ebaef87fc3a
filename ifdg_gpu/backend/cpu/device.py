"""The CPU backend: NumPy and SciPy.

Every call runs on one core and releases the GIL. Cores are filled by running many calls at once,
which keeps each one's data in that core's cache.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.compiling import compiled
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    batch_bytes = 3_000_000
    # A padded map, its transform, the filtered pair, and the FFT's own scratch space.
    copies_of_a_map = 5

    def __init__(self, reason: str | None = None, compiled: bool = True) -> None:
        """`reason` is why no GPU is used. Loops that are not `compiled` suit only tiny arrays."""
        self.threads, self._reason, self._compiled = usable_cores(), reason, compiled

    def call(self, loop: Any, *arguments: Any) -> Any:
        return (loop if self._compiled else loop.py_func)(*arguments)

    def describe(self) -> str:
        return "cpu" if self._reason is None else f"cpu, because {self._reason}"

    def session(self) -> AbstractContextManager[object]:
        # BLAS threads of their own would fight ours for the same cores.
        return cast(AbstractContextManager[object], threadpool_limits(1, user_api="blas"))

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

    def box_mean(self, image: Array, size: int) -> Array:
        mean = np.empty_like(image)
        self.call(_box_mean, image, size, mean)
        return mean


@compiled
def _box_mean(image: HostArray, size: int, mean: HostArray) -> None:
    ny, nx = image.shape
    half, scale = size // 2, 1 / (size * size)
    # Running sums need float64: a large value that has left must leave no trace.
    columns = np.zeros(nx + 2 * half + 1)
    inside = columns[half + 1 :]
    for i in range(-half, ny):
        if i + half < ny:
            entering = image[i + half]
            for j in range(nx):
                inside[j] += entering[j]
        if i - half > 0:
            leaving = image[i - half - 1]
            for j in range(nx):
                inside[j] -= leaving[j]
        if i >= 0:
            total, ahead, row = columns[:size].sum(), columns[size:], mean[i]
            for j in range(nx):
                total += ahead[j] - columns[j]
                row[j] = total * scale
