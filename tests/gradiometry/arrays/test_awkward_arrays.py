"""Small arrays, and arrays that are wired or stored awkwardly, on wavefields in closed form."""

import json
import re

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, Torus, dispersion_panel, phase_velocity
from tests.support import wavefields as waves
from tests.support.field_arrays import scattered, station_correlations
from tests.support.wavefields import BAND, relative_error


def constant(speed):
    return lambda frequency: speed + 0 * frequency


def worst_error(cube, velocity=waves.scholte_velocity):
    error = abs(relative_error(cube, velocity))
    assert error.notnull().mean() > 0.95
    return float(error.quantile(0.95, set(error.dims) - {"frequency"}).max())


@pytest.mark.parametrize(("every", "spacing"), [(2, 150.0), (3, 150.0), (2, 400.0)])
def test_lines_that_are_wired_in_reverse(every, spacing):
    gathers = waves.correlations((36, 36), 5, spacing, velocity=constant(500))
    signs = xr.DataArray(np.where(np.arange(36) % every == 1, -1, 1).astype(np.float32), dims="y")
    with pytest.warns(DataWarning, match=f"Turned over {36 * 36 // every} node"):
        cube = phase_velocity(waves.with_noise(gathers, 0.02) * signs, frequencies=BAND)
    assert ((cube.node_status == 3) == (signs < 0)).all()
    assert worst_error(cube, constant(500)) < 0.01


@pytest.mark.parametrize("spacing", [300.0, 700.0, 1500.0])
def test_station_that_records_only_its_own_noise(spacing):
    positions = scattered(6, spacing, spacing / 4)[:34]
    gathers = waves.with_noise(station_correlations(positions, positions, max_lag=25), 0.02)
    traces, lags = gathers.amplitude.values, gathers.sizes["time"]
    hiss = np.fft.rfft(np.random.default_rng(1).standard_normal((34, lags)))
    hiss = np.fft.irfft(hiss * waves.ricker(np.fft.rfftfreq(lags, 0.25)), lags)
    hiss, own = 0.12 * traces.std() / hiss.std() * hiss, traces[15, 15].copy()
    traces[:, 15], traces[15], traces[15, 15] = hiss, hiss[:, ::-1], own
    named = gathers.assign_coords(station=[f"S{n}" for n in range(34)])
    with pytest.warns(DataWarning, match=r"Left out 1 noisy node.*: S15\."):
        cube = phase_velocity(named, frequencies=BAND)
    assert worst_error(cube) < 0.015


class TestPairs:
    @pytest.fixture(scope="class", params=[250.0, 600.0], ids=["local fit", "carrier"])
    def pairs(self, request):
        positions = scattered(12, request.param, request.param / 5)
        return waves.with_noise(station_correlations(positions, positions, max_lag=20), 0.02)

    @staticmethod
    def only(pairs, kept):
        return pairs.where(xr.DataArray(kept, dims=("source", "station")))

    @pytest.mark.filterwarnings("ignore:Left out 144 trace")  # the autocorrelations
    @pytest.mark.parametrize(("once", "folded"), [(True, False), (False, True), (True, True)])
    def test_stored_once_or_folded(self, pairs, once, folded):
        stored = self.only(pairs, ~np.tri(144, dtype=bool)) if once else pairs
        stored = stored.sel(time=slice(0, None)) if folded else stored
        cube = phase_velocity(stored, frequencies=BAND)
        assert worst_error(cube) < 5e-3
        first, last = cube.fold[-1, :12].mean(), cube.fold[-1, -12:].mean()
        assert float(first / last) == pytest.approx(1, abs=0.1)

    def test_a_fifth_of_them(self, pairs):
        kept = np.random.default_rng(0).random((144, 144)) < 0.2
        with pytest.warns(DataWarning, match="trace"):
            cube = phase_velocity(self.only(pairs, kept), frequencies=BAND)
        assert (cube.node_status == 0).all()
        assert worst_error(cube) < 0.015

    def test_gathers_with_different_receivers(self, pairs):
        across = (pairs.x.values - pairs.x.values.mean()) * (-1) ** np.arange(144)[:, None]
        with pytest.warns(DataWarning, match="trace"):
            cube = phase_velocity(self.only(pairs, across > -300), frequencies=BAND)
        assert (cube.node_status == 0).all()
        assert worst_error(cube) < 0.01


def test_grid_of_two_wavelengths_takes_the_local_fit():
    gathers = waves.correlations((24, 24), 6, velocity=constant(1000))
    cube = phase_velocity(gathers, frequencies=[0.4, 0.5, 0.6])
    assert "bessel" in json.loads(cube.settings)["estimators"]
    assert worst_error(cube, constant(1000)) < 2e-3


def test_low_share_is_reported_with_its_cause(caplog):
    gathers = waves.correlations(
        (24, 24), np.array([[-9e3, 0], [0, 12e3]]), velocity=constant(1000)
    )
    cube = phase_velocity(gathers, frequencies=[0.5], method="spectral")
    assert cube.share_mapped == [
        pytest.approx(float(cube.phase_velocity.notnull().mean()), abs=1e-3)
    ]
    for text in (caplog.text, cube.warnings):
        assert re.search(r"Only \d+% of the nodes are mapped at 0.5 Hz.*near edges", text)


@pytest.mark.parametrize("side", [24, 32])
def test_band_of_a_small_grid(side):
    cube = phase_velocity(waves.correlations((side, side), 6, velocity=constant(1000)), df=0.1)
    assert cube.frequency[0] < 0.4
    assert cube.frequency[-1] > 0.69
    assert worst_error(cube, constant(1000)) < 3e-3


def test_no_step_where_the_estimator_changes():
    gathers = waves.with_noise(waves.correlations((14, 14), 8, 500.0), 0.02)
    cube = phase_velocity(gathers, fmin=0.22, fmax=0.5, df=0.02)
    bands = json.loads(cube.settings)["estimators"]
    assert bands["bessel"][0] < bands["carrier"][0] < bands["bessel"][1] < bands["carrier"][1]
    assert abs(relative_error(cube).diff("frequency")).median(("y", "x")).max() < 3e-3


def test_plane_wave_on_twelve_nodes_a_side():
    axis, frequency = 150.0 * np.arange(12), np.array([1.4, 1.7, 2.0])
    field = np.exp(-2j * np.pi * frequency * (0.6 * axis[:, None] + 0.8 * axis)[..., None] / 1000)
    cube = phase_velocity(waves.dataset(field[None], axis, axis, frequency=frequency))
    assert worst_error(cube, constant(1000)) < 1e-3


@pytest.fixture(scope="module")
def distant():
    return waves.correlations((30, 30), np.array([[-60e3, -20e3]]), 400.0, max_lag=110)


@pytest.mark.parametrize("torus", [Torus(800, 900, 4, -4), Torus(830, 830, 30, -30), "auto"])
def test_distant_source(distant, torus):
    cube = phase_velocity(distant.sel(time=slice(35, None)), frequencies=BAND, torus=torus)
    assert worst_error(cube) < 3e-3


def test_panel_whose_traces_share_a_burst_at_lag_zero(distant):
    gathers = distant.sel(time=slice(0, None)).copy(deep=True)
    gathers.amplitude[..., ::3, :6] += 3 * abs(gathers.amplitude).max().values
    panel = dispersion_panel(gathers, frequencies=BAND)
    assert panel.velocity[0] < 600 < 1500 < panel.velocity[-1]
    np.testing.assert_allclose(panel.phase_velocity, waves.scholte_velocity(BAND), rtol=0.02)
