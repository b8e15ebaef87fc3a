"""Faults that are planted in exact wavefields are found, and leave the velocity unharmed."""

import warnings

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, phase_velocity
from tests.support import wavefields as waves
from tests.support.compare import assert_same_cube
from tests.support.field_arrays import scattered, station_correlations, with_faults
from tests.support.wavefields import relative_error

DEAD, NOISY, REVERSED = 1, 2, 3
FREQUENCIES = [0.25, 0.4, 0.6, 0.8]


def run(gathers, **settings):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return phase_velocity(gathers, **{"frequencies": FREQUENCIES} | settings)


def worst_error(cube):
    """The largest over frequencies of the 95th percentile."""
    error = abs(relative_error(cube))
    return float(error.quantile(0.95, set(error.dims) - {"frequency"}).max())


@pytest.fixture(scope="module")
def grid():
    return waves.correlations((96, 96), 6)


@pytest.fixture(scope="module", params=["grid", "stations"])
def clean(request, grid):
    return grid if request.param == "grid" else station_correlations(scattered(24), 8)


def test_gains_dead_and_reversed_nodes_together(clean):
    damaged, factors, _ = with_faults(clean, gains=0.1, dead=0.03, reversed_=0.005)
    cube = run(damaged)
    assert worst_error(cube) <= 0.01
    assert cube.phase_velocity.notnull().mean() > 0.7
    np.testing.assert_array_equal(cube.node_status == DEAD, factors == 0)
    np.testing.assert_array_equal(cube.node_status == REVERSED, factors < 0)
    assert (cube.node_gain / factors).std() < 0.03
    assert "reversed polarity" in cube.warnings


def test_repair_can_be_turned_off(grid):
    cube = run(with_faults(grid)[0], repair=False)
    assert "node_gain" not in cube
    assert worst_error(cube) > 0.01


def test_sound_nodes_are_left_exactly_as_they_are(gathers, cube):
    assert (cube.node_gain == 1).all()
    assert (cube.node_status == 0).all()
    plain = phase_velocity(gathers, frequencies=waves.BAND, repair=False)
    assert_same_cube(cube, plain, rtol=0)


def test_noisy_nodes_are_left_out(clean):
    damaged, _, is_noisy = with_faults(clean, 0, 0, 0, noisy=0.01)
    with pytest.warns(DataWarning, match=f"Left out {int(is_noisy.sum())} noisy"):
        cube = phase_velocity(damaged, frequencies=FREQUENCIES)
    np.testing.assert_array_equal(cube.node_status == NOISY, is_noisy)
    assert cube.phase_velocity.where(is_noisy).isnull().all()
    assert worst_error(cube) < 3e-3


def test_faint_nodes_are_told_from_faint_noisy_ones(grid):
    gathers, nodes = grid.copy(deep=True), np.arange(20, 80, 6)
    traces = gathers.amplitude.values
    traces[:, 30, nodes] = 2e-4 * traces[:, 30, nodes]
    traces[:, 60, nodes] = 2e-4 * (traces[:, 60, nodes] + 0.5 * traces[::-1, 55, nodes])
    cube = run(gathers)
    np.testing.assert_allclose(cube.node_gain[:, 30, nodes], 2e-4, rtol=0.02)
    assert (cube.node_status[60, nodes] == NOISY).all()


def test_a_reversed_line_and_one_loud_node_in_a_single_gather(grid):
    factors = xr.ones_like(grid.amplitude[0, :, :, 0], np.float32).drop_vars(
        ["time", "source_x", "source_y"]
    )
    factors[40], factors[70, 60] = -1, 1e3
    cube = run((grid * factors).isel(source=[0]))
    assert (abs(cube.node_gain / factors - 1) < 0.02).mean() > 0.999
    assert worst_error(cube) < 5e-3


def test_amplification_that_changes_with_frequency(grid):
    frequency = np.fft.rfftfreq(grid.sizes["time"], 0.25)
    slopes = np.random.default_rng(0).normal(0, 0.4, (96, 96, 1))
    site = np.exp(slopes * (np.minimum(frequency, 1) - 0.5))
    traces = np.fft.irfft(np.fft.rfft(grid.amplitude.values) * site, grid.sizes["time"])
    cube = run(grid.assign(amplitude=grid.amplitude.copy(data=traces.astype(np.float32))))
    expected = np.exp(slopes * (cube.frequency.values - 0.5)).transpose(2, 0, 1)
    assert np.std(cube.node_gain.values / expected) < 0.02
    assert worst_error(cube) <= 0.01


def test_gains_are_told_from_the_focusing_by_a_fast_disc():
    axis, centre, k = 150.0 * np.arange(90), np.array([6675.0, 6675.0]), 2 * np.pi * 0.5 / 950
    sources = centre + 12e3 * np.array([(np.sin(n), np.cos(n)) for n in 0.52 * np.arange(12)])
    fields = np.array(
        [waves.disc_field(axis, axis, at, centre, 2500, k, k / 1.2) for at in sources]
    )
    spectra = waves.dataset(fields[..., None], axis, axis, sources, frequency=[0.5])
    velocity = run(with_faults(spectra)[0], frequencies=[0.5]).phase_velocity.values[0]
    radius = waves.offsets(axis, axis, centre)
    error = np.abs(velocity / np.where(radius < 2500, 1140, 950) - 1)[abs(radius - 2500) > 900]
    assert np.nanquantile(error, 0.95) <= 0.01


def test_outline_that_is_no_rectangle(grid):
    inside = (np.hypot(grid.x - 7e3, grid.y - 7e3) < 7e3) & ((grid.x < 9e3) | (grid.y < 9e3))
    cube = run(with_faults(grid)[0].where(inside))
    assert cube.phase_velocity.where(~inside).isnull().all()
    assert cube.phase_velocity.notnull().sum() > 0.6 * len(FREQUENCIES) * inside.sum()
    assert worst_error(cube) <= 0.01


def test_repairs_depend_on_neither_order_nor_memory(gathers):
    damaged = with_faults(gathers)[0]
    expected = run(damaged, frequencies=waves.BAND)
    found = run(1e-25 * damaged.isel(source=[2, 0, 1]), frequencies=waves.BAND, memory="2.4MB")
    np.testing.assert_array_equal(found.node_status, expected.node_status)
    assert_same_cube(found, expected, rtol=1e-4)
