"""Pinned buffers, streams and events."""

import sys

import numpy as np
import pytest

from ifdg_gpu.backend.cuda.device import CudaBackend
from tests.support import cuda_stand_in
from tests.support.cuda_stand_in.timeline import Event, RaceError, Stream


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


def test_pinned_buffers_are_reused_and_given_back(stand_in):
    stand_in.capacity = 500_000
    stream_blocks(sys.modules["cupy"], SHAPES)
    assert stand_in.pinnings < 8
    assert (stand_in.pinned, stand_in.used) == ({}, 0)


@pytest.mark.parametrize("deaf", [1, 2], ids=["compute stream", "copy stream"])
def test_planted_stream_that_does_not_wait(stand_in, monkeypatch, deaf):
    wait = Stream.wait_event
    monkeypatch.setattr(
        Stream, "wait_event", lambda s, event: s is stand_in.streams[deaf] or wait(s, event)
    )
    with pytest.raises(RaceError, match="without waiting"):
        stream_blocks(sys.modules["cupy"], SHAPES)


def test_planted_host_that_does_not_wait(stand_in, monkeypatch):
    monkeypatch.setattr(Event, "synchronize", lambda event: None)
    with pytest.raises(RaceError, match="pinned buffer was changed"):
        stream_blocks(sys.modules["cupy"], SHAPES)


def test_stand_in_refuses_to_mix_host_and_device(stand_in):
    array = sys.modules["cupy"].zeros(3)
    for misuse in (lambda: array + np.ones(3), lambda: np.ones(3) * array, lambda: np.array(array)):
        with pytest.raises(TypeError, match="host array"):
            misuse()


@pytest.mark.skipif(not cuda_stand_in.REAL, reason="CuPy comes with the extra test-cuda")
def test_stand_in_refuses_what_the_real_cupy_lacks(stand_in):
    cupy = sys.modules["cupy"]
    with pytest.raises(AttributeError, match="nanquantile"):
        cupy.nanquantile(cupy.zeros(3), 0.5)
    for misuse in (lambda: cupy.zeros(3).max(initial=1), lambda: cupy.add(1, 2, where=True)):
        with pytest.raises(TypeError, match="unexpected keyword"):
            misuse()
