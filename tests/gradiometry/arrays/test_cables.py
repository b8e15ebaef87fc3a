"""The synthetic tests of de Ridder and Curtis (2017), by their method and by the default."""

import numpy as np
import pytest

from ifdg_gpu import InputError, Stencils, noise_phase_velocity, phase_velocity
from tests.support.field_arrays import cables, plane_wave_spectra, random_noise
from tests.support.wavefields import dataset

FREQUENCY, VELOCITY = 0.7, 490
DIRECTIONS = [0, 45, 90, 135]


def run(spectra, preset="paper", **settings):
    return phase_velocity(spectra, preset=preset, anisotropy=True, **settings).isel(frequency=0)


def uniform(*anisotropy, **illumination):
    return plane_wave_spectra(cables(5, 30), FREQUENCY, VELOCITY, *anisotropy, **illumination)


def turn(cube, azimuth):
    return abs((cube.fast_azimuth - azimuth + 90) % 180 - 90)


def checkerboard_recovery(**settings):
    """As in the paper, the waves in each square are plane, and only whole stencils are judged."""
    positions = cables(10, 60)
    squares, within = np.divmod(positions + np.array([25, 150]), 1500)
    is_fast = squares.sum(axis=1) % 2 == 0
    fast, slow = (plane_wave_spectra(positions, FREQUENCY, n * VELOCITY) for n in (1.05, 0.95))
    fast.amplitude[:, ~is_fast] = slow.amplitude[:, ~is_fast]
    velocity = run(fast, **settings).phase_velocity.values
    whole = (abs(within - 750) < 330).all(axis=1)
    return [
        np.mean(velocity[whole & side] / VELOCITY - 1) / n
        for side, n in ((is_fast, 0.05), (~is_fast, -0.05))
    ]


def test_uncalibrated_stencils_are_fast_across_the_cables():
    cube = run(uniform(), stencils=Stencils(calibration=None))
    assert cube.phase_velocity.min() > 1.1 * VELOCITY
    assert cube.anisotropy.median() > 3
    assert turn(cube, 0).median() < 1


def test_calibrated_stencils():
    cube = run(uniform())
    assert cube.phase_velocity.notnull().mean() > 0.4
    assert abs(cube.phase_velocity / VELOCITY - 1).max() < 5e-4
    assert cube.anisotropy.max() < 0.05


def test_paper_recovers_half_of_the_anisotropy():
    cubes = {azimuth: run(uniform(10, azimuth)) for azimuth in DIRECTIONS}
    assert np.mean([cube.anisotropy.mean() for cube in cubes.values()]) == pytest.approx(
        5.25, abs=0.7
    )
    assert all(turn(cube, azimuth).mean() < 1 for azimuth, cube in cubes.items())


def test_paper_recovers_half_of_the_checkerboard_and_its_correction_more():
    plain = checkerboard_recovery()
    assert plain == pytest.approx([0.5, 0.5], abs=0.15)
    corrected = checkerboard_recovery(stencils=Stencils(correct_magnitude=True))
    assert all(1.2 * before < after < 0.85 for before, after in zip(plain, corrected, strict=True))


def test_smoothing_by_the_l_curve_calms_noise():
    spectra = uniform()
    spectra += 0.2 * np.random.default_rng(0).standard_normal(spectra.amplitude.shape)
    rough, smooth = (run(spectra, stencils=Stencils(490, s)).phase_velocity for s in (0, "auto"))
    assert smooth.std() < 0.6 * rough.std()


@pytest.mark.parametrize("azimuth", DIRECTIONS)
def test_default_recovers_the_anisotropy(azimuth):
    cube = run(uniform(10, azimuth), "robust")
    assert cube.anisotropy.notnull().mean() > 0.95
    assert abs(cube.anisotropy - 10).max() < 1
    assert turn(cube, azimuth).max() < 2
    assert abs(cube.phase_velocity.median() / VELOCITY - 1) < 5e-4


def test_cables_that_are_stored_as_a_rotated_grid():
    values = uniform(10, 45).amplitude.values.reshape(36, 5, 30, 1)
    grid = dataset(values, 50.0 * np.arange(30), 300.0 * np.arange(5), frequency=[FREQUENCY])
    cube = run(grid.assign_attrs(grid_rotation=20.0), "robust")
    assert cube.anisotropy.dims == ("y", "x")
    assert cube.anisotropy.notnull().mean() > 0.95
    assert abs(cube.anisotropy - 10).max() < 1
    assert turn(cube, 65).max() < 2


@pytest.mark.filterwarnings("ignore:.*noisy node")  # the field jumps between the squares
def test_default_recovers_the_checkerboard():
    assert checkerboard_recovery(preset="robust") == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("method", ["frequency", "time"])
def test_default_from_ten_minutes_of_noise(method):
    records = random_noise(cables(5, 30), (0.5, 0.9), VELOCITY, 10, 30)
    cube = noise_phase_velocity(records, frequencies=[FREQUENCY], anisotropy=True, method=method)
    assert cube.anisotropy.notnull().mean() > 0.95
    assert abs(cube.anisotropy - 10).quantile(0.95) < 1
    assert turn(cube, 30).quantile(0.95) < 2
    assert abs(cube.phase_velocity / VELOCITY - 1).quantile(0.95) < 0.01


@pytest.mark.parametrize("preset", ["robust", "paper"])
@pytest.mark.parametrize("azimuths", [[20], [20, 110, 200]])
def test_too_few_directions_leave_the_anisotropy_unknown(preset, azimuths):
    cube = run(uniform(azimuths=azimuths), preset)
    assert cube.anisotropy.isnull().all()
    assert cube.fast_azimuth.isnull().all()
    assert cube.phase_velocity.notnull().any()


@pytest.mark.parametrize(
    "choices", [{"calibration": -1}, {"smoothing": "strong"}, {"smoothing": None}]
)
def test_mistakes(choices):
    with pytest.raises(InputError, match="give a number above 0"):
        Stencils(**choices)
