"""Gathers and spectra at stations, by the local fit and by regridding."""

import json
import signal

import numpy as np
import pytest
import xarray as xr
from scipy.special import hankel2

from ifdg_gpu import DataWarning, Fan, InputError, Stencils, phase_velocity, save_gathers
from ifdg_gpu.execution.passes import Passes
from tests.support import wavefields as waves
from tests.support.field_arrays import (
    at_stations,
    cables,
    plane_wave_spectra,
    scattered,
    station_correlations,
)
from tests.support.wavefields import BAND, relative_error


@pytest.fixture(scope="module")
def survey():
    sources = 9e3 * np.array([(np.sin(n), np.cos(n)) for n in range(5)]) + 2e3
    gathers = station_correlations(scattered(18), sources)
    return gathers.assign_coords(station=[f"N{n}" for n in range(18 * 18)])


@pytest.fixture(scope="module")
def fitted(survey):
    return phase_velocity(survey, frequencies=BAND)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.fold, expected.fold)
    np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=3e-4)


def test_exact_wavefields(survey, fitted):
    assert fitted.phase_velocity.dims == ("frequency", "station")
    np.testing.assert_array_equal(fitted.station, survey.station)
    assert fitted.phase_velocity.notnull().all()
    assert abs(relative_error(fitted)).max() < 3e-3
    assert (fitted.fold == 5).all()


def test_band_and_torus_are_found(survey):
    cube = phase_velocity(survey.isel(source=[0, 2]), df=0.2)
    assert json.loads(cube.settings)["group_velocity"] == pytest.approx(
        waves.group_velocity(0.35), rel=0.05
    )
    assert abs(relative_error(cube)).quantile(0.95) < 3e-3


def test_noise_and_the_error_bars(survey):
    cube = phase_velocity(waves.with_noise(survey, 0.05), frequencies=BAND)
    error = relative_error(cube)
    assert (abs(error.median("station")) < 5e-3).all()
    covered = abs(error) * cube.phase_velocity <= 2 * cube.phase_velocity_std
    assert 0.85 < covered.mean() < 0.995


def test_inside_a_fast_disc():
    axis, centre, k = 50.0 * np.arange(140), np.array([3500.0, 3500.0]), 2 * np.pi / 1800
    sources = centre + 9e3 * np.array([(np.sin(n), np.cos(n)) for n in range(6)])
    fields = np.array(
        [waves.disc_field(axis, axis, at, centre, 2500, k, k / 1.25) for at in sources]
    )
    columns, rows = (
        np.random.default_rng(0).permutation(np.indices((140, 140)).reshape(2, -1).T)[:800].T
    )
    positions = 50.0 * np.column_stack([columns, rows])
    spectra = at_stations(fields[:, rows, columns, None], positions, sources, frequency=[0.5])
    velocity, radius = phase_velocity(spectra).phase_velocity[0], np.hypot(*(positions - centre).T)
    np.testing.assert_allclose(velocity[radius < 1300], 1125, rtol=3e-3)
    assert np.nanmedian(velocity[radius > 3700]) == pytest.approx(900, rel=3e-3)


def test_point_sources_among_the_stations():
    positions = scattered(20)
    sources = positions[[45, 210, 333]]
    offsets = np.hypot(*(positions - sources[:, None]).transpose(2, 0, 1))
    field = hankel2(0, 2 * np.pi * (offsets + 1) / 1500)[..., None]
    velocity = phase_velocity(
        at_stations(field, positions, sources, frequency=[0.6])
    ).phase_velocity
    assert velocity.notnull().mean() > 0.95
    assert abs(velocity / 900 - 1).max() < 5e-3


def test_stations_with_too_few_neighbours():
    spur = [(-600.0 - 100 * n, 900.0) for n in range(30)]
    cube = phase_velocity(
        plane_wave_spectra(np.vstack([cables(5, 20), spur, [9e3, 9e3]]), 0.7, 490)
    )
    assert cube.phase_velocity[0, :100].notnull().all()
    assert cube.phase_velocity[0, 110:].isnull().all()
    assert (cube.fold[0, 110:] == 0).all()
    assert abs(cube.phase_velocity / 490 - 1).max() < 5e-3


def test_order_units_scale_and_memory_do_not_matter(survey, fitted):
    order = np.random.default_rng(0).permutation(survey.sizes["station"])
    moved = {
        name: ((survey[name] + 6e6) / 1e3).assign_attrs(units="km")
        for name in ("x", "y", "source_x", "source_y")
    }
    changed = (
        (np.float32(1e-25) * survey)
        .assign_coords(moved)
        .isel(station=order, source=[4, 2, 0, 1, 3])
    )
    found = phase_velocity(changed.transpose("time", ...), frequencies=BAND, memory="6MB")
    assert_same(found, fitted.isel(station=order))


def test_missing_traces_are_filled_for_their_neighbours(survey, fitted):
    missing = np.random.default_rng(1).random((5, 18 * 18)) < 0.04
    damaged = survey.where(xr.DataArray(~missing, dims=("source", "station")))
    with pytest.warns(DataWarning, match=f"Left out {missing.sum()} trace"):
        cube = phase_velocity(damaged, frequencies=BAND)
    assert (cube.fold <= 5 - missing.sum(axis=0)).all()
    assert cube.fold.mean() > 4
    assert abs(relative_error(cube)).quantile(0.95) < 3e-3


def test_whole_correlations_count_only_as_far_as_the_record_holds_the_wave():
    positions, source = scattered(30), np.array([[300.0, 300.0]])
    cube = phase_velocity(station_correlations(positions, source, max_lag=7.5), frequencies=[0.5])
    assert json.loads(cube.settings)["torus"] is None
    offsets = np.hypot(*(positions - source).T)
    assert cube.phase_velocity[0, offsets < 3e3].notnull().mean() > 0.9
    assert cube.phase_velocity[0, offsets > 7e3].isnull().all()
    assert abs(relative_error(cube)).max() < 0.01


def test_two_sensors_at_each_site():
    cube = phase_velocity(plane_wave_spectra(np.tile(scattered(9), (2, 1)), 0.5, 950))
    assert cube.phase_velocity.notnull().all()
    assert abs(cube.phase_velocity / 950 - 1).max() < 2e-3


def test_interrupted_run_carries_on(survey, fitted, ifdg, tmp_path, monkeypatch):
    save_gathers(survey, store := tmp_path / "gathers.zarr")
    command = "run", store, "-o", tmp_path / "cube.zarr", "--frequencies", "0.35,0.5,0.65"
    add = Passes.add

    def interrupted(passes, sums, stop, save):
        add(passes, sums, 2, save)
        signal.raise_signal(signal.SIGTERM)
        passes.resources.progress(0)

    with monkeypatch.context() as patch:
        patch.setattr(Passes, "add", interrupted)
        ifdg(*command, status=128 + signal.SIGTERM)
    assert "with 40% done" in ifdg(*command).err
    assert_same(xr.open_zarr(tmp_path / "cube.zarr"), fitted)


def test_noise_alone_gives_no_map():
    noise = np.random.default_rng(0).standard_normal((8, 100, 1, 2)) @ [1, 1j]
    with pytest.warns(DataWarning, match="does not resolve 0.5 Hz"):
        cube = phase_velocity(at_stations(noise, scattered(10), frequency=[0.5]))
    assert cube.phase_velocity.isnull().all()


def test_regridding(survey):
    cube = phase_velocity(survey, frequencies=BAND, regrid=120)
    assert cube.phase_velocity.dims == ("frequency", "y", "x")
    np.testing.assert_allclose(cube.x.diff("x"), 120)
    assert cube.phase_velocity.notnull().mean() > 0.3
    assert abs(relative_error(cube)).quantile(0.95) < 5e-3


def test_command_line_on_a_cluster(survey, fitted, ifdg, client, tmp_path):
    save_gathers(survey, store := tmp_path / "gathers.zarr")
    address, output = client.scheduler.address, tmp_path / "cube.zarr"
    ifdg(
        "run",
        store,
        "-o",
        output,
        "--frequencies",
        "0.35,0.5,0.65",
        "--scheduler",
        address,
        "--backend",
        "cpu",
    )
    stored = xr.open_zarr(output)
    assert_same(stored, fitted)
    assert {"x", "y", "station"} <= set(stored.coords)
    assert "324 stations" in ifdg("info", output).out
    ifdg("plot", output, "-o", tmp_path / "figures", "--frequencies", "0.5")
    assert len(list((tmp_path / "figures").glob("*.png"))) == 6
    assert "0 dead, 0 noisy, 0 reversed" in (tmp_path / "figures/report.html").read_text()


@pytest.mark.parametrize(
    ("positions", "settings", "message"),
    [
        (cables(1, 30), {}, "lie on one line"),
        (np.zeros((30, 2)), {}, r"at 1 place\(s\)"),
        (cables(3, 9), {"radius": -1}, "length above 0"),
        (cables(3, 9), {"regrid": 0.1}, "wider spacing"),
        (cables(3, 9), {"regrid": True, "radius": 300}, "no radius"),
        (cables(3, 9), {"fan": Fan(300, 600)}, "Add regrid"),
        (cables(3, 9), {"stencils": Stencils()}, "belong to the paper preset"),
    ],
)
def test_mistakes(positions, settings, message):
    with pytest.raises(InputError, match=message):
        phase_velocity(plane_wave_spectra(positions, 0.7, 490), **settings)


def test_local_fit_on_a_small_grid(gathers):
    corner = gathers.isel(y=slice(9), x=slice(10))
    with pytest.raises(InputError, match="radius 'auto'"):
        phase_velocity(corner, frequencies=BAND, method="spectral")
    cube = phase_velocity(corner, frequencies=[0.5], radius="auto")
    assert cube.phase_velocity.dims == ("frequency", "y", "x")
    assert cube.phase_velocity.notnull().all()
    assert abs(relative_error(cube)).quantile(0.95) < 0.01
