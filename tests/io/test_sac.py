"""SAC's correlations and records, and writing gathers as SAC."""

import struct

import numpy as np
import obspy
import pytest
import xarray as xr
from obspy.io.sac import SACTrace

from ifdg_gpu import DataWarning, open_gathers, open_records, save_gathers
from tests.support.wavefields import correlations


def write_pairs(folder, traces, **header):
    for n, trace in enumerate(traces, 1):
        ends = {
            "kevnm": "V",
            "evla": 45,
            "evlo": 9,
            "stla": 45 + 0.009 * n,
            "stlo": 9 + 1e-4 * n**2,
        }
        SACTrace(data=np.float32(trace), delta=0.1, **ends, **header).write(
            str(folder / f"{n}.sac")
        )


def spikes(*places):
    return np.isin(np.arange(201), places)


def test_two_sides_with_b_of_0(tmp_path):
    write_pairs(tmp_path, [spikes(100 - n, 100 + n) for n in (10, 20, 30)], kcmpnm="ZZ", b=0)
    with pytest.warns(DataWarning, match="set b to -10"):
        gathers = open_gathers(tmp_path)
    np.testing.assert_allclose(gathers.time[gathers.amplitude[0, 1] > 0], [-2, 2])


@pytest.mark.parametrize("places", [(10, 20, 30), (80, 100, 120)])
def test_one_side_with_b_of_0(tmp_path, places):
    write_pairs(tmp_path, map(spikes, places), kcmpnm="ZZ", b=0)
    assert open_gathers(tmp_path).time[0] == 0


@pytest.mark.parametrize(
    ("code", "b", "name", "value"),
    [
        *((code, -10, "ZZ", 1) for code in ("BHZ", "Z", "BHZZ", "EZZ", "ZZ", "HHZ-HHZ")),
        ("BHZN", -10, "ZY", -1),
        ("EZZ", 0, "ZZ", 1),
        ("BHZ", -1, "Z", -1),
        ("ENZ", 0, "Z", -1),
    ],
)
def test_sign_of_the_vertical(tmp_path, code, b, name, value):
    write_pairs(tmp_path, np.ones((3, 201)), kcmpnm=code, b=b)
    gathers = open_gathers(tmp_path)
    assert (gathers.component, set(gathers.amplitude.values.ravel())) == (name, {value})


def test_footer_of_version_7(tmp_path):
    for name, longitude in {"A": -150.1234567, "B": -150.12342}.items():
        exact = {"delta": 0.02, "b": 5000000.123, "stlo": longitude, "stla": 61.1234567}
        sac = SACTrace(data=np.ones(50, "f4"), kstnm=name, nzyear=2024, nzjday=1, **exact)
        sac.write(str(file := tmp_path / name), byteorder="little")
        footer = np.full(22, -12345.0)
        footer[[0, 1, 18, 19]] = list(exact.values())
        content = bytearray(file.read_bytes())
        struct.pack_into("<i", content, 304, 7)
        file.write_bytes(content + footer.astype("<f8").tobytes())
    records = open_records(tmp_path)
    assert records.time[0] == np.datetime64("2024-02-27T20:53:20.123")
    assert np.hypot(np.diff(records.x), np.diff(records.y)) == pytest.approx(1.98, abs=0.01)


@pytest.mark.parametrize("crs", [None, "EPSG:32632"])
def test_gathers_come_back_from_sac(ifdg, tmp_path, crs):
    gathers = correlations((4, 5), np.array([[0.0, 0], [-900, 75]]), step=0.25, max_lag=5)
    shifts = {"x": 500_000, "source_x": 500_000, "y": 4_980_000, "source_y": 4_980_000}
    gathers = gathers.assign_coords(
        {n: gathers[n] + shift for n, shift in shifts.items()} | {"component": "ZX"}
    )
    save_gathers(gathers.assign_attrs({"crs": crs} if crs else {}), tmp_path / "g.zarr")
    for _ in range(2):
        ifdg("export", tmp_path / "g.zarr", "-o", tmp_path / "pairs.sac", "--overwrite")
    found = open_gathers(tmp_path / "pairs.sac")
    xr.testing.assert_allclose(found.load(), gathers, rtol=0, atol=1e-4)
    trace = obspy.read(tmp_path / "pairs.sac/S1_R07_ZE.sac")[0]
    np.testing.assert_array_equal(trace.data, -gathers.amplitude[1, 1, 2])
    assert (trace.stats.sac.b, found.attrs.get("crs")) == (-5, crs)
    assert trace.stats.sac.dist == pytest.approx(np.hypot(1.2, 0.075), abs=2e-3)
