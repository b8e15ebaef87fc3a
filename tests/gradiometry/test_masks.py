"""Picking one of several modes, and following wavefronts that are not circles."""

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, Fan, InputError, Torus, phase_velocity
from tests.support import wavefields as waves
from tests.support.field_arrays import elliptical_correlations, scattered, station_correlations
from tests.support.wavefields import BAND, relative_error, scholte_velocity

FUNDAMENTAL = scholte_velocity(np.array(BAND))
SOURCE = np.array([[3e3, 4.5e3]])


def higher_mode(frequency):
    return 1.4 * scholte_velocity(frequency)


MODES = [
    (Fan(0.8 * FUNDAMENTAL, 1.2 * FUNDAMENTAL, BAND), scholte_velocity),
    (Fan(1.2 * FUNDAMENTAL, 2 * FUNDAMENTAL, BAND), higher_mode),
]


@pytest.fixture(scope="module")
def two_modes():
    layout = {"shape": (112, 112), "sources": SOURCE}
    return waves.correlations(**layout) + waves.correlations(**layout, velocity=higher_mode)


@pytest.mark.parametrize(("fan", "velocity"), MODES)
@pytest.mark.parametrize(
    "change",
    [lambda g: g, lambda g: waves.with_noise(g, 0.02), lambda g: g.sel(time=slice(0, None))],
    ids=["exact", "noisy", "one-sided"],
)
def test_fan_picks_either_of_two_equal_modes(two_modes, change, fan, velocity):
    cube = phase_velocity(change(two_modes), fan=fan, df=0.15)
    np.testing.assert_allclose(cube.frequency, BAND)
    assert cube.phase_velocity.notnull().mean() > 0.1
    assert abs(relative_error(cube, velocity)).quantile(0.95) < 0.02


@pytest.mark.parametrize(("fan", "velocity"), MODES)
def test_fan_at_regridded_stations(fan, velocity):
    positions = scattered(44)
    slow, fast = (station_correlations(positions, SOURCE, velocity=v) for _, v in MODES)
    cube = phase_velocity(slow + fast, fan=fan, frequencies=[0.5], regrid=True)
    assert cube.phase_velocity.notnull().mean() > 0.2
    assert abs(relative_error(cube, velocity)).quantile(0.95) < 0.02


def test_fan_with_no_mode_in_it_gives_no_map(two_modes):
    with pytest.warns(DataWarning, match="No wave stands out"):
        cube = phase_velocity(two_modes, fan=Fan(500, 800), frequencies=BAND)
    assert cube.phase_velocity.isnull().all()


def test_fan_in_a_settings_file(two_modes, ifdg, tmp_path):
    two_modes.to_zarr(store := tmp_path / "gathers.zarr", consolidated=False)
    (config := tmp_path / "fan.toml").write_text(
        'fan = [[0.6, "1.1km/s", 1800], [0.5, 1150, 1900]]'
    )
    printed = ifdg("run", store, "-o", tmp_path / "cube.zarr", "--config", config, "--df", 0.1).err
    assert "1150 to 1900 m/s at 0.5 Hz, 1100 to 1800 m/s at 0.6 Hz" in printed
    assert abs(relative_error(xr.open_zarr(tmp_path / "cube.zarr"), higher_mode)).max() < 0.02


@pytest.mark.parametrize(
    ("torus", "needs_it"), [(Torus(830, 830, 3, -3, 3), True), ("auto", False)]
)
def test_torus_follows_elliptical_wavefronts(torus, needs_it):
    sources = [(4e3 + 11e3 * np.sin(n), 4e3 + 11e3 * np.cos(n)) for n in (0, 1, 2.1, 3.6)]
    gathers = elliptical_correlations((56, 56), sources, 35, 60)
    settings = {"frequencies": BAND, "anisotropy": True, "torus": torus}
    fixed, following = (phase_velocity(gathers, follow=f, **settings) for f in (False, True))
    assert following.anisotropy.notnull().mean() > 0.4
    errors = [abs(cube.anisotropy - 35).quantile(0.95) for cube in (fixed, following)]
    assert errors[1] < 0.5
    assert errors[0] > 1 if needs_it else errors[0] < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((900, 800), "empty"),
        ((0, 800), "above 0"),
        (([800, 700], [900, 800]), "two for each"),
        (([800, 700], [900, 800], [0.5, 0.5]), "twice"),
    ],
)
def test_bad_fans(arguments, message):
    with pytest.raises(InputError, match=message):
        Fan(*arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fan": (800, 900)}, "give a Fan"),
        ({"fan": Fan(800, 900), "preset": "paper"}, "no wavenumber filter"),
        ({"follow": True, "torus": None}, "no torus to follow"),
    ],
)
def test_mistakes(gathers, settings, message):
    with pytest.raises(InputError, match=message):
        phase_velocity(gathers, **settings)
