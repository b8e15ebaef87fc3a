"""What every reader of records must do, and the formats that nodes write."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import obspy
import pytest

from ifdg_gpu import DataWarning, InputError, open_gathers, open_records
from ifdg_gpu.io.formats import miniseed as miniseed_module
from tests.support import record_files
from tests.support.format_files import START, miniseed, station_table
from tests.support.inventories import channel, inventory
from tests.support.record_files import RATE, RECORD_WRITERS, miniseed_3_record

MOTION = dict(zip("123", np.random.default_rng(0).normal(size=(3, 1000)).astype("f4"), strict=True))
PLACES = {"1": (0, 0), "2": (100, 0), "3": (0, 70)}
OBSPY_DATA = Path(obspy.__file__).parent / "io"


@pytest.fixture(params=RECORD_WRITERS, ids=lambda writer: writer.__name__)
def saved(request, tmp_path):
    (folder := tmp_path / "records").mkdir()
    request.param(folder, MOTION)
    return {"paths": folder, "stations": station_table(tmp_path, PLACES)}


def test_reads_what_was_written_and_only_when_asked(saved):
    records = open_records(**saved)
    assert not records.amplitude.variable._in_memory
    np.testing.assert_array_equal(records.amplitude, -np.array([*MOTION.values()]))
    np.testing.assert_array_equal(np.c_[records.x, records.y], [*PLACES.values()])
    np.testing.assert_array_equal(
        records.time.astype(int), START.ns + np.arange(1000) * 10**9 // RATE
    )
    assert records.component == "Z"


def test_any_part_can_be_read_by_a_copy(saved):
    records = pickle.loads(pickle.dumps(open_records(**saved)))
    np.testing.assert_array_equal(records.amplitude[2, 300:700:3], -MOTION["3"][300:700:3])


def test_commands_take_it(saved, ifdg, tmp_path):
    words = saved["paths"], "--stations", saved["stations"]
    ifdg("correlate", *words, "--window", 1, "--max-lag", 0.2, "-o", tmp_path / "g.zarr")
    own = open_gathers(tmp_path / "g.zarr").amplitude.isel(source=0, station=0)
    assert own.idxmax("time") == 0
    assert "at 250 Hz" in ifdg("info", *words).out
    assert (
        "`ifdg correlate`" in ifdg("run", saved["paths"], "-o", tmp_path / "c.zarr", status=2).err
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("steps", [[1], [1] * 20, [1, -1, 1, -1]])
def test_each_record_of_miniseed_has_its_own_time(tmp_path, monkeypatch, version, steps):
    monkeypatch.setattr(miniseed_module, "_PIECE_BYTES", 1 << 14)

    def block(name, start, count=1000):
        samples = np.sin(2 * np.pi * 5 * (start + np.arange(count) / 50)).astype("f4")
        if version == 3:
            return miniseed_3_record(name, samples, 50, START + start)
        header = {"network": "XX", "station": name, "channel": "HHZ", "sampling_rate": 50}
        trace = obspy.Trace(samples, header | {"starttime": START + start})
        trace.write(str(tmp_path / "block"), "MSEED", reclen=512)
        return (tmp_path / "block").read_bytes()

    starts = 20 * np.arange(len(steps) + 1) + 0.008 * np.cumsum([0, *steps])
    (tmp_path / "a").write_bytes(b"".join(block("1", start) for start in starts))
    (tmp_path / "b").write_bytes(b"".join(block("2", 20 * n) for n in range(len(starts))))
    records = open_records(
        [tmp_path / "a", tmp_path / "b"], stations=station_table(tmp_path, PLACES)
    )
    stepped, steady = records.amplitude.values[:, : 1000 * len(starts)].reshape(2, -1, 1000)
    np.testing.assert_allclose(stepped[:, 30:-30], steady[:, 30:-30], atol=1e-3)


def test_damaged_record_of_miniseed_3_is_a_gap(tmp_path):
    record_files.miniseed_3(tmp_path, {"1": MOTION["1"]})
    content = bytearray((tmp_path / "nodes").read_bytes())
    content[2000] ^= 1
    (tmp_path / "nodes").write_bytes(content)
    with pytest.warns(DataWarning, match="checksum"):
        found = open_records(
            tmp_path / "nodes", stations=station_table(tmp_path, PLACES)
        ).amplitude[0]
    np.testing.assert_array_equal(
        found, np.where(np.arange(1000) // 333 == 1, np.nan, -MOTION["1"])
    )


def test_fairfield_nodes():
    file = OBSPY_DATA / "rg16/tests/data/three_chans_six_traces.fcnt"
    records, stream = open_records(file), obspy.read(file).merge()
    assert records.time[0] == np.datetime64("2017-08-09T16:00:00.380")
    assert (records.x, records.y, records.sizes["time"]) == (469565.2, 5280709.7, 30_000)
    for name, code in {"Z": "DP2", "1": "DP3", "2": "DP4"}.items():
        np.testing.assert_array_equal(
            records.amplitude.sel(component=name)[0], stream.select(channel=code)[0]
        )
    single = open_records(file := file.with_name("one_channel_many_traces.fcnt"))
    np.testing.assert_array_equal(single.amplitude[0], obspy.read(file).merge()[0])


def test_seg2_heeds_its_delay_and_its_scale():
    records = open_records(OBSPY_DATA / "seg2/tests/data/20180307_031245000.0.seg2")
    assert (records.x, records.time[0]) == (1004, np.datetime64("2018-03-07T03:12:44.990"))
    assert records.time[-1] - records.time[0] == np.timedelta64(2047 * 125, "us")
    np.testing.assert_allclose(records.amplitude[0, :3], np.array([-20, -22, -27]) * 0.001199)


def test_asdf_brings_its_own_stationxml(tmp_path):
    record_files.asdf(tmp_path, {"A": MOTION["1"]})
    inventory({"A": [channel("DPZ", 0, 90)]}).write(str(tmp_path / "A.xml"), "STATIONXML")
    with h5py.File(tmp_path / "nodes.h5", "a") as file:
        file["Waveforms/XX.A/StationXML"] = np.frombuffer((tmp_path / "A.xml").read_bytes(), "i1")
    records = open_records(tmp_path / "nodes.h5")
    assert (records.crs, round(float(records.y[0]), 1)) == ("EPSG:32632", 4_982_950.4)
    np.testing.assert_array_equal(records.amplitude[0], MOTION["1"])


def test_stream_with_a_gap(tmp_path):
    file = miniseed(tmp_path / "a", *(("1", "HHZ", MOTION["1"], 50, start) for start in (0, 30)))
    table = station_table(tmp_path, PLACES)
    for stream in (obspy.read(file), obspy.read(file).merge()):
        assert open_records(stream, stations=table).identical(open_records(file, stations=table))
    with pytest.raises(InputError, match="not int"):
        open_records(3)
