"""Reflectivity from air-gun shots, against reflectors that ray theory has put in the records."""

import json

import numpy as np
import pytest
import segyio
import xarray as xr
from numpy.testing import assert_allclose

from ifdg_gpu import DataWarning, InputError, reflectivity_image
from ifdg_gpu.simulation import air_gun
from ifdg_gpu.simulation.air_gun import COEFFICIENTS, MODEL, SENSORS, SHOTS, TIMES
from tests.support import air_gun_surveys as paper
from tests.support.format_files import miniseed, station_table
from tests.support.gpu.inputs import resident

both_methods = pytest.mark.parametrize("method", ["updown", "interferometry"])


@pytest.fixture(scope="module")
def survey():
    gathers = air_gun.shots()
    gathers.amplitude.values.flags.writeable = False
    return gathers


@pytest.fixture(scope="module")
def small(survey):
    return survey.isel(station=slice(0, 8, 2), source=slice(55, 170))


def image(data, **choices):
    return reflectivity_image(data, **MODEL | choices)


def scaled(data, *gains):
    return data.assign(amplitude=data.amplitude * xr.DataArray(list(gains), dims="component"))


def assert_reflectors(section, quiet=0.5):
    """In each column over the sensors; between them nothing has `quiet` of the faintest's size."""
    inner = section.sel(x=slice(section.sensor_x.min(), section.sensor_x.max()))
    inner = inner.isel(x=inner.fold.any("time"))
    times, values = paper.picks(inner)
    assert np.abs(times - TIMES).max() <= 0.008
    assert (values * COEFFICIENTS > 0).all()
    between = inner.reflectivity.sel(time=np.abs(inner.time.values[:, None] - TIMES).min(1) > 0.05)
    assert abs(between.mean("x")).max() < quiet * np.abs(values).mean(axis=0).min()


@pytest.mark.parametrize(
    ("choices", "spacing", "fold"),
    [({"method": "updown"}, 5, 9), ({}, 12.5, 10), ({"component": "z"}, 12.5, 10)],
)
def test_the_papers_survey(survey, choices, spacing, fold):
    section = image(survey, **choices)
    assert section.reflectivity.dims == section.fold.dims == ("x", "time")
    assert_reflectors(section, quiet=0.2)  # so the bubbles are gone
    assert_allclose(np.diff(section.x), spacing)
    assert section.fold.max() == fold
    assert (section.reflectivity.isnull() == (section.fold == 0)).all()
    assert_allclose(section.depth.sel(time=TIMES), 900 + np.cumsum(air_gun.THICKNESS))

    # At normal incidence, a reflection has spread over its path and the direct wave over its own.
    paths = 900 + 2 * np.cumsum(air_gun.THICKNESS * air_gun.VP[:-1]) / 1500
    values = paper.picks(section.sel(x=[125]))[1][0]
    assert_allclose(values[:2], (COEFFICIENTS * 900 / paths)[:2], rtol=0.15)
    # The phase is right if the pulse is symmetric.
    pulse = section.reflectivity.sel(x=125, time=slice(0.529, 0.571)).values
    assert np.abs(pulse - pulse[::-1]).max() < 0.25 * pulse.max()


@both_methods
def test_a_wrong_gain_and_a_distant_survey(survey, method):
    section = image(paper.with_distant_survey(scaled(survey, 1, 3)), method=method)
    assert_reflectors(section)
    seabed = air_gun.IMPEDANCE * (1 + air_gun.SEABED) / (1 - air_gun.SEABED)
    assert_allclose(section.calibration, seabed / 3, rtol=0.1)


@both_methods
def test_a_reflector_ends_where_it_does(method):
    strength = image(air_gun.shots(ends=100), method=method).reflectivity.sel(time=0.2)
    assert (strength.sel(x=slice(25, 75)) < -0.07).all()
    assert (abs(strength.sel(x=slice(135, 225))) < 0.03).all()


@both_methods
def test_geophones_response_units_and_place_change_nothing(small, method):
    """A reversed 14 Hz geophone, in tiny units, on a line from the north-east in UTM."""
    s = 1j * np.fft.rfftfreq(1200, air_gun.INTERVAL) / 14
    other = scaled(small, 1e-20, -1e-20)
    spectra = np.fft.rfft(other.amplitude[:, 1], 1200) * s**2 / (1 + 1.4 * s + s**2)
    other.amplitude[:, 1] = np.fft.irfft(spectra)[..., :600]
    for prefix in ("", "source_"):
        along = small[f"{prefix}x"].variable
        other.coords.update({f"{prefix}x": 5e5 + 0.6 * along, f"{prefix}y": 3e6 + 0.8 * along})
    other = other.isel(source=slice(None, None, -1), component=[1, 0]).transpose("time", ...)
    expected, found = image(small, method=method), image(other, method=method)
    difference = found.reflectivity.values - expected.reflectivity.values
    assert np.nanmax(np.abs(difference)) < 0.02
    assert_allclose(found.easting, 5e5 + 0.6 * expected.x, atol=1e-3, rtol=0)


@both_methods
def test_spikes_bursts_swell_and_uneven_shots(method):
    rng = np.random.default_rng(3)
    places = (SHOTS + rng.normal(0, 6, SHOTS.size))[rng.random(SHOTS.size) > 0.1]
    gathers = air_gun.shots(SENSORS[::2], places, across=15.0)
    traces, peaks = gathers.amplitude.values, paper.peak_of(gathers).values
    for shot in traces:
        shot[:] = rng.uniform(0.7, 1.3) * np.roll(shot, rng.integers(8), axis=-1)
        component, sensor, start = rng.integers(2), rng.integers(6), rng.integers(540)
        shot[component, sensor, start] += rng.choice([3, 1e4]) * peaks[component]
        shot[1, rng.integers(6), start : start + 60] += 5 * peaks[1] * rng.normal(size=60)
    traces += (
        20 * peaks[:, None, None] * np.sin(2.5 * gathers.time.values + places[:, None, None, None])
    )
    traces[100, 0, 2, 300] = np.nan
    assert_reflectors(section := image(gathers, method=method))
    assert min(json.loads(section.attrs["edits"]).values()) > 20


@both_methods
def test_outlying_sensors_and_repeated_passes(method):
    passes = np.concatenate([SHOTS[50:170:2] + shift for shift in (0, 1, 3)])
    section = image(air_gun.shots(np.array([-500.0, 0, 50, 100, 150, 650]), passes), method=method)
    assert np.diff(section.x).max() <= 25
    assert_reflectors(section.sel(x=slice(40, 110)))


def test_what_the_geometry_cannot_image_is_muted():
    """With the water's speed below the seabed too, the paper's equations 6 and 7 are exact."""
    gathers = air_gun.shots(np.array([0.0, 200]), SHOTS[1::4])
    section = image(gathers, thickness=[], vp=[1500], max_offset=1200, max_time=1.1)
    (column,) = (section.isel(x=n) for n in range(section.x.size))
    below = column.depth - 900
    assert column.min_depth - 900 == pytest.approx(200 * 900 / (2 * 800), abs=5)
    assert column.reflectivity.sel(time=0.1).isnull()
    assert "above 0.15 s (112 m below the seabed)" in section.attrs["muted"]
    assert_allclose(
        column.depth_resolution, (2 * below**2 * 100 / (200 * 900)).where(column.fold), 1e-5
    )
    close = image(air_gun.shots(np.array([0.0, 50]), SHOTS[1::4]), thickness=[], vp=[1500])
    assert close.max_depth.item() - 900 == pytest.approx(50 * 900 / 100, abs=5)


@pytest.mark.parametrize("component", "PZ")
def test_sliding_windows_need_no_shot_times(survey, component):
    records = paper.as_records(survey.isel(station=slice(6), source=slice(50, 170)), pause=(4, 6))
    records = paper.with_noise(scaled(records, 1, 3), 0.003)
    records.amplitude[2, 0] *= -5
    records.amplitude[4, 1, 50_000:50_400] = np.nan
    records.amplitude[1, 0, 61_000] = 1e4
    section = image(records, component=component, window=6)
    assert_reflectors(section)
    assert json.loads(section.attrs["edits"])["rejected"] >= 6


def test_sliding_windows_warn_of_a_louder_survey(small):
    records = paper.as_records(paper.with_distant_survey(small, 0.8), pause=(3, 4))
    with pytest.warns(DataWarning, match="from one direction"):
        image(records, window=4)


def test_on_a_gpu(small, cupy):
    records = paper.as_records(small, pause=(3, 4))
    for data, choices in ((small, {"method": "updown"}), (small, {}), (records, {"window": 4})):
        on_cpu = image(data, backend="cpu", **choices)
        on_gpu = image(resident(cupy, data), backend="cuda", **choices)
        assert on_gpu.attrs["backend"] == "cuda"
        assert_allclose(on_gpu.reflectivity, on_cpu.reflectivity, atol=1e-3)


def without_a_geophone(gathers):
    noise = np.random.default_rng(0).normal(size=gathers.amplitude[:, 1, 1].shape)
    (gathers := gathers.copy(deep=True)).amplitude[:, 1, 1] = noise
    return gathers


@pytest.mark.parametrize(
    ("change", "choices", "message"),
    [
        (without_a_geophone, {}, "1 of 4 sensors are left out.* at 50 m"),
        (
            lambda g: g.assign_coords(source_y=400.0 * (g.source_x < -900)),
            {},
            "14 of 115 shots are off",
        ),
        (lambda g: g.assign_coords(time=g.time + 0.4), {}, r"0\.4\d* s too late"),
        (
            lambda g: g,
            {"thickness": [900, *air_gun.THICKNESS], "vp": [1500, *air_gun.VP]},
            "matches the water",
        ),
    ],
)
def test_warnings(small, change, choices, message):
    with pytest.warns(DataWarning, match=message):
        assert_reflectors(image(change(small), **choices))


@pytest.mark.parametrize(
    ("change", "choices", "message"),
    [
        (lambda g: g.sel(component="P"), {}, "lack the component Z"),
        (lambda g: g.sel(component=["Z"]), {"method": "updown"}, "lack the component P"),
        (lambda g: g.assign_coords(source_y=g.source_y + 150), {}, "off the line .* up to 150 m"),
        (lambda g: g.assign_coords(source_y=g.source_x, source_x=g.source_y), {}, "off the line"),
        (lambda g: g.assign_coords(y=("station", [0, 200, 200, 0])), {}, "not on one line"),
        (lambda g: g.drop_vars(["source_x", "source_y"]), {}, "shots' positions"),
        (lambda g: g.isel(source=slice(5)), {}, "5 shot positions"),
        (lambda g: g.isel(station=[0]), {}, "two places or more"),
        (lambda g: g.isel(time=slice(125)), {}, "go on after the direct arrival"),
        (lambda g: scaled(g, 0, 1), {}, "all zero"),
        (lambda g: scaled(g, 1, 0), {}, "No sensor shows"),
        (lambda g: paper.with_noise(g, 100), {}, "No sensor shows"),
        (lambda g: g, {"water_depth": 0.9}, "water depth"),
        (lambda g: g, {"vp": air_gun.VP / 1e3}, "in m/s"),
        (lambda g: g, {"thickness": [85]}, "1 values of thickness and 4 of vp"),
        (lambda g: g, {"thickness": [85, -65, 320]}, "thickness must"),
        (lambda g: g, {"method": "both"}, "choose interferometry or updown"),
        (lambda g: g, {"fmin": 70}, "too narrow"),
        (lambda g: g, {"spacing": 1e-6}, "limit is"),
        (lambda g: g, {"window": 15}, "these are gathers"),
        (paper.as_records, {"method": "updown"}, "needs the shots' times"),
    ],
)
def test_mistakes(small, change, choices, message):
    with pytest.raises(InputError, match=message):
        image(change(small), **choices)


def test_command_from_segy(small, ifdg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paper.write_receiver_gathers(small, tmp_path / "obs")
    rows = (
        f"{h / 1e3};{v / 1e3}\n".replace(".", ",")
        for h, v in zip([*air_gun.THICKNESS, 0], air_gun.VP, strict=True)
    )
    (tmp_path / "layers.csv").write_text("Thickness (km);Vp (km/s)\n" + "".join(rows))
    common = "reflect", "obs", "--water-depth", "0.9km", "--layers", "layers.csv"
    assert "4 of 4 used" in ifdg(*common, "-o", "a.zarr").out
    stored = xr.open_zarr("a.zarr").load()
    assert_allclose(stored.reflectivity, image(small).reflectivity, atol=1e-4)
    assert "below the seabed" in ifdg("info", "a.zarr").out
    assert "--overwrite" in ifdg(*common, "-o", "a.zarr", status=2).err
    assert "--layers" in ifdg(*common, "-o", "b.nc", "--vp", "1600", status=2).err
    ifdg("export", "a.zarr", "-o", "a.sgy")
    with segyio.open("a.sgy", ignore_geometry=True) as file:
        assert_allclose(file.samples, 1e3 * stored.time)
        assert_allclose(file.trace.raw[:], stored.reflectivity)


def test_command_from_miniseed(small, ifdg, tmp_path):
    """There a vertical channel is positive up."""
    counts = scaled(paper.as_records(small, pause=(3, 4)), 1e7, -1e13).amplitude.values.astype("i4")
    traces = (
        (f"S{n}", channel, counts[n, c], 200, 0)
        for n in range(4)
        for c, channel in enumerate(("HDH", "HHZ"))
    )
    stations = station_table(tmp_path, {f"S{n}": (0, x) for n, x in enumerate(small.x.values)})
    ifdg(
        "reflect", miniseed(tmp_path / "all.mseed", *traces), "--stations", stations,
        "--window", "4s",
        "--water-depth", 900, "--thickness", "77.5,80,306.25", "--vp", "1550,1600,1750,2000",
        "-o", tmp_path / "section.nc",
    )  # fmt: skip
    section = xr.load_dataset(tmp_path / "section.nc")
    assert_reflectors(section)
    assert (section.calibration > 0).all()
