"""The CUDA backend: CuPy, cuFFT, cuBLAS and the RawKernels.

All threads queue their work on one stream, so whatever the host orders is ordered on the device
too. Only the copies of blocks have a stream of their own.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cuda.launch import Launcher
from ifdg_gpu.backend.cuda.staging import Staging
from ifdg_gpu.datasets.arrays import Array, HostArray

# How cuFFT, cuBLAS, the runtime and the driver each say that memory ran out.
_OUT_OF_MEMORY = ("ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")


class CudaBackend(Backend):
    name = "cuda"
    threads = 1
    batch_bytes = 64_000_000
    maps_in_step = 128
    # cuFFT keeps a work area as large as the data for each shape of batch.
    copies_of_a_map = 10

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self._device = cupy, device
        self._fft = import_module("cupyx.scipy.fft")
        with cupy.cuda.Device(device):
            self._stream = cupy.cuda.Stream(non_blocking=True)
            self._staging = Staging(cupy, self._stream)
        self.launch = Launcher(cupy)

    def describe(self) -> str:
        title = self.xp.cuda.runtime.getDeviceProperties(self._device)["name"].decode()
        return f"cuda ({title})"

    @contextmanager
    def session(self) -> Iterator[None]:
        with super().session(), self.xp.cuda.Device(self._device) as device:
            device.synchronize()  # the caller's streams may still be writing the input
            # Each of CUB's reductions takes seconds to compile, and ours are too small to gain.
            accelerators = self.xp._core.get_reduction_accelerators()
            with self._stream:
                try:
                    self.xp._core.set_reduction_accelerators([])
                    yield
                finally:
                    self.xp._core.set_reduction_accelerators(accelerators)
                    self.release()

    def enter_thread(self) -> None:
        self.xp.cuda.Device(self._device).use()
        # Entered for the thread's life. `use` would last only until CuPy leaves a stream that it
        # has entered itself, as it does to download a strided array.
        self._stream.__enter__()

    def synchronize(self) -> None:
        self._stream.synchronize()

    def release(self) -> None:
        self.synchronize()
        self._staging.release()
        self.xp.get_default_memory_pool().free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def free_device_memory(self) -> int:
        with self.xp.cuda.Device(self._device):
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return int(min(free, (pool.get_limit() or np.inf) - pool.used_bytes()))

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError) or any(mark in str(error) for mark in _OUT_OF_MEMORY)

    def upload(self, array: HostArray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> HostArray:
        return np.asarray(array.get())

    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        if isinstance(block, self.xp.ndarray):
            return nullcontext(block)
        return self._staging.streamed(block)

    def written(
        self, size: int, write: Callable[[HostArray], None]
    ) -> AbstractContextManager[Array]:
        return self._staging.written(size, write)

    def fft2(self, maps: Array) -> Array:
        return self._fft.fft2(maps, overwrite_x=True)

    def ifft2(self, maps: Array) -> Array:
        return self._fft.ifft2(maps, overwrite_x=True)

    def rfft(self, traces: Array, size: int) -> Array:
        return self._fft.rfft(traces, size)

    def irfft(self, spectra: Array, size: int) -> Array:
        return self._fft.irfft(spectra, size)
