"""Finely sampled traces are condensed, and what is read early is not read again."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ifdg_gpu import Torus, open_gathers, phase_velocity, save_gathers
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.gradiometry.windowing.pieces import Pieces
from ifdg_gpu.io.stores.lazy import RawArray
from tests.support import format_files
from tests.support.compare import assert_same_cube
from tests.support.wavefields import correlations, relative_error, with_noise

BAND = {"frequencies": [0.4, 0.5, 0.6], "backend": "cpu"}


@pytest.fixture(scope="module")
def fine():
    sources = np.array([[-4e3, 0], [9e3, 3e3], [2e3, -5e3], [1e3, 9e3]])
    return with_noise(correlations((20, 24), sources, step=0.01, max_lag=25), 0.02)


@given(st.floats(-3, 1), st.lists(st.integers(0, 1000), max_size=4), st.sampled_from("CF"))
def test_pieces_give_the_fourier_sum_however_the_traces_are_cut(start, cuts, order):
    pieces, traces = (
        Pieces.of(Axis(start, 0.004, 1000), 1.0),
        np.random.default_rng(0).normal(size=(3, 1000)),
    )
    values, bounds = np.zeros((3, pieces.count, pieces.width), np.float32), [0, *sorted(cuts), 1000]
    for low, high in itertools.pairwise(bounds):
        pieces.add(np, values, np.array(traces[:, low:high], np.float32, order=order), 0, low)
    assert values[0].size < 100
    found, expected = (
        samples @ np.exp(-2j * np.pi * 0.004 * places)
        for samples, places in ((values.reshape(3, -1), pieces.places), (traces, np.arange(1000)))
    )
    np.testing.assert_allclose(found, expected, atol=2e-5 * 1000**0.5)


def test_condensing_changes_no_map(fine, monkeypatch):
    found = phase_velocity(fine, **BAND)
    monkeypatch.setattr(Pieces, "of", lambda time, shortest: Pieces(time.size))
    expected = phase_velocity(fine, **BAND)
    assert abs(relative_error(found)).median() < 3e-3
    assert abs(found.phase_velocity / expected.phase_velocity - 1).max() < 1e-4


def test_chunks_and_memory_change_no_map(fine, tmp_path):
    save_gathers(fine, store := tmp_path / "fine.zarr")
    expected = phase_velocity(fine, **BAND)
    assert_same_cube(phase_velocity(store, **BAND), expected)
    assert_same_cube(phase_velocity(store, **BAND, memory="5MB"), expected)


@pytest.mark.parametrize(
    "settings",
    [{}, {"torus": Torus(830, 830, 5, -5, 2), "preset": "paper"}],
    ids=["defaults", "paper"],
)
def test_rsf_with_time_slowest_is_read_at_most_once(fine, tmp_path, monkeypatch, settings):
    gathers, read, times_read = (
        open_gathers(**format_files.rsf(fine, tmp_path)),
        RawArray.read_box,
        {},
    )

    def counted(array, box):
        times_read.setdefault(array, np.zeros(array.shape, int))[box] += 1
        return read(array, box)

    monkeypatch.setattr(RawArray, "read_box", counted)
    found = phase_velocity(gathers, **BAND, **settings)
    assert [counts.max() for counts in times_read.values()] == [1] * 4
    assert_same_cube(found, phase_velocity(fine, **BAND, **settings), rtol=1e-4)
