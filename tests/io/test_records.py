"""Reading continuous records."""

import sys
import warnings

import numpy as np
import pytest
from obspy.core.inventory import Channel, Inventory, Network, Station

from ifdg_gpu import DataWarning, InputError, open_records
from ifdg_gpu.io.formats import miniseed as miniseed_module
from ifdg_gpu.io.records import opening as records_module
from tests.support.format_files import miniseed, station_table, write_segy

POSITIONS = {"A": (0, 0), "B": (100, 0), "C": (0, 70)}


def signal(time):
    return np.sin(2 * np.pi * 1.3 * time) + 0.5 * np.cos(2 * np.pi * 3.1 * time + 1)


def sampled(station, rate, delay, seconds=60, channel="HHE", field=signal):
    times = delay + np.arange(round(seconds * rate)) / rate
    return station, channel, field(times).astype(np.float32), rate, delay


@pytest.fixture
def read(tmp_path):
    def read(*traces, stations=None, **options):
        files = [miniseed(tmp_path / f"{n}.mseed", trace) for n, trace in enumerate(traces)]
        return open_records(
            files, stations=stations or station_table(tmp_path, POSITIONS), **options
        )

    return read


def seconds(records):
    return ((records.time - np.datetime64("2026-01-01")) / np.timedelta64(1, "s")).values


@pytest.mark.parametrize(
    ("rate", "delay"), [(20, 0.02), (20, -0.0137), (19.998, 0), (50, 0.004), (100, 0), (31.25, 1)]
)
def test_other_rates_and_offsets_land_on_one_axis(read, rate, delay):
    records = read(sampled("A", 20, 0), sampled("B", 20, 0), sampled("C", rate, delay))
    np.testing.assert_allclose(np.diff(seconds(records)), 0.05)
    inside = records.isel(time=slice(60, 1100))
    np.testing.assert_array_equal(inside.amplitude[0], signal(seconds(inside)).astype(np.float32))
    np.testing.assert_allclose(inside.amplitude[2], signal(seconds(inside)), atol=3e-3)


def test_lowering_a_rate_keeps_aliases_out(read):
    fast = sampled("B", 100, 0, field=lambda time: signal(time) + np.sin(2 * np.pi * 17 * time))
    records = read(sampled("A", 20, 0), fast).isel(time=slice(40, -40))
    np.testing.assert_allclose(records.amplitude[1], signal(seconds(records)), atol=1e-3)


def test_gaps_overlaps_and_seams(read, monkeypatch):
    monkeypatch.setattr(miniseed_module, "_PIECE_BYTES", 4096)
    parts = [sampled("B", 20, start + 0.02, 100) for start in (0, 100, 198, 308)]
    records = read(*(sampled("A", 20, start, 70) for start in range(0, 420, 70)), *parts)
    time, found = seconds(records), records.amplitude.sel(station="XX.B").values
    gap = (time < 0.02) | ((time > 297.97) & (time < 308.02)) | (time > 407.97)
    np.testing.assert_array_equal(np.isnan(found), gap)
    np.testing.assert_allclose(found[~gap], signal(time[~gap]), atol=0.05)
    np.testing.assert_allclose(found[40:3960], signal(time[40:3960]), atol=3e-4)
    pieces = [records.amplitude[1, low : low + 777].values for low in range(0, len(time), 777)]
    np.testing.assert_allclose(np.concatenate(pieces), found, atol=1e-6)


def test_long_time_axis_is_not_held_in_memory(read, monkeypatch):
    monkeypatch.setattr(records_module, "_MOST_INDEXED_SAMPLES", 1000)
    records = read(sampled("A", 100, 0), sampled("A", 100, 300 * 86_400))
    assert records.sizes["time"] == 300 * 8_640_000 + 6000
    assert not records.time.variable._in_memory
    last = records.isel(time=slice(-5, None))
    np.testing.assert_allclose(last.amplitude[0], signal(seconds(last)), atol=1e-6)


def test_clock_that_is_decades_out(read):
    with pytest.raises(InputError, match=r"from 1996-\S+ in \S+1\.mseed"):
        read(sampled("A", 20, 0), sampled("B", 20, -30 * 365 * 86_400))


def test_choice_among_channels(read):
    traces = [sampled("A", rate, 0, channel=code) for code, rate in (("BHZ", 20), ("HHZ", 100))]
    traces += [sampled("A", 1, 0, channel="VMZ"), sampled("A", 20, 0, channel="BDH")]
    with pytest.warns(DataWarning, match="HHZ are not used"):
        assert read(*traces, sampled("B", 20, 0, channel="BHZ")).component.values.tolist() == [
            "P",
            "Z",
        ]
    records = read(*traces, channels="hh?")
    np.testing.assert_array_equal(records.amplitude[0], -traces[1][2])


def test_stationxml_places_and_turns_the_sensors(read, tmp_path):
    def station(name, longitude):
        place = {"latitude": 28, "longitude": longitude, "elevation": 0}
        directions = {"HH1": (30, 0), "HH2": (120, 0), "HHZ": (0, 90)}
        channels = [
            Channel(c, "", depth=0, azimuth=a, dip=d, **place) for c, (a, d) in directions.items()
        ]
        return Station(name, channels=channels, **place)

    inventory = Inventory([Network("XX", [station("A", -90), station("B", -89.99)])])
    inventory.write(str(tmp_path / "inventory"), "STATIONXML")
    shares = {"HH1": np.sin(np.radians(30)), "HH2": np.sin(np.radians(120)), "HHZ": 2}
    eastward = [
        sampled(name, 20, 0, channel=code, field=lambda time, share=share: share * signal(time))
        for name in "AB"
        for code, share in shares.items()
    ]
    records = read(*eastward, stations=tmp_path / "inventory")
    assert records.component.values.tolist() == ["X", "Y", "Z"]
    expected = np.outer([1, 0, 2], signal(seconds(records)))
    np.testing.assert_allclose(records.amplitude[1], expected, atol=1e-6)
    assert float(np.hypot(np.diff(records.x), np.diff(records.y))[0]) == pytest.approx(984, abs=1.5)


def test_segy_records(tmp_path):
    headers = [
        {"gx": x, "gy": 7, "year": 2026, "day": 32, "minute": minute, "trid": 12}
        for x in (100, 250)
        for minute in (0, 1, 3)
    ]
    traces = np.arange(6 * 1500.0).reshape(6, -1)
    records = open_records(write_segy(tmp_path / "nodes.sgy", traces, headers, 40_000))
    assert (records.x.values.tolist(), records.time[0]) == ([100, 250], np.datetime64("2026-02-01"))
    expected = np.insert(traces.reshape(2, 3, -1), 2, np.nan, axis=1).reshape(2, -1)
    np.testing.assert_array_equal(records.amplitude, expected)


@pytest.mark.parametrize("damage", ["none", "junk", "cut short", "zeros", "encodings"])
def test_both_decoders_of_miniseed_agree(tmp_path, monkeypatch, damage):
    counts = np.random.default_rng(0).integers(-999, 999, 12_000, np.int32)
    more = [("A", "HHZ", counts.astype(np.float32), 100, 120)] * (damage == "encodings")
    with warnings.catch_warnings(action="ignore"):
        whole = miniseed(file := tmp_path / "a", ("A", "HHZ", counts, 100, 0), *more).read_bytes()
    junk = whole[:8192] + b"x" * 4096 + whole[12_288:]
    file.write_bytes(
        {"junk": junk, "cut short": whole[:-900], "zeros": whole + bytes(512)}.get(damage, whole)
    )

    def read():
        miniseed_module._traces.cache_clear()
        with warnings.catch_warnings(record=True, action="always") as caught:
            records = open_records(file, stations=station_table(tmp_path, POSITIONS)).load()
        return records, sum(w.category is DataWarning for w in caught)

    found, complaints = read()
    np.testing.assert_array_equal(found.amplitude[0, :3000], -counts[:3000])
    assert (damage == "none") == bool(miniseed_module._decode_plain(file.read_bytes(), False))
    monkeypatch.setitem(sys.modules, "pymseed", None)
    expected, expected_complaints = read()
    assert found.identical(expected)
    assert complaints == expected_complaints
