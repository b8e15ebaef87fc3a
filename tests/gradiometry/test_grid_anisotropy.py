"""Elliptical anisotropy on grids."""

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import phase_velocity
from tests.support import wavefields as waves
from tests.support.field_arrays import elliptical_correlations
from tests.support.wavefields import relative_error

SETTINGS = {"frequencies": [0.4, 0.6], "anisotropy": True}


@pytest.fixture(scope="module")
def survey():
    sources = [(4e3 + 9e3 * np.sin(n), 4e3 + 9e3 * np.cos(n)) for n in 0.9 * np.arange(7)]
    return elliptical_correlations((56, 60), sources, 10, 30)


def test_exact_wavefields(survey):
    cube = phase_velocity(survey, **SETTINGS)
    assert cube.anisotropy.notnull().mean() > 0.6
    assert abs(cube.anisotropy - 10).quantile(0.95) < 0.5
    assert abs(cube.fast_azimuth - 30).quantile(0.95) < 1
    assert abs(relative_error(cube)).quantile(0.95) < 2e-3


def test_noise_and_the_error_bars(survey):
    cube = phase_velocity(waves.with_noise(survey, 0.05), **SETTINGS)
    assert cube.anisotropy.median() == pytest.approx(10, abs=0.4)
    for name, true in (("anisotropy", 10), ("fast_azimuth", 30)):
        covered = (abs(cube[name] - true) <= 2 * cube[f"{name}_std"]).where(cube[name].notnull())
        assert 0.8 < covered.mean() < 0.995


def test_azimuths_count_from_north_whatever_the_axes(survey):
    flipped = survey.isel(y=slice(None, None, -1)).assign_attrs(grid_rotation=160.0)
    assert phase_velocity(flipped, **SETTINGS).fast_azimuth.median() == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("sources", [[0], [0, 2]])
def test_too_few_directions_leave_it_unknown(survey, sources):
    cube = phase_velocity(waves.with_noise(survey, 0.05).isel(source=sources), **SETTINGS)
    assert cube.anisotropy.isnull().all()
    assert cube.phase_velocity.notnull().any()


def test_command_line_on_a_cluster(survey, ifdg, client, tmp_path):
    survey.to_zarr(store := tmp_path / "gathers.zarr", consolidated=False)
    flags = "--frequencies", "0.4,0.6", "--anisotropy", "--scheduler", client.scheduler.address
    ifdg("run", store, "-o", tmp_path / "cube.zarr", "--backend", "cpu", *flags)
    found, expected = xr.open_zarr(tmp_path / "cube.zarr"), phase_velocity(survey, **SETTINGS)
    np.testing.assert_allclose(found.anisotropy, expected.anisotropy, atol=1e-3)
    assert found.fast_azimuth.units == "degree"
