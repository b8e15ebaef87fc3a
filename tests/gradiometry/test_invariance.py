"""The cube depends on the wavefield, and not on how it is stored, ordered, scaled or placed."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ifdg_gpu import phase_velocity
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings
from tests.support.compare import assert_same_cube
from tests.support.wavefields import BAND

DIMS = ["source", "y", "x", "time"]


@given(
    chunks=st.tuples(st.integers(1, 3), *[st.integers(13, 80)] * 2, st.integers(40, 400)),
    order=st.permutations(DIMS),
    zarr_format=st.sampled_from([2, 3]),
)
def test_chunking_and_dimension_order(gathers, cube, tmp_path_factory, chunks, order, zarr_format):
    path = tmp_path_factory.mktemp("chunked") / "gathers.zarr"
    encoding = {"amplitude": {"chunks": [chunks[DIMS.index(dim)] for dim in order]}}
    stored = gathers.transpose(*order)
    stored.to_zarr(path, encoding=encoding, zarr_format=zarr_format, consolidated=False)
    assert_same_cube(phase_velocity(path, frequencies=BAND), cube)


@given(memory=st.integers(2_400_000, 40_000_000))
def test_memory_limit(gathers, cube, memory):
    assert_same_cube(phase_velocity(gathers, frequencies=BAND, memory=memory), cube)


def test_several_passes_over_the_data(gathers):
    band = {"fmin": 0.3, "fmax": 0.7, "df": 0.02}
    plan = make_plan(standardise_gathers(gathers), Settings(**band), Runner.of("cpu", "4.5MB"))
    assert plan.passes > 2
    assert_same_cube(
        phase_velocity(gathers, **band, memory="4.5MB"), phase_velocity(gathers, **band)
    )


@given(order=st.permutations(range(3)))
def test_source_order(gathers, cube, order):
    assert_same_cube(phase_velocity(gathers.isel(source=order), frequencies=BAND), cube)


@given(exponent=st.floats(-25, 20), sign=st.sampled_from([1, -1]))
@example(exponent=-25, sign=1)
@example(exponent=20, sign=1)
def test_amplitude_scale(gathers, cube, exponent, sign):
    scaled = gathers * np.float32(sign * 10.0**exponent)
    assert_same_cube(phase_velocity(scaled, frequencies=BAND), cube)


@given(east=st.floats(-1e6, 1e6), north=st.floats(-1e7, 1e7))
@example(east=512_345.67, north=6_543_210.98)
def test_shifted_axes(gathers, cube, east, north):
    shifts = {"x": east, "source_x": east, "y": north, "source_y": north}
    shifted = gathers.assign_coords({name: gathers[name] + by for name, by in shifts.items()})
    found = phase_velocity(shifted, frequencies=BAND)
    np.testing.assert_array_equal(found.y, shifted.y)
    assert_same_cube(found, cube)


@given(flipped=st.sets(st.sampled_from(["x", "y", "time"]), min_size=1))
def test_flipped_axes(gathers, cube, flipped):
    reversal = dict.fromkeys(flipped, slice(None, None, -1))
    found = phase_velocity(gathers.isel(reversal), frequencies=BAND)
    assert_same_cube(found.sortby(["y", "x"]), cube)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_runs_repeat_exactly(gathers, cube, monkeypatch, threads):
    monkeypatch.setenv("IFDG_THREADS", threads)
    assert_same_cube(phase_velocity(gathers, frequencies=BAND, backend="cpu"), cube, rtol=0)
