"""The default settings on wavefields whose velocity is known exactly."""

import json

import numpy as np
import pytest

from ifdg_gpu import phase_velocity
from tests.support import wavefields as waves
from tests.support.wavefields import interior, relative_error

RIM = 16
NODES = ("y", "x")


@pytest.fixture(scope="module")
def survey():
    return waves.correlations((160, 160), sources=12, step=0.3125, max_lag=55)


def test_exact_wavefields(survey):
    cube = interior(phase_velocity(survey, fmin=0.25, fmax=0.8, df=0.05), RIM)
    assert cube.phase_velocity.notnull().all()
    assert (abs(relative_error(cube)).quantile(0.95, NODES) <= 3e-3).all()
    assert (cube.coherence > 0.9).all()


def test_white_noise_and_the_error_bars(survey):
    cube = phase_velocity(waves.with_noise(survey, 0.05), fmin=0.25, fmax=0.8, df=0.05)
    cube = interior(cube, RIM).sel(frequency=slice(0.7))
    assert (cube.phase_velocity.notnull().mean(NODES) > 0.98).all()
    error = abs(relative_error(cube))
    assert (error.median(NODES) <= 5e-3).all()
    assert (error.sel(frequency=slice(0.6)).quantile(0.95, NODES) <= 1.5e-2).all()
    covered = error * waves.scholte_velocity(cube.frequency.values)[:, None, None]
    covered = (covered <= 2 * cube.phase_velocity_std).mean(NODES)
    assert ((covered >= 0.85) & (covered <= 0.99)).all()


@pytest.mark.parametrize(("frequency", "contrast"), [(0.3, 1.27), (0.5, 1.15), (0.75, 1.05)])
def test_inside_a_fast_disc(frequency, contrast):
    axis, centre = 150.0 * np.arange(120), np.array([8925.0, 8925.0])
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    sources = centre + 8e3 * np.column_stack([np.cos(angles), np.sin(angles)])
    k = 2 * np.pi * frequency / waves.scholte_velocity(frequency)
    fields = [waves.disc_field(axis, axis, at, centre, 2500, k, k / contrast) for at in sources]
    spectra = waves.dataset(np.array(fields)[..., None], axis, axis, sources, frequency=[frequency])
    error = relative_error(phase_velocity(spectra), lambda f: contrast * waves.scholte_velocity(f))
    inside = error.values[0][waves.offsets(axis, axis, centre) < 2500]
    assert np.median(np.abs(inside)) <= 5e-3


def test_torus_and_band_are_found_and_reported(survey):
    cube = phase_velocity(survey.isel(source=slice(4)), df=0.1)
    settings = json.loads(cube.settings)
    assert settings["group_velocity"] == pytest.approx(waves.group_velocity(0.35), rel=0.03)
    torus = settings["torus"]
    for frequency in cube.frequency.values:
        arrival = 15e3 / waves.group_velocity(frequency)
        assert 15e3 / torus["outer_velocity"] + torus["outer_time"] < arrival
        assert 15e3 / torus["inner_velocity"] + torus["inner_time"] > arrival
    assert settings["fmin"] < 0.25
    assert settings["fmax"] > 0.7


def test_torus_keeps_a_faster_mode_out():
    layout = {"shape": (96, 96), "sources": np.array([[-9e3, 2e3], [6e3, -10e3]]), "max_lag": 50}
    faster = waves.correlations(**layout, velocity=lambda f: 2500 + 0 * f)
    cube = phase_velocity(waves.correlations(**layout) + 0.4 * faster, frequencies=waves.BAND)
    assert abs(relative_error(interior(cube, RIM))).quantile(0.95) < 3e-3


def test_plate_scan_with_the_same_defaults():
    def velocity(frequency):
        return 1450 * (frequency / 1e5 + 1e-9) ** 0.4

    def burst(frequency):
        return np.exp(-(((frequency - 1e5) / 2.5e4) ** 2))

    scan = waves.correlations(
        (110, 100), np.array([[0.01, 0.02]]), 2e-3, 1e-6, 3e-4, velocity=velocity, spectrum=burst
    )
    cube = phase_velocity(scan.sel(time=slice(0, None)))
    assert cube.frequency[0] < 8e4 < 1.2e5 < cube.frequency[-1]
    assert json.loads(cube.settings)["group_velocity"] == pytest.approx(1450 / 0.6, rel=0.05)
    assert (cube.phase_velocity.notnull().mean(NODES) > 0.3).all()
    assert (abs(relative_error(cube, velocity)).quantile(0.95, NODES) < 5e-3).all()


def test_unequal_spacings():
    gathers = waves.correlations((128, 64), spacing=100.0).isel(y=slice(None, None, 2))
    cube = phase_velocity(gathers, frequencies=waves.BAND)
    assert abs(relative_error(cube)).quantile(0.95) < 3e-3


def test_a_faster_mode_does_not_pull_the_map():
    """Twice as fast and a third as loud, as a guided P wave may be."""
    x = y = 150.0 * np.arange(160)
    distance = waves.offsets(x, y, (-2e3, 5e3))
    field = sum(a * np.exp(-1j * np.pi * distance / c) for a, c in ((1, 950), (0.35, 1900)))
    spectra = waves.dataset((field / np.sqrt(distance))[None, ..., None], x, y, frequency=[0.5])
    error = phase_velocity(spectra).phase_velocity / 950 - 1
    assert error.notnull().mean() > 0.4
    assert abs(error.median()) < 0.005
