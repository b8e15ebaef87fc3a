"""The correlations of NoisePy, SeisGo, yam and MSNoise."""

import itertools
import shutil

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, InputError, open_gathers, phase_velocity
from tests.support import peer_files
from tests.support.format_files import station_table

# From the description of the public data: a plane wave, and a further delay for each component.
DELAYS = {"CEDR": 0, "ASPN": 0.4, "DOGW": 1.6, "BRCH": 2.4}
FURTHER, GAINS = {"Z": 0, "Y": 0.3, "X": 0.9}, {"Z": -1, "Y": 0.8, "X": 0.6}
NINE = " ".join(map("".join, itertools.product("XYZ", repeat=2)))
ROTATED = f"{NINE} ZR ZT RZ RR RT TZ TR TT"
FOLDERS = {
    **dict.fromkeys(["noisepy-asdf-stack", "noisepy-numpy-stack", "noisepy-zarr-stack"], ROTATED),
    **dict.fromkeys(
        ["noisepy-numpy-cc", "noisepy-zarr-cc", "seisgo-asdf-stack", "seisgo-sac"], NINE
    ),
    **dict.fromkeys(["yam-stack", "yam-sac"], "YZ ZY ZZ RR"),
    **dict.fromkeys(["msnoise1-mseed-ref", "msnoise1-sac-ref", "msnoise2-ref"], "YZ ZY ZZ"),
    "noisepy-asdf-cc": "YY YZ ZY ZZ",
    "msnoise1-mseed-ref-rot": "ZZ ZR RZ",
}
_ONLY_Z = """noisepy-asdf-stack-z-odd noisepy-asdf-cc-z-substack seisgo-asdf-stack-z-odd yam-corr
    seisgo-asdf-z-split seisgo-sac-z-split seisgo-sac-z-egf seisgo-asdf-cc-z-substack
    msnoise1-mseed-daily msnoise1-sac-daily msnoise2-daily msnoise2-moving"""
FOLDERS |= dict.fromkeys(_ONLY_Z.split(), "ZZ")


@pytest.fixture
def peers(public_data):
    return public_data / "peer-correlations"


@pytest.mark.parametrize("name", FOLDERS)
def test_every_pair_peaks_at_its_lag(peers, name):
    stations = peers / "stations.xml" if name.startswith(("yam", "msnoise")) else None
    gathers = open_gathers(peers / name, stations=stations).load()
    assert " ".join(np.atleast_1d(gathers.component)) == FOLDERS[name]
    amplitude = (
        gathers.amplitude if " " in FOLDERS[name] else gathers.amplitude.expand_dims("component", 1)
    )
    places = dict(
        zip(
            gathers.station.values,
            zip(gathers.x.values, gathers.y.values, strict=True),
            strict=True,
        )
    )
    checked = 0
    for (i, source), receiver in itertools.product(enumerate(gathers.source_name.values), places):
        assert (gathers.source_x[i], gathers.source_y[i]) == places[source]
        east, north = np.subtract(places[receiver], places[source])
        azimuth = np.arctan2(east, north) + np.radians(gathers.grid_convergence)
        weights = {c: {c: 1} for c in "XYZ"} | {
            c: {"X": np.sin(azimuth + turn), "Y": np.cos(azimuth + turn)}
            for c, turn in (("R", 0), ("T", np.pi / 2))
        }
        delay = DELAYS[receiver[-4:]] - DELAYS[source[-4:]]
        for first, second in FOLDERS[name].split() if source != receiver else ():
            trace = amplitude.isel(source=i).sel(station=receiver, component=first + second)
            if trace.isnull().all():  # of ZN and NZ, only one may be stored
                assert first != second
                continue
            peaks = {}
            for (p, a), (q, b) in itertools.product(
                weights[first].items(), weights[second].items()
            ):
                lag = round(delay + FURTHER[q] - FURTHER[p], 1)
                peaks[lag] = peaks.get(lag, 0) + a * b * np.sign(GAINS[p] * GAINS[q])
            (lag, size), *others = sorted(peaks.items(), key=lambda peak: -abs(peak[1]))
            if name.endswith("egf"):  # minus the derivative away from lag zero
                before, there, after = trace.sel(
                    time=lag + np.sign(lag) * np.array([-0.1, 0, 0.1]), method="nearest"
                )
                assert before < -3 * abs(there) <= 3 * abs(there) < after
            elif others:  # rotated, with a peak for each delay
                assert np.sign(trace.sel(time=lag, method="nearest")) == np.sign(size)
            else:
                assert float((size * trace).idxmax()) == pytest.approx(lag)
            checked += 1
    assert checked >= 12


def test_positions_in_the_files_are_those_of_the_table(peers):
    folder = peers / "noisepy-zarr-stack"
    own, listed = open_gathers(folder), open_gathers(folder, stations=peers / "stations.csv")
    np.testing.assert_allclose([own.x, own.y], [listed.x, listed.y], atol=0.3, rtol=0)


def test_unstacked_chunks_give_the_programs_own_stack(peers):
    found, stack = (
        open_gathers(peers / f"noisepy-numpy-{kind}").amplitude for kind in ("cc", "stack")
    )
    np.testing.assert_allclose(
        found, stack.sel(component=found.component), atol=1e-6 * float(stack.max())
    )


def test_whole_project_folder_is_read_once(peers, tmp_path, caplog):
    for name in ("mseed-ref", "sac-ref", "mseed-daily"):
        shutil.copytree(peers / f"msnoise1-{name}", tmp_path, dirs_exist_ok=True)
    (tmp_path / "db.ini").write_text("")
    found, expected = (
        open_gathers(f, stations=peers / "stations.csv")
        for f in (tmp_path, peers / "msnoise1-mseed-ref")
    )
    xr.testing.assert_identical(found, expected)
    assert "REF (mseed) is used" in caplog.text
    shutil.copytree(tmp_path / "STACKS/01", tmp_path / "STACKS/02")
    with pytest.warns(DataWarning, match="STACKS/02/REF"):
        open_gathers(tmp_path, stations=peers / "stations.csv")


@pytest.mark.parametrize(("side", "source", "lag"), [("P", "XX.ASPN", 2.0), ("N", "XX.BRCH", -2.4)])
def test_one_side_alone(peers, side, source, lag):
    gathers = open_gathers(f"{peers}/seisgo-asdf-z-split/*/*_{side}.h5").swap_dims(
        source="source_name"
    )
    trace = gathers.amplitude.sel(
        source_name=source, station="XX.BRCH" if side == "P" else "XX.CEDR"
    )
    assert float(trace.idxmax()) == pytest.approx(lag)
    assert (gathers.time * lag >= 0).all()


def test_commands_take_the_folder(peers, ifdg, tmp_path):
    table = "--stations", peers / "stations.csv"
    for name in ("msnoise1-mseed-ref", "yam-sac", "noisepy-zarr-cc", "yam-stack/stack.h5"):
        assert "Lags:" in ifdg("info", peers / name, *table).out
    assert "stores no positions" in ifdg("info", peers / "msnoise2-ref", status=2).err
    assert (
        "Give one program's" in ifdg("info", peers / "yam-corr", peers / "seisgo-sac", status=2).err
    )
    ifdg("plot", peers / "yam-stack", *table, "-o", tmp_path / "gather.png")


def wavelet(lags):
    return np.exp(-((lags / 0.9) ** 2)) * np.cos(2 * np.pi * 0.7 * lags)


NAMES = [f"Z3.{name}" for name in ("A1", "B_2", "C03", "LONG4", "E")]
PLACES = {name: (-116.6 + 0.01 * n, 33.5 + 0.003 * n**2) for n, name in enumerate(NAMES)}
LAGS = 0.05 * np.arange(-300, 301)


def noise_from(sides):
    """With 0 sides, the pairs' delays have nothing to do with each other."""
    rng, traces = np.random.default_rng(0), {}
    for (i, first), (j, second) in itertools.combinations(enumerate(NAMES), 2):
        delay = 1.37 * (j - i) if sides == 1 else rng.uniform(3, 9)
        arrivals = wavelet(LAGS - delay) + 0.4 * (sides == 2) * wavelet(LAGS + delay)
        traces[first, second, "ZZ"] = arrivals + 0.01 * rng.normal(size=len(LAGS))
    return traces


@pytest.mark.parametrize("offset", [1, 2])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("write", [peer_files.seisgo_sac, peer_files.noisepy_asdf])
def test_lag_zero_is_found_from_the_data(tmp_path, write, sides, offset):
    write(tmp_path, 0.05, traces := noise_from(sides), PLACES, offset)
    found = open_gathers(tmp_path).amplitude.isel(source=0).sel(station=NAMES[1])
    np.testing.assert_allclose(found.time, LAGS, atol=1e-9)
    np.testing.assert_allclose(found, traces[*NAMES[:2], "ZZ"], atol=1e-6)


def test_lag_zero_that_cannot_be_told(tmp_path):
    peer_files.seisgo_sac(tmp_path, 0.05, noise_from(0), PLACES)
    with pytest.warns(DataWarning, match="which sample is lag zero"):
        open_gathers(tmp_path)


def test_pairs_with_other_lags_are_named(tmp_path):
    traces = noise_from(2)
    traces[*NAMES[1:3], "ZZ"] = np.ones(201)
    peer_files.yam_sac(tmp_path, 0.05, traces)
    table = station_table(tmp_path, {name: (100 * n, n**2) for n, name in enumerate(NAMES)})
    with pytest.raises(InputError, match=r"stack4\.sac: its lags \(201 every"):
        open_gathers(tmp_path, stations=table).load()


def test_positions_that_are_too_coarse(tmp_path):
    close = {name: (-116.6 + 1e-4 * n, 33.5) for n, name in enumerate(NAMES)}
    peer_files.noisepy_numpy(tmp_path, 0.05, noise_from(2), close)
    with pytest.warns(DataWarning, match="round positions to steps of 0.8 m"):
        open_gathers(tmp_path)


def test_from_noisepy_to_a_map(tmp_path):
    peer_files.write_even_noise(tmp_path, 36, peer_files.noisepy_zarr)
    found = phase_velocity(tmp_path, frequencies=[0.4, 0.6]).phase_velocity
    assert found.notnull().mean() > 0.9
    assert abs(found / peer_files.even_noise_velocity(found.frequency) - 1).median() < 0.01
