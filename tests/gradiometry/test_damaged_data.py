"""Data that are partly unusable are left out and reported, and spoil nothing else."""

import numpy as np
import pytest

from ifdg_gpu import DataWarning, InputError, Torus, phase_velocity
from tests.support import wavefields as waves
from tests.support.compare import assert_same_cube
from tests.support.wavefields import BAND, relative_error

TORUS = Torus(830, 830, 3, -3, 3)


@pytest.fixture
def clean():
    return waves.correlations(sources=np.array([[-4e3, 0], [14e3, 3e3], [5e3, -6e3]]))


def run(gathers, **settings):
    return phase_velocity(gathers, frequencies=BAND, torus=TORUS, **settings)


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_dead_node(clean, preset):
    expected = run(clean, preset=preset)
    clean.amplitude[:, 30, 35] = 0
    with pytest.warns(DataWarning, match="Left out 3 trace"):
        found = run(clean, preset=preset)
    assert (found.fold[:, 30, 35] == 0).all()
    expected.phase_velocity[:, 30, 35] = np.nan
    middle = waves.interior(found, 12).phase_velocity
    np.testing.assert_allclose(middle, waves.interior(expected, 12).phase_velocity, rtol=5e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_bad_sample(clean, value):
    expected = run(clean)
    clean.amplitude.loc[{"source": 0, "y": 4500, "x": 5250, "time": 12.5}] = value
    with pytest.warns(DataWarning, match=r"Left out 1 trace.*source 0"):
        found = run(clean)
    assert (expected.fold - found.fold).sum() == len(BAND)
    np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=1e-4)


def test_nan_outside_the_window_does_no_harm(clean):
    assert_same_cube(run(clean.where(clean.time > -5)), run(clean))


@pytest.mark.parametrize("value", [0, np.nan])
def test_empty_gather(clean, value):
    expected = phase_velocity(clean.isel(source=[0, 2]), frequencies=BAND)
    clean.amplitude[1] = value
    with pytest.warns(DataWarning, match=r"Left out 1 gather.*source 1"):
        found = phase_velocity(clean, frequencies=BAND)
    assert "Left out 1 gather" in found.warnings
    assert_same_cube(found, expected)


def test_scattered_dead_nodes_and_a_hole(clean):
    dead = np.random.default_rng(0).random((64, 72)) < 0.03
    dead[20:30, 40:52] = True
    clean.amplitude.values[:, dead] = 0
    with pytest.warns(DataWarning, match="trace"):
        cube = run(clean)
    assert np.isnan(cube.phase_velocity.values[:, dead]).all()
    assert cube.phase_velocity.notnull().mean() > 0.25
    assert abs(relative_error(cube)).quantile(0.99) < 5e-3


def test_no_data_at_all(clean):
    with pytest.raises(InputError, match="zero or missing"):
        run(0 * clean)


def test_noise_alone_gives_no_map(clean):
    with pytest.warns(DataWarning, match="No wave stands out"):
        cube = run(waves.with_noise(0 * clean, 1))
    assert cube.phase_velocity.isnull().all()


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_spatial_aliasing(preset):
    coarse = waves.correlations((48, 48), spacing=800.0, max_lag=70)
    with pytest.warns(DataWarning, match=r"Spatial aliasing at 0\.65, 0\.8 Hz"):
        cube = phase_velocity(
            coarse, frequencies=[0.3, 0.65, 0.8], preset=preset, method="spectral"
        )
    assert cube.phase_velocity[1:].isnull().all()
    assert abs(relative_error(cube)[0]).median() < 0.01


def test_carrier_maps_waves_that_the_grid_aliases():
    coarse = waves.correlations((48, 48), spacing=800.0, max_lag=70)
    cube = phase_velocity(coarse, frequencies=[0.3, 0.65, 0.8])
    assert min(cube.share_mapped) > 0.95
    assert abs(relative_error(cube)).quantile(0.99) < 3e-3
