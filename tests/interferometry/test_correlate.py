import signal
from dataclasses import replace

import numpy as np
import obspy
import pytest
import scipy.signal
import xarray as xr

from ifdg_gpu import DataWarning, InputError, correlate, open_gathers, open_records, phase_velocity
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.interferometry import plan
from ifdg_gpu.interferometry.preprocessing import Preprocessor
from ifdg_gpu.io.files.snapshots import Snapshots
from tests.support.batch_runs import events
from tests.support.format_files import miniseed, station_table
from tests.support.noise_fields import records_of, white

SHORT = {"max_lag": 5, "window": 40}


@pytest.fixture(autouse=True)
def _several_blocks(monkeypatch):
    monkeypatch.setattr(plan, "_SAMPLES_A_BLOCK", 0)


def in_passes_of(groups, patch):
    budget = Runner.budget
    patch.setattr(Runner, "budget", lambda *given: replace(budget(*given), rows_per_pass=groups))


def by_scipy(source, receiver, length, lags):
    """The mean over half-overlapping windows, each detrended and tapered, in float64."""
    taper, found = scipy.signal.windows.tukey(length, 0.1), []
    for low in range(0, len(source) - length + 1, length // 2):
        pair = np.array([receiver[low : low + length], source[low : low + length]], np.float64)
        if np.isfinite(pair).all():
            whole = scipy.signal.correlate(*(taper * scipy.signal.detrend(pair)))
            found.append(whole[length - 1 - lags : length + lags] / length)
    return np.mean(found, axis=0)


def assert_close(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(
        found, expected, atol=tolerance * np.nanmax(np.abs(expected)), rtol=0
    )


def peak_lag(trace):
    """By a parabola through the largest sample and its neighbours."""
    n = int(trace.argmax("time"))
    a, b, c = trace.values[n - 1 : n + 2]
    return float(trace.time[n] + (trace.time[1] - trace.time[0]) * (a - c) / (2 * (a - 2 * b + c)))


def test_measured_noise_against_scipy(public_data):
    records = open_records(public_data / "brigerbad")
    options = {"normalisation": "none", "burst": None, "sources": ["bib000", "CH.BIB303"]}
    gathers = correlate(records, max_lag=2, window=30, **options)
    traces = {t.id[:9]: t.data for t in obspy.read(str(public_data / "brigerbad/*.sac"))}
    assert gathers.amplitude.shape == (2, 12, 801)
    for source, gather in zip(gathers.source_name.values, gathers.amplitude, strict=True):
        for name, found in zip(gathers.station.values, gather, strict=True):
            assert_close(found, by_scipy(traces[source], traces[name], 6000, 400))
    distance = np.hypot(gathers.x - gathers.source_x[0], gathers.y - gathers.source_y[0])
    assert float(distance.sel(station="CH.BIB101")) == pytest.approx(9.8, abs=0.5)


def test_gaps_counts_and_several_passes_against_scipy(monkeypatch):
    monkeypatch.setattr(plan, "_LARGEST_GROUP", 3)
    in_passes_of(2, monkeypatch)
    values = white(8, 8000) + np.linspace(0, 50, 8000, dtype=np.float32)
    values[2, 1000:1100] = values[5, 300:7500] = np.nan
    gathers = correlate(records_of(values), sources=[7, 2], normalisation="none", **SHORT)
    assert gathers.window_count.values[:, [0, 2, 5]].tolist() == [[39, 37, 1], [37, 37, 1]]
    for source, gather in zip([7, 2], gathers.amplitude, strict=True):
        assert_close(gather, [by_scipy(values[source], trace, 400, 50) for trace in values])


def test_4001_lags_with_zero_in_the_middle():
    gathers = correlate(records_of(white(2, 9000)), max_lag=200, window=400)
    assert (gathers.sizes["time"], float(gathers.time[2000])) == (4001, 0)
    assert int(gathers.amplitude[0, 0].argmax("time")) == 2000


@pytest.mark.parametrize("names", ["AB", "BA"])
def test_later_receiver_peaks_at_a_positive_lag(names):
    noise = white(4002)
    records = records_of(np.array([noise[2:], noise[:-2]])).assign_coords(station=list(names))
    trace = correlate(records, sources=[names[0]], **SHORT).amplitude[0].sel(station=names[1])
    assert peak_lag(trace) == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize(("rate", "late"), [(100, 0.004), (99.99999, 0), (99.99999, 0.004)])
def test_lag_is_right_to_a_fiftieth_of_a_sample(tmp_path, rate, late):
    random = np.random.default_rng(0)
    frequencies, phases = random.uniform(1, 8, (60, 1)), random.uniform(0, 7, (60, 1))

    def trace(name, rate, start, delay):
        time = start + np.arange(60_000) / rate - delay
        return name, "HHZ", np.cos(2 * np.pi * frequencies * time + phases).sum(0), rate, start

    miniseed(tmp_path / "noise", trace("A", 100, 0, 0), trace("B", rate, late, 0.2))
    stations = station_table(tmp_path, {"A": (0, 0), "B": (9, 0)})
    gathers = correlate(open_records(tmp_path / "noise", stations=stations), max_lag=1, window=60)
    assert peak_lag(gathers.amplitude[0, 1]) == pytest.approx(0.2, abs=2e-4)


def test_offset_gap_and_overlap_leave_no_spike(tmp_path):
    counts = np.rint(20 * white(2, 12_000) + 1e6).astype(np.int32)
    parts = [
        ("B", "BHZ", counts[1, a:b], 10, a / 10) for a, b in ((0, 4000), (4100, 8020), (8000, None))
    ]
    miniseed(tmp_path / "noise", ("A", "BHZ", counts[0], 10, 0), *parts)
    stations = station_table(tmp_path, {"A": (0, 0), "B": (9, 0)})
    gathers = correlate(
        open_records(tmp_path / "noise", stations=stations), normalisation="none", **SHORT
    )
    gapped = np.where(np.arange(12_000) // 100 == 40, np.nan, counts[1])
    assert_close(gathers.amplitude[0, 1], by_scipy(counts[0], gapped, 400, 50))


@pytest.mark.parametrize("length", [3, 250, 1500], ids=["spike", "burst", "longer than a window"])
def test_bursts_are_rejected(length):
    values = white(5, 8000)
    values[1, 2050 : 2050 + length] *= 1000
    gathers = correlate(records_of(values), sources=[0], **SHORT)
    assert 28 < gathers.window_count[0, 1] < gathers.window_count[0, 2] == 39
    assert gathers.amplitude[0, 1].std() < 1.5 * gathers.amplitude[0, 2].std()


@pytest.mark.parametrize("scale", [1, 1e-25, 1e20])
def test_default_keeps_relative_amplitudes_and_evens_out_time(scale):
    gains, noise = np.array([[1], [0.5], [3]], np.float32), white(8000)
    swell = np.exp(np.linspace(0, 5, 8000, dtype=np.float32))
    gathers = correlate(records_of(gains * noise * swell * np.float32(scale)), sources=[0], **SHORT)
    np.testing.assert_allclose(gathers.amplitude[0].sel(time=0), gains[:, 0], rtol=1e-4)


@pytest.mark.parametrize("normalisation", ["one-bit", "whiten"])
def test_station_normalisations_lose_amplitudes_and_gradiometry_says_so(normalisation, gathers):
    noise = white(8002)
    records = records_of(np.array([noise[2:], 100 * noise[:-2]]))
    found = correlate(records, normalisation=normalisation, fmin=0.2, fmax=1.2, **SHORT)
    assert peak_lag(found.amplitude[0, 1]) == pytest.approx(0.2, abs=0.01)
    assert float(found.amplitude[0, 1].max() / found.amplitude[0, 0].max()) == pytest.approx(
        1, abs=0.1
    )
    with pytest.warns(DataWarning, match="needs relative amplitudes"):
        phase_velocity(gathers.assign_attrs(found.attrs), frequencies=[0.5])


def test_band_pass_and_decimation():
    time = np.arange(40_000) / 20
    waves = [np.cos(2 * np.pi * f * (time - [[0], [0.3]])) for f in (0.04, 0.5, 1.5, 3.6)]
    gathers = correlate(
        records_of(sum(waves), rate=20),
        max_lag=5,
        window=400,
        fmin=0.2,
        fmax=0.8,
        normalisation="none",
    )
    np.testing.assert_allclose(np.diff(gathers.time), 0.3)
    assert_close(gathers.amplitude[0, 1], by_scipy(*waves[1], 8000, 96)[::6], 1e-3)


class TestTensor:
    AZIMUTH = np.radians(115)

    @pytest.fixture
    def records(self):
        """Noise along the path, across it, down and in pressure, each with its own delay."""
        noise = white(4, 12_010)
        late = [trace[10 - delay : -delay] for delay, trace in enumerate(noise, 1)]
        radial, transverse, down, pressure = np.stack([noise[:, 10:], late], axis=1)
        sin, cos = np.sin(self.AZIMUTH), np.cos(self.AZIMUTH)
        parts = [
            sin * radial + cos * transverse,
            cos * radial - sin * transverse,
            down + radial,
            1e6 * pressure,
        ]
        return records_of(
            np.stack(parts, axis=1), [(0, 0), (500 * sin, 500 * cos)], components="XYZP"
        )

    def test_rotation(self, records):
        gather = correlate(records, sources=[0], normalisation="none", **SHORT).amplitude[0, :, 1]
        assert " ".join(gather.component.values) == "RR RT RZ TR TT TZ ZR ZT ZZ PP"
        for pair, lag in {"RR": 0.1, "TT": 0.2, "ZR": 0.1, "RZ": 0.1}.items():
            assert float(
                gather.sel(component=pair).sel(time=lag, method="nearest")
            ) == pytest.approx(0.94, abs=0.05)
        assert abs(gather.sel(component=["RT", "TR", "ZT", "TZ"])).max() < 0.05
        assert peak_lag(gather.sel(component="PP")) == pytest.approx(0.4, abs=0.005)

    def test_transverse_is_clockwise_from_radial(self):
        east = white(2, 4000)[[0, 0]]
        records = records_of(
            np.stack([east, 0.01 * white(2, 4000), east], 1), [(0, 0), (0, 9)], components="XYZ"
        )
        assert correlate(records, components=["zt"], **SHORT).amplitude[0, 1].sel(time=0) > 0.5

    def test_missing_component_spares_the_other_pairs(self, records):
        records.amplitude[1, 0, 2000:10_000] = records.amplitude[0, 3] = np.nan
        with pytest.warns(DataWarning, match="2 of 20 correlations are NaN"):
            gather = correlate(records, sources=[0], **SHORT).isel(source=0, station=1)
        assert gather.window_count.sel(component=["ZZ", "RZ", "ZR", "PP"]).values.tolist() == [
            59,
            59,
            18,
            0,
        ]
        assert gather.amplitude.notnull().all("time").values.tolist() == [True] * 9 + [False]

    @pytest.mark.parametrize("normalisation", ["array", "one-bit", "whiten"])
    def test_cuda_agrees_with_the_cpu(self, cupy, records, normalisation):
        options = SHORT | {"fmax": 1.0, "normalisation": normalisation}
        found, expected = (correlate(records, backend=name, **options) for name in ("cuda", "cpu"))
        assert found.backend == "cuda"
        assert_close(
            found.amplitude, expected.amplitude, 1e-5 if normalisation == "array" else 1e-2
        )


def test_each_window_is_transformed_once(monkeypatch):
    channels, transform = [], Preprocessor.__call__
    monkeypatch.setattr(
        Preprocessor, "__call__", lambda p, s: (channels.append(len(s)), transform(p, s))[1]
    )
    correlate(records_of(white(70, 3400)), sources=range(0, 70, 5), **SHORT)
    assert sum(channels) == 70


def test_on_a_cluster(client):
    records = records_of(white(40, 30_000))
    found = correlate(records, sources=[3, 30], client=client, backend="cpu", **SHORT)
    expected = correlate(records, sources=[3, 30], **SHORT)
    xr.testing.assert_equal(found.window_count, expected.window_count)
    assert_close(found.amplitude, expected.amplitude, 1e-6)


@pytest.mark.parametrize(("saves", "per_pass"), [(2, 9), (9, 1)])
def test_command_resumes(ifdg, tmp_path, monkeypatch, saves, per_pass):
    monkeypatch.setattr(plan, "_LARGEST_GROUP", 3)
    nodes = {f"N{n}": (100 * (n % 3), 100 * (n // 3)) for n in range(8)}
    miniseed(
        tmp_path / "noise",
        *((n, "BHZ", t, 10, 0) for n, t in zip(nodes, white(8, 16_000), strict=True)),
    )
    stations, output = station_table(tmp_path, nodes), tmp_path / "gathers.zarr"
    (tmp_path / "sources.txt").write_text("Station\r\nN4\r\nN1\r\n")
    arguments = [
        "correlate",
        tmp_path / "noise",
        "-o",
        output,
        "--stations",
        stations,
        "--sources",
        tmp_path / "sources.txt",
    ]
    arguments += [
        "--max-lag",
        "5s",
        "--window",
        "40s",
        "--checkpoint-every",
        "0",
        "--log-format",
        "json",
    ]
    save, saved = Snapshots.save, []

    def save_then_stop(*given):
        saved.append(save(*given))
        if len(saved) == saves:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Snapshots, "save", save_then_stop)
        in_passes_of(per_pass, patch)
        ifdg(*arguments, status=143)
    assert "changed since: overlap" in ifdg(*arguments, "--overlap", "0", status=2).err
    assert 0.3 < events(ifdg(*arguments).err)["resume"]["done"] < 0.7
    expected = correlate(
        open_records(tmp_path / "noise", stations=stations), sources=[4, 1], **SHORT
    )
    assert expected.window_count[0].values.tolist() == [[79] * 3, [79] * 3, [79, 79, 0]]
    xr.testing.assert_equal(open_gathers(output), expected)
    assert not output.with_suffix(".zarr.partial").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 4}, "shorter than the window"),
        ({"window": 4000}, "records last 400 s"),
        ({"fmax": 6}, "Nyquist frequency, 5 Hz"),
        ({"sources": ["Q"]}, "0 stations are named 'Q'"),
        ({"sources": [(1e6, 0)]}, "No station is near"),
        ({"components": ["RR"]}, "need both horizontals"),
        ({"memory": "1MB"}, "needs .* of memory"),
        ({"burst": 1.01}, "No window"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        correlate(records_of(white(3, 4000)), **SHORT | options)
