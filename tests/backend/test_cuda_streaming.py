"""Pinned buffers, streams and events."""

import numpy as np
import pytest

from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.execution.overlap import thread_pool


def stream_blocks(cupy, shapes, after_each=lambda: None):
    """Sum blocks on the device. The host waits only at the end, so the streams run far ahead."""
    backend = CudaBackend(cupy, 0)
    with backend.session():
        total = cupy.zeros(1, np.float64)
        for number, shape in enumerate(shapes):
            with backend.streamed(np.full(shape, number, np.float32)) as block:
                total = total + block.sum(dtype=np.float64)
            after_each()
        expected = sum(number * np.prod(shape) for number, shape in enumerate(shapes))
        assert backend.download(total)[0] == expected


SHAPES = [(30 + 7 * n, 50 + 31 * (n % 5)) for n in np.random.default_rng(0).integers(0, 20, 200)]


def test_200_blocks_of_20_shapes_under_a_memory_cap(cupy):
    used = []
    stream_blocks(cupy, SHAPES, lambda: used.append(cupy.get_default_memory_pool().used_bytes()))
    assert max(used[100:]) <= max(used[:100]) < used[0] + 500_000


def test_pinned_buffers_are_reused_and_given_back(cupy, gpu):
    pool = cupy.get_default_memory_pool()
    held, gpu.capacity = pool.used_bytes(), gpu.used + 500_000
    stream_blocks(cupy, SHAPES)
    assert gpu.counts["pinnings"] < 12
    assert pool.used_bytes() <= held


@pytest.mark.parametrize("deaf", ["compute stream", "copy stream", "host"])
def test_planted_wait_that_is_left_out(cupy, gpu, monkeypatch, deaf):
    streams, wait = [], gpu.streamWaitEvent

    def wait_unless_deaf(stream, event):
        streams.append(stream)  # the copy stream is the first to wait
        if deaf != ("copy stream" if stream == streams[0] else "compute stream"):
            wait(stream, event)

    monkeypatch.setattr(gpu, "streamWaitEvent", wait_unless_deaf)
    if deaf == "host":
        monkeypatch.setattr(gpu, "eventSynchronize", lambda event: None)
    with pytest.raises(AssertionError, match="=="):
        stream_blocks(cupy, SHAPES)


def test_threads_stay_on_the_stream_after_a_strided_download(cupy):
    backend = CudaBackend(cupy, 0)

    def stream_after_download():
        backend.download(cupy.zeros((4, 4), np.float32)[:, ::2])
        return cupy.cuda.get_current_stream().ptr

    with backend.session(), thread_pool(1, backend) as pool:
        assert (
            pool.submit(stream_after_download).result() == cupy.cuda.get_current_stream().ptr != 0
        )
