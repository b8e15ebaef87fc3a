"""Gradiometry and beams from continuous records."""

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import (
    DataWarning,
    InputError,
    beamform,
    correlate,
    noise_phase_velocity,
    open_records,
    phase_velocity,
)
from tests.support.field_arrays import (
    cables,
    plane_waves,
    random_noise,
    scattered,
    with_faults,
    write_records,
)
from tests.support.noise_fields import records_of
from tests.support.wavefields import relative_error

POSITIONS = scattered(10, 150.0, 35.0)
BANDS = [0.55, 0.7, 0.85]


def dispersive(frequency):
    return 700 * (frequency / 0.7) ** -0.6


@pytest.fixture(scope="module")
def records():
    return random_noise(POSITIONS, (0.45, 0.98), dispersive)


def worst_error(cube):
    return abs(relative_error(cube, dispersive)).quantile(0.95)


@pytest.mark.parametrize(
    ("settings", "bound"),
    [({}, 2e-3), ({"method": "time"}, 5e-3), ({"radius": 400}, 5e-3), ({"preset": "paper"}, 0.03)],
)
def test_dispersive_noise(records, settings, bound):
    cube = noise_phase_velocity(records, frequencies=BANDS, **settings)
    assert cube.phase_velocity.dims == ("frequency", "station")
    assert (cube.phase_velocity.notnull().mean("station") > 0.2).all()
    assert worst_error(cube) < bound


def test_noise_from_one_side():
    one_sided = random_noise(POSITIONS, (0.6, 0.8), dispersive, toward=(80, 100))
    assert worst_error(noise_phase_velocity(one_sided, frequencies=[0.7])) < 3e-3


def test_single_tone():
    spectrum = plane_waves(POSITIONS, np.array([10, 130, 260]), 0.7, 700).sum(axis=0)
    tone = (spectrum[:, None] * np.exp(2j * np.pi * 0.7 * np.arange(3000) / 5)).real
    assert (
        worst_error(noise_phase_velocity(records_of(tone, POSITIONS, 5), frequencies=[0.7])) < 3e-3
    )


def test_bands_with_no_wave_say_so(records):
    with pytest.warns(DataWarning, match=r"does not resolve 0\.2, 1\.5 Hz"):
        cube = noise_phase_velocity(records, frequencies=[0.2, 0.7, 1.5])
    assert cube.phase_velocity.notnull().any("station").values.tolist() == [False, True, False]


def test_gaps_bursts_offsets_and_bad_stations(records):
    damaged, factors, _ = with_faults(records, reversed_=0.02)
    damaged = (1e3 * damaged).round() + 1e6 * (factors != 0)
    damaged.amplitude[5, 400:450] = np.nan
    damaged.amplitude[60, 2500:2520] += 1e6
    with pytest.warns(DataWarning, match="Left out 3 station|Turned over 2 node"):
        cube = noise_phase_velocity(damaged, frequencies=BANDS)
    np.testing.assert_array_equal(cube.node_status == 3, factors < 0)
    assert cube.phase_velocity.notnull().mean() > 0.9
    assert (cube.fold[:, 5] < cube.fold.max()).all()
    assert worst_error(cube) < 0.01


def test_all_bands_take_one_pass(records, monkeypatch):
    read, to_numpy = [], xr.Variable.to_numpy

    def counting(variable):
        read.append(variable.size * (variable.ndim == 2))
        return to_numpy(variable)

    monkeypatch.setattr(xr.Variable, "to_numpy", counting)
    noise_phase_velocity(records, frequencies=BANDS, window=20)
    assert 0.95 < sum(read) / records.amplitude.size < 1.1


def test_components_order_scale_and_memory(records):
    expected = noise_phase_velocity(records, frequencies=BANDS)
    three = xr.concat([0 * records, 1e-25 * records], "component").assign_coords(
        component=["X", "z"]
    )
    found = noise_phase_velocity(three.transpose("time", ...), frequencies=BANDS, memory="6MB")
    np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=3e-4)


@pytest.mark.parametrize("method", ["frequency", "time"])
def test_brigerbad(public_data, method):
    """Against Marano et al. (2012), whose 793 m/s at 3 Hz is beyond the array."""
    records = open_records(str(public_data / "brigerbad/*.sac"))
    with pytest.warns(DataWarning, match="does not resolve 1, 3, 15 Hz"):
        cube = noise_phase_velocity(records, frequencies=[1, 3, 5, 6, 8, 15], method=method)
    velocity = cube.phase_velocity.sel(frequency=[5, 6, 8])
    assert velocity[:, 0].notnull().all()
    assert abs(velocity / np.array([[324], [259], [170]]) - 1).max() < 0.1


def test_brigerbad_in_waves_longer_than_the_array(public_data):
    cube = noise_phase_velocity(str(public_data / "brigerbad/*.sac"), frequencies=[4])
    assert (abs(cube.phase_velocity - 534) < cube.phase_velocity_std).all()
    assert (cube.phase_velocity_std < 0.2 * 534).all()


@pytest.mark.parametrize("settings", [{"max_lag": 3, "fmin": 2, "fmax": 15}, {"max_lag": 2}])
def test_brigerbad_through_correlations(public_data, settings):
    records, listed = open_records(str(public_data / "brigerbad/*.sac")), [4.5, 5, 6, 7, 8]
    gathers, direct = (
        correlate(records, window=20, **settings),
        noise_phase_velocity(records, frequencies=listed),
    )
    with pytest.warns(DataWarning, match="does not resolve 2, 3 Hz"):
        velocity = phase_velocity(gathers, frequencies=[2, 3, *listed]).phase_velocity
    expected = direct.phase_velocity.median("station")
    np.testing.assert_allclose(velocity[2:].median("station"), expected, rtol=0.04)
    band = phase_velocity(gathers).frequency
    assert band[0] <= 4.5 < 7 <= band[-1]


def test_brigerbad_beams_of_long_waves(public_data):
    with pytest.warns(DataWarning, match="At 3 Hz the strongest wave is longer than the array"):
        beamform(str(public_data / "brigerbad/*.sac"), frequencies=[3, 6])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frequencies": [2.45]}, "Nyquist"),
        ({"frequencies": [0.005]}, "fewer than 8 periods"),
        ({"frequencies": []}, "must list"),
        ({"method": "space"}, "frequency or time"),
        ({"window": 700}, "records last 600 s"),
        ({"bandwidth": 10}, "share such as"),
        ({"component": "P"}, "no component P"),
        ({"memory": "1MB"}, "Raise it"),
    ],
)
def test_mistakes(records, settings, message):
    with pytest.raises(InputError, match=message):
        noise_phase_velocity(records, **{"frequencies": [0.7]} | settings)


@pytest.mark.parametrize("run", [noise_phase_velocity, beamform])
def test_silent_records(records, run):
    with pytest.raises(InputError, match="No window"):
        run(0 * records, frequencies=[0.7])


class TestBeams:
    def test_direction_and_slowness_of_two_modes(self):
        slow = random_noise(POSITIONS, (0.6, 0.8), 500, toward=(40, 40))
        fast = random_noise(POSITIONS, (0.6, 0.8), 1000, toward=(300, 300))
        power = beamform(slow + fast, frequencies=[0.7], min_velocity=400).power[0]
        for azimuth, velocity in ((220, 500), (120, 1000)):
            near = power.sel(azimuth=slice(azimuth - 30, azimuth + 30))
            peak = near.isel(near.argmax(...))
            assert peak.azimuth == pytest.approx(azimuth, abs=2)
            assert 1 / peak.slowness == pytest.approx(velocity, rel=0.03)
            assert 0.4 < peak < 0.6

    def test_line_shows_the_noise_turning_round(self):
        line = cables(1, 30)[:, ::-1]
        halves = (random_noise(line, (0.6, 0.8), 500, toward=(a, a)) for a in (0, 180))
        first, second = halves
        beams = beamform(first.where(first.time < first.time[1500], second), frequencies=[0.7])
        assert beams.line_azimuth == 0
        slowness = beams.power[0].idxmax("slowness")
        np.testing.assert_allclose(slowness[[0, -1]], [-1 / 500, 1 / 500], rtol=0.03)

    def test_command_line(self, ifdg, tmp_path):
        table = write_records(
            tmp_path / "records", random_noise(POSITIONS[:40], (0.6, 0.8), 625, toward=(90, 90))
        )
        command = "beam", tmp_path / "records", "--stations", table, "--frequencies", 0.7
        printed = ifdg(*command, "--min-velocity", "0.5km/s", "-o", tmp_path / "beams.zarr").out
        assert "625 m/s from azimuth 270 degrees" in printed
        assert xr.open_zarr(tmp_path / "beams.zarr").power.max() > 0.99
        assert "already exists" in ifdg(*command, "-o", tmp_path / "beams.zarr", status=2).err
        assert ".png or .zarr" in ifdg(*command, "-o", tmp_path / "beams.csv", status=2).err
