"""What science code may ask of a device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from ifdg_gpu.datasets.arrays import Array, HostArray

DEVICE_SHARE = 0.75
"""Of a GPU's free memory. The rest is for the libraries' work areas, and for gaps in the pool."""


class Backend(ABC):
    """An array namespace with FFTs. The hot loops in `loops` take one as their first argument.

    Arrays are C-contiguous, and float32, complex64 or int64 unless said otherwise. They cross
    between host and device only through `upload`, `streamed` and `download`. Methods may be
    called from several threads at once.
    """

    name: str
    xp: Any
    """NumPy, or a namespace that behaves like it."""
    threads: int
    """How many batches of maps are worth computing at once."""
    batch_bytes: int
    """The size of array that the device handles best in one call."""
    maps_in_step: int
    """How many maps it takes to fill the device, in loops that run across maps."""
    copies_of_a_map: int
    """How many times over the maps of a batch are held while it is worked on."""
    launch: Callable[..., None] | None = None
    """Starts a CUDA kernel, on a device that has them."""

    def call(self, loop: Callable[..., Any], *arguments: Any) -> Any:
        """Run a Numba loop, on a device that has no kernels."""
        return loop(*arguments)

    @abstractmethod
    def describe(self) -> str:
        """Return the name, with the device or the reason for having none."""

    def session(self) -> AbstractContextManager[object]:
        """Return the context that a run happens in."""
        # BLAS threads of their own would fight ours for the same cores.
        return cast(AbstractContextManager[object], threadpool_limits(1, user_api="blas"))

    def enter_thread(self) -> None:
        """Prepare a new thread to take part in the session."""
        return

    def synchronize(self) -> None:
        """Wait for the work that has been queued."""
        return

    def release(self) -> None:
        """Give back the memory that is kept for reuse."""
        return

    def free_device_memory(self) -> int | None:
        """Return the bytes free on the device, if it has memory of its own."""
        return None

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Like `xp.empty`, but starting on a line of the cache."""
        return self.xp.empty(shape, dtype)

    @abstractmethod
    def upload(self, array: HostArray) -> Array:
        """Return a contiguous device array, which may share memory with `array`."""

    @abstractmethod
    def download(self, array: Array) -> HostArray:
        """Return a host array, which may share memory with `array`."""

    @abstractmethod
    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        """Lend a large contiguous block to the device, for the work queued inside the context."""

    def written(
        self, size: int, write: Callable[[HostArray], None]
    ) -> AbstractContextManager[Array]:
        """Like `streamed`, for bytes that `write` puts straight where they are sent from."""
        write(block := np.empty(size, np.uint8))
        return self.streamed(block)

    @abstractmethod
    def fft2(self, maps: Array) -> Array:
        """Transform the last two axes. May overwrite `maps`."""

    @abstractmethod
    def ifft2(self, maps: Array) -> Array:
        """Invert `fft2`. May overwrite `maps`."""

    @abstractmethod
    def rfft(self, traces: Array, size: int) -> Array:
        """Transform the last axis, padded with zeros to `size`."""

    @abstractmethod
    def irfft(self, spectra: Array, size: int) -> Array:
        """Invert `rfft`."""
