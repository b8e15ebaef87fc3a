"""Streams and events, with vector clocks that catch any access which nothing has ordered.

Work is carried out when it is queued, except for copies from pinned memory. Those are put off
until something waits for them.
"""

import threading
import weakref
from collections import Counter, namedtuple

import numpy as np

from tests.support.cuda_stand_in.signatures import like

Copy = namedtuple("Copy", "stream tick target source snapshot")


class RaceError(AssertionError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class Gpu:
    """The state of the one device."""

    current = None

    def __init__(self):
        Gpu.current = self
        self.lock, self.thread = threading.RLock(), threading.local()
        self.streams, self.seen_by_host = [], Counter()
        self.default_stream = Stream()
        self.deferred, self.in_flight = [], []
        self.capacity = self.claimed_capacity = 4 * 10**9
        self.failing_allocations = set()
        self.used = self.peak = self.allocations = self.downloaded = self.uploaded = 0
        self.pinned, self.pinnings, self.launches = {}, 0, Counter()

    @property
    def stream(self):
        return getattr(self.thread, "stream", self.default_stream)

    def run_copies(self, clock):
        for copy in self.deferred:
            if copy.tick <= clock[copy.stream]:
                copy.target[...] = copy.source
        self.deferred = [copy for copy in self.deferred if copy.tick > clock[copy.stream]]

    def host_waits(self, clock):
        with self.lock:
            if any(copy.source.tobytes() != copy.snapshot for copy in self.in_flight):
                raise RaceError("a pinned buffer was changed before its copy was waited for")
            self.run_copies(clock)
            self.seen_by_host |= clock
            self.in_flight = [copy for copy in self.in_flight if copy.tick > clock[copy.stream]]

    def queue_copy(self, stream, target, source):
        address = source.ctypes.data
        pinned = any(start <= address < start + size for start, size in list(self.pinned.items()))
        assert pinned, "this copy would not be asynchronous"
        assert source.flags.c_contiguous
        self.host_waits(Counter())
        copy = Copy(stream, stream.clock[stream], target, source, source.tobytes())
        self.deferred.append(copy)
        self.in_flight.append(copy)

    def pin(self, size):
        buffer = np.empty(size, np.uint8)
        self.pinned[buffer.ctypes.data] = size
        self.pinnings += 1
        weakref.finalize(buffer, self.pinned.pop, buffer.ctypes.data)
        return buffer


class Allocation:
    def __init__(self, size):
        self.gpu, self.size = (gpu := Gpu.current), 0
        with gpu.lock:
            gpu.allocations += 1
            if gpu.used + size > gpu.capacity or gpu.allocations in gpu.failing_allocations:
                raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
            self.size, gpu.used = size, gpu.used + size
            gpu.peak = max(gpu.peak, gpu.used)
            # A pool hands out memory that earlier work on the same stream may still be using.
            self.writes, self.reads = Counter({gpu.stream: gpu.stream.tick()}), Counter()

    def __del__(self):
        with self.gpu.lock:
            self.gpu.used -= self.size

    def touch(self, stream, writing):
        tick = stream.tick()
        if (self.writes | self.reads if writing else self.writes) - stream.clock:
            raise RaceError("a stream uses memory without waiting for another stream's work on it")
        (self.writes if writing else self.reads)[stream] = tick


class Stream:
    @like("cupy.cuda.Stream")
    def __init__(self, non_blocking=False):
        self.gpu, self.clock, self._outer = Gpu.current, Counter(), []
        self.gpu.streams.append(self)

    def tick(self):
        self.clock |= self.gpu.seen_by_host
        self.clock[self] += 1
        return self.clock[self]

    @like("cupy.cuda.Stream.use")
    def use(self):
        self.gpu.thread.stream = self

    def __enter__(self):
        self._outer.append(self.gpu.stream)
        self.use()

    def __exit__(self, *error):
        self._outer.pop().use()

    @like("cupy.cuda.Stream.wait_event")
    def wait_event(self, event):
        with self.gpu.lock:
            self.gpu.run_copies(event.clock)
            self.clock |= event.clock

    @like("cupy.cuda.Stream.synchronize")
    def synchronize(self):
        with self.gpu.lock:
            self.gpu.host_waits(self.clock.copy())


class Event:
    @like("cupy.cuda.Event")
    def __init__(self, block=False, disable_timing=False):
        self.clock = Counter()

    @like("cupy.cuda.Event.record")
    def record(self, stream):
        with stream.gpu.lock:
            self.clock = stream.clock.copy()

    @like("cupy.cuda.Event.synchronize")
    def synchronize(self):
        Gpu.current.host_waits(self.clock)


class Device:
    id = 0

    @like("cupy.cuda.Device")
    def __init__(self, device=0):
        assert device == 0

    def __enter__(self):
        return self

    def __exit__(self, *error):
        return

    @like("cupy.cuda.Device.use")
    def use(self):
        return

    @like("cupy.cuda.Device.synchronize")
    def synchronize(self):
        for stream in Gpu.current.streams:
            stream.synchronize()
