"""The CUDA runtime and driver, with the methods that CuPy's bindings of them have.

Queued work is put off for as long as CUDA allows: until the host, or a stream that the host waits
for, has to wait for it. So anything that is not ordered gives a wrong result.
"""

import ctypes
import itertools
import threading
from collections import Counter, defaultdict, deque

import numpy as np

from tests.support.gpu.kernels import Kernel

TO_DEVICE, TO_HOST, NOT_READY, NO_MEMORY = 1, 2, 600, 2


def memory_at(address, count, dtype=np.uint8):
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype)


class Stream:
    def __init__(self):
        self.queue, self.started, self.done = deque(), 0, 0

    @property
    def queued(self):
        return self.started + len(self.queue)

    def run_until(self, count):
        while self.started < count:
            work, self.started = self.queue.popleft(), self.started + 1
            work()
            self.done += 1  # only now may another thread take the work's buffers back


class Driver:
    def __init__(self, runtime):
        self._runtime, self._handles, self._lock = runtime, itertools.count(100), threading.RLock()
        self._streams, self._events, self._code = defaultdict(Stream), {}, {}
        self._device, self._pinned, self._freed = {}, {}, []
        self.reset()

    def reset(self):
        self.capacity = self.claimed_capacity = 4 * 10**9
        self.counts, self.launches, self.sources = Counter(), Counter(), set()
        """`counts` are of uploads, downloads, their bytes, and pinnings."""

    @property
    def used(self):
        return sum(block.size for block in list(self._device.values()))

    @property
    def pinned(self):
        return len(self._pinned)

    def enqueue(self, stream, work):
        with self._lock:
            self._streams[stream].queue.append(work)

    def _wait(self, stream, count=None):
        with self._lock:
            own = self._streams[stream]
            own.run_until(own.queued if count is None else count)

    def deviceSynchronize(self):
        with self._lock:
            for stream in list(self._streams):
                self._wait(stream)
            self._freed.clear()

    def _allocate(self, blocks, size):
        room = np.full(size + 512, 0xFF, np.uint8)  # NaN, so that reading before writing shows
        block = room[-room.ctypes.data % 512 :][:size]
        blocks[block.ctypes.data] = block
        return block.ctypes.data

    def malloc(self, size):
        if self.used + size > self.capacity:
            raise self._runtime.CUDARuntimeError(NO_MEMORY)
        return self._allocate(self._device, size)

    def hostAlloc(self, size, flags):
        self.counts["pinnings"] += 1
        return self._allocate(self._pinned, size)

    def free(self, address):
        self._freed.append(self._device.pop(address))  # work in the queues may still use it

    def freeHost(self, address):
        self._freed.append(self._pinned.pop(address))

    def memGetInfo(self):
        return self.claimed_capacity - self.used, self.claimed_capacity

    def pointerGetMemoryType(self, address):
        return int(any(0 <= address - at < b.size for at, b in list(self._pinned.items())))

    def pointerGetAttributes(self, address):
        return self._runtime.PointerAttributes(
            0, address, address, self.pointerGetMemoryType(address)
        )

    def memcpyAsync(self, target, source, size, kind, stream):
        if name := {TO_DEVICE: "uploads", TO_HOST: "downloads"}.get(kind):
            self.counts.update({name: 1, f"bytes of {name}": size})
        values = memory_at(source, size)
        if kind == TO_DEVICE and not self.pointerGetMemoryType(source):
            values = values.copy()  # pageable memory is staged at once
        self.enqueue(stream, lambda: np.copyto(memory_at(target, size), values))
        if kind == TO_HOST and not self.pointerGetMemoryType(target):
            self._wait(stream)

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, 0)
        self._wait(0)

    def memsetAsync(self, address, value, size, stream=0):
        self.launches["memset"] += 1
        self.enqueue(stream, lambda: ctypes.memset(address, value, size))

    def streamSynchronize(self, stream):
        self._wait(stream)

    def eventRecord(self, event, stream):
        with self._lock:
            self._events[event] = stream, self._streams[stream].queued

    def eventSynchronize(self, event):
        self._wait(*self._events.get(event, (0, 0)))

    def eventQuery(self, event):
        stream, count = self._events.get(event, (0, 0))
        return NOT_READY * (self._streams[stream].done < count)

    def eventDestroy(self, event):
        self._events.pop(event, None)

    def streamWaitEvent(self, stream, event):
        awaited = self._events.get(event, (0, 0))
        self.enqueue(stream, lambda: self._wait(*awaited))

    def moduleLoadData(self, source):
        self._code[module := next(self._handles)] = source.decode()
        return module

    def moduleGetFunction(self, module, name):
        self._code[function := next(self._handles)] = Kernel(self._code[module], name)
        return function

    def launchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, arguments, extra):
        assert 0 < gx < 2**31
        assert 0 < gy < 2**16
        assert 0 < bx * by <= 1024
        assert gz == bz == 1
        kernel = self._code[function]
        self.launches[kernel.name] += 1
        self.sources.add(kernel.source)
        with self._lock:
            self.enqueue(stream, kernel.queued(arguments, (gx, gy), (bx, by)))

    def _new_handle(self, *options):
        return next(self._handles)

    def _zero(self, *arguments):
        return 0

    def getDeviceCount(self):
        return 1

    def getDeviceProperties(self, device):
        return {"name": b"a CPU in the place of a GPU", "major": 8, "minor": 0, "warpSize": 32}

    def deviceGetAttribute(self, attribute, device):
        """The threads in a block and in a warp, and the major compute capability."""
        return {1: 1024, 10: 32, 75: 8}.get(attribute, 0)

    def funcGetAttribute(self, attribute, function):
        return 0 if attribute else 1024  # the most threads in a block

    def driverGetVersion(self):
        return 13_000

    memset, runtimeGetVersion = memsetAsync, driverGetVersion
    eventCreate = eventCreateWithFlags = ctxGetCurrent = _new_handle
    streamCreate = streamCreateWithFlags = streamCreateWithPriority = _new_handle
    getDevice = setDevice = _ensure_context = streamIsCapturing = _zero
    streamDestroy = moduleUnload = _zero
