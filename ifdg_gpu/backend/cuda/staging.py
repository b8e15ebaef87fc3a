"""Copying blocks to a GPU on one stream, while another stream computes."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray


class _Slot:
    """A pinned buffer, its twin on the device, and the events that say when each is free."""

    def __init__(self, cupy: Any, size: int, compute: Any) -> None:
        self.host: Any = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
        self.device = cupy.empty(size, np.uint8)
        self.copied = cupy.cuda.Event(block=True, disable_timing=True)
        self.consumed = cupy.cuda.Event(block=True, disable_timing=True)
        # The pool may have handed out memory that kernels still in the queue will use.
        self.consumed.record(compute)


class Staging:
    """Slots that are used again and again: one for each thread at work, and one more."""

    def __init__(self, cupy: Any, compute: Any) -> None:
        self._cupy, self._compute = cupy, compute
        self._copier = cupy.cuda.Stream(non_blocking=True)
        self._idle: deque[_Slot] = deque()
        self._lock = threading.Lock()

    @contextmanager
    def streamed(self, block: HostArray) -> Iterator[Array]:
        def write(buffer: HostArray) -> None:
            np.copyto(buffer.view(block.dtype).reshape(block.shape), block)

        with self.written(block.nbytes, write) as arrived:
            yield arrived.view(block.dtype).reshape(block.shape)

    @contextmanager
    def written(self, size: int, write: Callable[[HostArray], None]) -> Iterator[Array]:
        slot = self._take(size)
        write(host := slot.host[:size])
        device = slot.device[:size]
        self._copier.wait_event(slot.consumed)
        device.set(host, stream=self._copier)
        slot.copied.record(self._copier)
        self._compute.wait_event(slot.copied)
        try:
            yield device
        finally:
            slot.consumed.record(self._compute)
            with self._lock:
                self._idle.append(slot)

    def _take(self, size: int) -> _Slot:
        with self._lock:
            # The newest is left alone: its block is the one that is being worked on.
            slot = self._idle.popleft() if len(self._idle) > 1 else None
        if slot is not None:
            slot.copied.synchronize()
            if slot.host.size >= size:
                return slot
        # The pinned pool rounds up to a power of two anyway, and few sizes mean few new slots.
        return _Slot(self._cupy, 1 << max(size - 1, 1).bit_length(), self._compute)

    def release(self) -> None:
        with self._lock:
            self._copier.synchronize()
            self._idle.clear()
