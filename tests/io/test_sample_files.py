"""Other programs' files read as ObsPy or segyio reads them, or say what they lack."""

import warnings

import numpy as np
import obspy
import pytest
import segyio

from ifdg_gpu import DataWarning, InputError, open_gathers, open_records
from ifdg_gpu.io.formats.segy_file import scan_file
from ifdg_gpu.io.tables.stations import read_table
from tests.support.format_files import station_table


@pytest.fixture
def formats(public_data):
    return public_data / "formats"


def all_samples(path):
    file = scan_file(path)
    return file.read(np.arange(len(file.headers())), slice(0, file.samples))


def test_samples_of_every_segy_and_su_file(formats):
    paths = [path for path in formats.glob("segy-su/*/*") if path.suffix != ".npy"]
    assert len(paths) == 18
    for path in paths:
        if path.parent.name == "obspy":
            expected = np.load(f"{path}.npy".replace(".su_", ".sgy_"))
        elif "rev2" in path.name:  # segyio cannot open it; it holds the traces of small.sgy
            expected = np.sort(all_samples(path.with_name("small.sgy")), axis=0)
            np.testing.assert_array_equal(np.sort(all_samples(path), axis=0), expected)
            continue
        else:
            opener = segyio.su.open if path.suffix == ".su" else segyio.open
            endian = "little" if "lsb" in path.name else "big"
            with opener(path, ignore_geometry=True, endian=endian) as file:
                expected = file.trace.raw[:]
        np.testing.assert_allclose(all_samples(path), expected, rtol=1e-6, err_msg=path.name)


def test_segy_and_su_files_as_gathers(formats):
    opened = {}
    for path in [*formats.glob("segy-su/*/*[!y]"), *formats.glob("segy-su/*/*.sgy")]:
        try:
            opened[path.name] = open_gathers(path)
        except InputError as error:
            opened[path.name] = str(error)
    assert all("bytes" in outcome for outcome in opened.values() if isinstance(outcome, str))
    first = opened["1.su_first_trace"]
    assert (float(first.x[0]), float(first.time[0]), first.sizes["time"]) == (3, -0.1, 8000)
    assert "GroupX" in opened["f3.sgy"]


@pytest.mark.parametrize(
    ("name", "endian"),
    [("formats/specfem/su-specfem2d/*.su", "little"), ("line-benchmarks/model_1/60m*.su", "big")],
)
def test_su_gathers(public_data, name, endian):
    (path,) = public_data.glob(name)
    gathers = open_gathers(path)
    with segyio.su.open(path, ignore_geometry=True, endian=endian) as file:
        np.testing.assert_array_equal(gathers.amplitude[0], file.trace.raw[:])
        np.testing.assert_allclose(gathers.time, file.samples / 1e3)
        divisor = abs(file.header[0][segyio.su.scalco]) or 1
        np.testing.assert_allclose(gathers.x, file.attributes(segyio.su.gx)[:] / divisor)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("seis.rsf", (357, 401)), ("image2d.rsf", (128, 512)), ("dat.test", (200, 200))],
)
def test_rsf_sections(formats, name, shape):
    path = formats / "rsf" / name
    content = (formats / "rsf/seis.rsf@" if name == "seis.rsf" else path).read_bytes()
    expected = np.frombuffer(content[-4 * shape[0] * shape[1] :], "<f4").reshape(shape)
    gathers = open_gathers(path, axes="x=0:25m,time=0:4ms")
    np.testing.assert_array_equal(gathers.amplitude[0], expected)


def test_rsf_section_in_depth_lacks_time(formats):
    with pytest.raises(InputError, match=r"label1='Depth'.*lacks an axis labelled time"):
        open_gathers(formats / "rsf/seis.rsf")


def test_specfem_seismograms(formats):
    with pytest.warns(DataWarning, match=r"Using the \.semv"):
        gathers = open_gathers(folder := formats / "specfem/waterlayered")
    time, upward = np.loadtxt(folder / "DB.X20.HXZ.semv").T
    trace = gathers.sel(station="DB.X20").isel(source=0)
    np.testing.assert_allclose(trace.amplitude, -upward, rtol=1e-6, atol=1e-37)
    np.testing.assert_allclose(gathers.time, time, atol=1e-5)
    assert [float(trace[n]) for n in ("x", "y", "source_x")] == [22732.14, 67000, 66999.9]
    assert gathers.sizes["station"] == 6


@pytest.mark.parametrize(
    ("name", "count", "first", "geographic"),
    [
        ("cavity/STATIONS", 720, [186.94, 80.01], False),
        ("cavity/STATIONS_FILTERED", 720, [186.94, 80.01], False),
        ("socal/STATIONS", 30, [-118.346, 34.07], True),
    ],
)
def test_specfem_stations(formats, name, count, first, geographic):
    positions = read_table(formats / f"specfem/stations-{name}").positions
    assert (len(positions.values), positions.geographic) == (count, geographic)
    assert positions.values[0].tolist() == first


@pytest.mark.parametrize(
    ("name", "channels"), [("gaps", "EH?"), ("ffbx*", "HH?"), ("ffbx*", "BH?")]
)
def test_miniseed_with_gaps(formats, tmp_path, name, channels):
    (path,) = formats.glob(f"mseed-gaps/{name}.mseed")
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="no position"):
        open_records(path)
    stream = obspy.read(path).select(channel=channels)
    stations = station_table(tmp_path, {t.stats.station: (len(t.id), ord(t.id[6])) for t in stream})
    records = open_records(path, stations=stations, channels=channels).load()
    assert records.amplitude.count() == sum(map(len, stream))
    for trace in stream:
        letter, start = trace.id[-1], np.datetime64(trace.stats.starttime.ns, "ns")
        found = records.amplitude.sel(station=f"BW.{trace.stats.station}", time=slice(start, None))
        found = found.sel(component=letter) if "component" in found.dims else found
        np.testing.assert_array_equal(
            found[: len(trace)], -trace.data if letter == "Z" else trace.data
        )
