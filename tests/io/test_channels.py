"""A channel's direction, gain, response and position, in each epoch.

The ground moves by (east, north, down) = (1, 2, 3), for 20 s at 50 Hz.
"""

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.core.inventory import Station
from obspy.io.sac import SACTrace

from ifdg_gpu import DataWarning, InputError, noise_phase_velocity, open_records
from tests.support.format_files import START
from tests.support.inventories import (
    channel,
    epoch,
    geophone,
    geophone_response,
    inventory,
    sensitivity,
)

GROUND = {"X": 1, "Y": 2, "Z": 3}
AT_45, AT_45_001 = 4_982_950.4, 4_983_061.5  # the northings in EPSG:32632


def seen(azimuth, dip):
    a, d = np.radians([azimuth, dip])
    return np.sin(a) * np.cos(d) + 2 * np.cos(a) * np.cos(d) + 3 * np.sin(d)


def trace(name, *values, start=0, rate=50, seconds=20):
    """`name` is STA.CHA or STA.LOC.CHA. Several values share the time equally."""
    station, *location, code = name.split(".")
    samples = np.repeat(np.float32(values).ravel(), max(seconds * rate // np.size(values), 1))
    header = {"network": "XX", "station": station, "location": "".join(location), "channel": code}
    return obspy.Trace(samples, header | {"sampling_rate": rate, "starttime": START + start})


@pytest.fixture
def read(tmp_path):
    def read(traces, stations, **options):
        for n, own in enumerate(traces):
            own.write(str(tmp_path / f"{n}.mseed"), "MSEED")
        if isinstance(stations, dict | list):
            inventory(stations).write(str(tmp_path / "stations.xml"), "STATIONXML")
            stations = tmp_path / "stations.xml"
        return open_records(tmp_path, stations=stations, **options)

    return read


def assert_ground(records, expected=GROUND):
    assert np.atleast_1d(records.component).tolist() == list(expected)
    values = records.amplitude.values.reshape(-1, len(expected), records.sizes["time"])
    np.testing.assert_allclose(
        values, np.array([*expected.values()])[:, None] + 0 * values, atol=1e-5
    )
    assert np.isfinite(values).all()


def table(**columns):
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "directions",
    [
        {"DP1": (0, -90), "DP2": (90, 0), "DP3": (180, 0)},
        {"HH1": (0, -90), "HH2": (0, 0), "HH3": (90, 0)},
        {"HHU": (0, -35.26), "HHV": (120, -35.26), "HHW": (240, -35.26)},
        {"HHZ": (0, -70), "HH1": (0, 20), "HH2": (90, 0)},
        {"HHZ": (10, 0), "HHN": (0, 90), "HHE": (75, 0)},
    ],
)
def test_directions_decide_and_not_letters(read, directions):
    traces = [trace(f"A.{code}", seen(*own)) for code, own in directions.items()]
    assert_ground(read(traces, {"A": [channel(code, *own) for code, own in directions.items()]}))


def test_lone_vertical_named_1(read):
    assert_ground(read([trace("A.DP1", -3)], {"A": [channel("DP1", 0, -90)]}), {"Z": 3})


def test_directions_that_were_never_filled_in(read):
    traces = [trace("A.HHZ", -3), trace("A.HHN", 2), trace("A.HHE", 1)]
    with pytest.warns(DataWarning, match="letters are used"):
        assert_ground(read(traces, {"A": [channel(f"HH{c}", 0, 0) for c in "ZNE"]}))


def test_horizontals_that_point_alike_are_refused(read):
    with pytest.raises(InputError, match=r"XX.A..HH1 \(10.0, 0.0\)"):
        read(
            [trace("A.HH1", 1), trace("A.HH2", 1)],
            {"A": [channel(c, 10, 0) for c in ("HH1", "HH2")]},
        )


def test_station_with_unknown_directions_is_named(read):
    traces = [trace("A.HHZ", -3), *(trace(f"B.HH{c}", 1) for c in "UVW")]
    with pytest.warns(DataWarning, match="XX.B..HHU"):
        assert_ground(read(traces, table(station=["A", "B"], x=[0, 9], y=0)), {"Z": 3})


def test_hydrophones_dip_is_its_polarity(read):
    dips = {"A": -90, "B": 90, "C": 0, "D": None}
    traces = [trace(f"{name}.HDH", -5 if dip == 90 else 5) for name, dip in dips.items()]
    assert_ground(read(traces, {n: [channel("HDH", 0, dip)] for n, dip in dips.items()}), {"P": 5})


@pytest.mark.parametrize(
    "directions",
    [
        {"HHZ": (0, 0), "HHN": (30, 90), "HHE": (120, 90)},
        {"HHZ": (0, 0), "HH1": (30, 90), "HH2": (120, 90)},
        {"DP1": (0, 0), "DP2": (0, 90), "DP3": (90, 90)},
    ],
)
def test_sac_headers_give_directions(tmp_path, directions):
    for code, (azimuth, tilt) in directions.items():
        sac = SACTrace.from_obspy_trace(trace(f"A.{code}", seen(azimuth, tilt - 90)))
        sac.cmpaz, sac.cmpinc, sac.stla, sac.stlo = azimuth, tilt, 45, 9
        sac.write(str(tmp_path / code))
    assert_ground(open_records(tmp_path))
    assert_ground(open_records(obspy.read(tmp_path / "*")))


def test_each_sample_takes_its_own_epoch(read):
    before = {"HH1": (0, 0), "HH2": (90, 0), "HHZ": (0, -90)}
    after = {"HH1": (90, 0), "HH2": (180, 0), "HHZ": (0, 90)}
    channels = [channel(c, *before[c], end=10) for c in before]
    channels += [channel(c, *after[c], start=10) for c in after]
    traces = [trace(f"A.{c}", seen(*before[c]), seen(*after[c])) for c in before]
    assert_ground(read(traces, {"A": channels}))


def test_record_outside_every_epoch(read):
    with pytest.warns(DataWarning, match="no epoch covers all of XX.A..HHZ"):
        assert_ground(
            read([trace("A.HHZ", 3)], {"A": [channel("HHZ", 0, 90, end=-1000)]}), {"Z": 3}
        )


def test_station_that_moved_is_two(read, caplog):
    places = [
        Station("A", 45, 9, 0, **epoch(None, 10)),
        Station("A", 45.001, 9, 0, **epoch(10, None)),
    ]
    records = read([trace("A.HHZ", -3)], [("A", place) for place in places])
    np.testing.assert_allclose(records.y, [AT_45, AT_45_001], atol=0.1)
    np.testing.assert_array_equal(records.amplitude, np.repeat([[3, np.nan], [np.nan, 3]], 500, 1))
    assert "2026-01-01T00:00:10" in caplog.text


def test_channels_own_position_counts(read):
    station = Station("A", 45, 9, 0, [channel("HHZ", 0, -90, latitude=45.001)])
    assert float(read([trace("A.HHZ", -3)], {"A": station}).y[0]) == pytest.approx(
        AT_45_001, abs=0.1
    )


def test_gains_and_polarities_are_made_equal(read):
    gains = {"A": 1000, "B": -1000, "C": 4000}
    stations = {n: [channel("HHZ", 0, -90, response=sensitivity(g))] for n, g in gains.items()}
    stations["D"] = [
        channel("HHZ", 0, -90, end=10, response=sensitivity(1000)),
        channel("HHZ", 0, -90, start=10, response=sensitivity(4e-6, "nm/s")),
    ]
    traces = [
        *(trace(f"{n}.HHZ", -3 * g) for n, g in gains.items()),
        trace("D.HHZ", -3000, -12_000),
    ]
    records = read(traces, stations)
    assert_ground(records.assign(amplitude=records.amplitude / 1000), {"Z": 3})
    assert read(traces, stations, equalise=False).amplitude[:, -1].values.tolist() == [
        3000,
        -3000,
        12_000,
        12_000,
    ]


def test_two_kinds_of_geophone(caplog):
    rng = np.random.default_rng(1)
    x, y = 20.0 * np.indices((8, 8)).reshape(2, -1)
    hertz, azimuths = np.fft.rfftfreq(6000, 1 / 25), rng.uniform(0, 2 * np.pi, 24)
    waves = (rng.normal(size=(24, len(hertz), 2)) @ [1, 1j]) * ((hertz > 2) & (hertz < 5))
    delays = (np.outer(x, np.sin(azimuths)) + np.outer(y, np.cos(azimuths))) / 400
    traces, stations = [], {}
    for n, corner in enumerate(rng.permutation([1, 4.5] * 32)):
        spectrum = (waves * np.exp(-2j * np.pi * np.outer(delays[n], hertz))).sum(axis=0)
        samples = np.fft.irfft(spectrum * geophone_response(corner, hertz))
        traces.append(trace(f"S{n}.HHZ", samples, rate=25, seconds=240))
        # On the zone's meridian the map is smaller than the ground by 0.04 %.
        place = {"latitude": 45 + y[n] / 111_132, "longitude": 9 + x[n] / 78_847}
        stations[f"S{n}"] = [channel("HHZ", 0, -90, **place, response=geophone(corner))]
    records = open_records(obspy.Stream(traces), stations=inventory(stations))
    assert "responses differ" in caplog.text
    found = noise_phase_velocity(records, frequencies=[3], repair=False).phase_velocity
    np.testing.assert_allclose(found, 400, rtol=0.01)


@pytest.mark.parametrize("other", ["geophone", "accelerometer", "long period"])
def test_filtered_channel_matches_across_gaps_and_pieces(other):
    hertz = np.fft.rfftfreq(40_000, 1 / 50)
    ground = (np.random.default_rng(0).normal(size=(len(hertz), 2)) @ [1, 1j]) * (hertz < 19)
    first, second = (1 / 120, 1 / 30) if other == "long period" else (1, 4.5)
    responses = [geophone(first, 7.0), geophone(second, 1.0)]
    spectra = [7 * geophone_response(first, hertz), geophone_response(second, hertz)]
    if other == "accelerometer":
        responses[0] = geophone(first, 7.0)
        responses[0].instrument_sensitivity.input_units = "M/S**2"
        spectra[0] *= 2j * np.pi * hertz
    traces = [
        trace(f"{n}.HHZ", np.fft.irfft(ground * s), seconds=800)
        for n, s in zip("AB", spectra, strict=True)
    ]
    stations = {
        n: [channel("HHZ", 0, -90, response=r)] for n, r in zip("AB", responses, strict=True)
    }
    stream = obspy.Stream(traces).cutout(START + 700, START + 702)
    amplitude = open_records(stream, stations=inventory(stations)).amplitude
    found = np.hstack([amplitude[:, low : low + 7000] for low in range(0, 40_000, 7000)])
    assert np.isnan(found).sum(axis=1).tolist() == [99, 99]
    inside = found[:, 8000:27_000]
    assert np.std(inside[0] - inside[1]) < 3e-3 * np.std(inside[1])


def test_response_that_is_not_given_is_named(read):
    responses = {"A": geophone(1), "B": geophone(4.5), "C": sensitivity(1000)}
    with pytest.warns(DataWarning, match="Responses differ, and those of XX.C..HHZ"):
        read(
            [trace(f"{n}.HHZ", 1) for n in responses],
            {n: [channel("HHZ", 0, -90, response=r)] for n, r in responses.items()},
        )


@pytest.mark.parametrize(
    "given", ["meta", "meta/*.xml", "list", "Inventory", "DataFrame", "indexed"]
)
def test_ways_to_give_stations(read, tmp_path, given):
    stations = {"A": [channel("HHZ", 0, -90)], "B": [channel("HHZ", 0, -90, latitude=45.001)]}
    (tmp_path / "meta").mkdir()
    for name, own in stations.items():
        inventory({name: own}).write(str(tmp_path / f"meta/{name}.xml"), "STATIONXML")
    frame = table(Station=["A", "B"], Latitude=[45, 45.001], Longitude=9.0)
    ways = {
        "list": tuple(tmp_path.glob("meta/*")),
        "Inventory": inventory(stations),
        "DataFrame": frame,
    }
    ways["indexed"] = frame.set_index("Station").rename_axis(None)
    records = read([trace("A.HHZ", -3), trace("B.HHZ", -3)], ways.get(given, tmp_path / given))
    np.testing.assert_allclose(records.y, [AT_45, AT_45_001], atol=0.1)


@pytest.mark.parametrize("kind", ["StationXML", "table"])
def test_location_codes_as_elements_of_an_array(read, kind):
    stations = {"A": [channel(f"0{n + 1}.HHZ", 0, -90, latitude=45 + n / 1000) for n in range(3)]}
    if kind == "table":
        stations = table(network="XX", station="A", location=[1, 2, 3], x=0, y=[0, 111.1, 222.2])
    records = read([trace(f"A.0{n}.HHZ", -n) for n in (1, 2, 3)], stations)
    assert records.station.values.tolist() == ["XX.A.01", "XX.A.02", "XX.A.03"]
    np.testing.assert_allclose(np.diff(records.y), 111.1, atol=0.1)
    assert records.amplitude[:, 0].values.tolist() == [1, 2, 3]


def test_two_sensors_are_not_combined(read):
    directions = {"00.HHZ": (0, -90), "00.HH1": (0, 0), "10.HH2": (130, 0)}
    traces = [trace(f"A.{code}", seen(*own)) for code, own in directions.items()]
    with pytest.warns(DataWarning, match="XX.A.10.HH2"):
        records = read(traces, {"A": [channel(code, *own) for code, own in directions.items()]})
    np.testing.assert_allclose(
        records.amplitude.sel(component=list("XYZ"))[0, :, 0], [np.nan, 2, 3]
    )


def test_location_that_is_renamed_on_the_way(read):
    traces = [trace("A.HHZ", -3, seconds=10), trace("A.00.HHZ", -3, start=10, seconds=10)]
    assert_ground(
        read([*traces, trace("B.HHZ", -3)], table(station=["A", "B"], x=[0, 50], y=0)), {"Z": 3}
    )


def test_dashes_are_no_location(tmp_path):
    trace("A.--.HHZ", 3).write(str(tmp_path / "a.sac"), "SAC")
    assert_ground(
        open_records(tmp_path, stations=inventory({"A": [channel("HHZ", 0, 90)]})), {"Z": 3}
    )


def test_barometer_is_used_only_if_asked_for(read):
    traces = [trace("A.HHZ", -3, rate=100), trace("B.HHZ", -3, rate=100), trace("A.LDO", 5, rate=1)]
    stations = table(station=["A", "B"], x=[0, 50], y=0)
    assert read(traces, stations).amplitude.shape == (2, 2000)
    with pytest.warns(DataWarning, match="to the 1 Hz of XX.A..LDO"):
        assert read(traces, stations, channels="HHZ,LDO").time.diff("time")[0] == np.timedelta64(
            1, "s"
        )


def test_all_stations_with_no_position_are_named(read, ifdg, tmp_path):
    noise = np.random.default_rng(0).normal(size=1000)
    (tmp_path / "t.csv").write_text("station,x,y\nA,0,0\nB,9,0\n")
    with pytest.raises(InputError, match=r"XX\.C, XX\.D.*--skip-missing"):
        read([trace(f"{name}.HHZ", noise) for name in "ABCD"], tmp_path / "t.csv")
    words = (
        "--window 4 --max-lag 1 --skip-missing --stations",
        tmp_path / "t.csv",
        "-o",
        tmp_path / "g.zarr",
    )
    assert "left out: XX.C, XX.D" in ifdg("correlate", tmp_path, *words[0].split(), *words[1:]).err
