"""From a folder of records to shear velocity, by a survey file."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
import tomllib

import numpy as np
import pytest
import xarray as xr
from disba import PhaseDispersion

from ifdg_gpu import InputError, correlate, open_records, process_survey
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.gradiometry.halves import agreement
from ifdg_gpu.simulation.noise_records import NoiseSurvey
from tests.support.batch_runs import forked

pytestmark = pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")

THREE_LINES = 'records = "records"\nstations = "stations.csv"\nwater_depth = "700m"\n'
FEW_FREQUENCIES = "[run]\nfrequencies = [0.4, 0.5, 0.6, 0.7]\n[invert]\nstride = 8\n"
SMALL, HOUR = NoiseSurvey(side=8), 3600
RESULTS = "gathers.zarr", "cube.zarr", "halves/first_half.zarr", "earth.zarr", "report.html"


def write(folder, survey, samples, more=""):
    survey.write_records(folder / "records", samples)
    (folder / "stations.csv").write_text(survey.station_table())
    (folder / "survey.toml").write_text(THREE_LINES + more)
    return folder / "survey.toml"


def result(file, name, folder="results"):
    return xr.load_dataset(file.parent / folder / f"{name}.zarr", engine="zarr")


def ages(file):
    return [(file.parent / "results" / name).stat().st_mtime_ns for name in RESULTS]


def assert_same_stack(found, expected):
    for name in ("amplitude", "first_half", "second_half"):
        peak = float(abs(expected[name]).max())
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=2e-5 * peak)
    xr.testing.assert_equal(found.window_count, expected.window_count)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """256 nodes for 12 hours, of which one is reversed and one stops early."""
    survey = NoiseSurvey(seed=1)
    samples = list(survey.samples(12 * HOUR))
    samples[37], samples[90] = -samples[37], samples[90][: len(samples[90]) // 2]
    process_survey(file := write(tmp_path_factory.mktemp("full"), survey, samples))
    return file


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    process_survey(write(folder, SMALL, SMALL.samples(3 * HOUR), FEW_FREQUENCIES))
    return folder


@pytest.fixture
def small(processed, tmp_path):
    """A copy, so these tests also show that a survey's folder may move."""
    return shutil.copytree(processed, tmp_path / "moved") / "survey.toml"


@pytest.fixture
def _no_figures(monkeypatch):
    """Drawing is most of a small survey's time."""
    monkeypatch.setattr("ifdg_gpu.plot.survey_report._figure", lambda *_: "")


def test_simulated_noise_travels_at_the_speed_that_disba_gives():
    faces = 12 * np.linspace(0, 1, 80) ** 2
    vs = (300 + 14 * (500 * (faces[1:] + faces[:-1])) ** 0.6) / 1e3
    vp = 1.36 + 1.16 * vs
    solid = np.diff(faces), vp, vs, 0.31 * (1e3 * vp) ** 0.25
    layers = (np.append(top, own) for top, own in zip((0.7, 1.5, 0, 1), solid, strict=True))
    curve = PhaseDispersion(*layers, dc=0.001)(np.array([1.25, 2, 4]))
    np.testing.assert_allclose(SMALL.velocity(1 / curve.period), 1e3 * curve.velocity, rtol=1e-3)


def test_three_lines_give_the_shear_velocity(full):
    below = np.arange(150, 1301, 50)
    found = result(full, "earth").vs.interp(depth=700 + below).median("station")
    np.testing.assert_allclose(found, 300 + 14 * below**0.6, rtol=0.06)
    stored = stored_settings(result(full, "gathers"))
    assert all(stored[name] for name in ("sources", "fmin", "fmax", "window", "max_lag"))


def test_halves_differ_as_their_error_bars_say(full):
    halves = (result(full, f"halves/{name}_half") for name in ("first", "second"))
    assert 1 / 1.5 < agreement(result(full, "cube"), *halves).ratio < 1.5


BROWSER_CHECK = """<script>onload = () => document.body.textContent = "FOUND" + JSON.stringify({
    sections: [...document.querySelectorAll("nav a")].map(
        link => document.querySelector(link.hash + " h2").innerText),
    widths: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - innerWidth,
    fetched: performance.getEntriesByType("resource").length,
    rows: [...document.querySelectorAll("tr")].map(row => row.innerText),
})</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_report_in_a_browser(full, tmp_path):
    page = (full.parent / "results/report.html").read_text()
    (tmp_path / "page.html").write_text(page.replace("</body>", BROWSER_CHECK + "</body>"))
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--window-size=900,900", "--dump-dom"]
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"
    command = ["chromium", *flags, *offline, f"--user-data-dir={tmp_path}", "page.html"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    found = json.loads(re.search(r"FOUND({.*})", shown.stdout)[1])
    order = "Array,Gather,Dispersion,Stations,Maps,Half stacks,Shear velocity"
    assert found["sections"] == order.split(",")
    assert len(found["widths"]) == 10
    assert min(found["widths"]) > 500
    assert found["overflow"] <= 0
    assert found["fetched"] == 0
    stations = [row.split()[:2] for row in found["rows"] if row.startswith("XX.")]
    assert stations == [["XX.N0205", "reversed"]]
    assert any("XX.N0510 (50%)" in row for row in found["rows"])


@pytest.mark.usefixtures("_no_figures")
def test_only_what_is_outdated_is_made_again(small, ifdg):
    def remade(old="", new=""):
        before = ages(small)
        small.write_text(small.read_text().replace(old, new))
        ifdg("process", small)
        return [n for n, a, b in zip(RESULTS, before, ages(small), strict=True) if a != b]

    assert remade() == []
    assert remade('"700m"', '"0.7 km"  # the same') == []
    assert remade("stride = 8", "stride = 9") == [*RESULTS[3:]]
    assert remade("0.7]", "0.75]") == [*RESULTS[1:]]
    assert remade("[run]", "[correlate]\nend = 2026-03-01T02:00:00\n[run]") == [*RESULTS]
    assert result(small, "gathers").window_count.max() < 0.7 * 3 * HOUR / 60


@pytest.mark.parametrize("start", ["2026-03-01T03", "2026-02-28T23"], ids=["later", "earlier"])
@pytest.mark.usefixtures("_no_figures")
def test_new_records_are_added_to_the_stack(small, start):
    SMALL.write_records(small.parent / "records", SMALL.samples(HOUR, part=1), start)
    process_survey(small)
    found, records = result(small, "gathers"), small.parent / "records"
    chosen = {
        n: stored_settings(found)[n] for n in ("sources", "fmin", "fmax", "window", "max_lag")
    }
    whole = open_records(records, stations=small.parent / "stations.csv")
    assert_same_stack(found, correlate(whole, **chosen, halves=True))


@pytest.mark.usefixtures("_no_figures")
def test_old_records_are_not_read_again(small):
    """Files that do not touch the new ones are blanked, under their old size and date."""
    records = small.parent / "records"
    old = sorted(records.iterdir())
    SMALL.write_records(records, SMALL.samples(HOUR, part=1), "2026-03-01T03")
    process_survey(small)
    SMALL.write_records(records, SMALL.samples(HOUR, part=2), "2026-03-01T04")
    process_survey(shutil.copytree(small.parent, small.parent.with_name("whole")) / small.name)
    for file in old:
        was = file.stat()
        file.write_bytes(bytes(was.st_size))
        os.utime(file, ns=(was.st_atime_ns, was.st_mtime_ns))
    process_survey(small)
    assert_same_stack(result(small, "gathers"), result(small, "gathers", "../whole/results"))


def test_killed_at_every_stage(small, ifdg, tmp_path):
    output = small.parent / "again"
    arguments = ["process", str(small), "-o", str(output), "--checkpoint-every", "0"]
    stages = [".ifdg/miniseed.json", "gathers.zarr.partial/checkpoint/manifest.json"]
    stages += ["cube.zarr.partial", "halves/second_half.zarr.partial", "earth.zarr.partial"]
    for mark in [*stages, "earth.zarr"]:
        with forked(arguments, tmp_path / "log") as process:
            while process.is_alive() and not (output / mark).exists():
                time.sleep(0.002)
        assert process.exitcode == -signal.SIGKILL, (tmp_path / "log").read_text()
    assert ifdg(*arguments).err.count("up to date") == 5
    assert_same_stack(result(small, "gathers", "again"), result(small, "gathers"))
    xr.testing.assert_allclose(result(small, "earth", "again").vs, result(small, "earth").vs, 1e-3)
    assert (output / "report.html").exists()
    assert not list(output.rglob("*.partial"))


@pytest.mark.parametrize("as_sac", [False, True])
def test_from_existing_correlations(small, ifdg, as_sac):
    gathers, file = small.parent / "results/gathers.zarr", small.with_name("other.toml")
    if as_sac:
        ifdg("export", gathers, "-o", gathers := small.parent / "pairs.sac")
    ifdg("init", gathers, "-o", file, "--water-depth", "700m")
    file.write_text(file.read_text().split("[run]")[0] + FEW_FREQUENCIES)
    ifdg("process", file, "-o", small.parent / "other")
    found, expected = (result(small, "cube", own).phase_velocity for own in ("other", "results"))
    np.testing.assert_allclose(found.median("station"), expected.median("station"), rtol=2e-3)
    assert ("not checked" in (small.parent / "other/report.html").read_text()) == as_sac


def test_init_finds_the_records_and_the_stations(small, ifdg):
    said = ifdg("init", small.parent, "-o", file := small.with_name("first.toml"))
    assert "Fill in water_depth" in said.out + said.err
    assert tomllib.loads(file.read_text()) == {
        "records": "records",
        "stations": "stations.csv",
        "correlate": {},
        "run": {},
        "invert": {},
    }
    assert "# Stations: 64" in file.read_text()
    assert "water_depth is missing" in ifdg("process", file, status=2).err


def test_other_files_in_the_folder_are_kept(small):
    (report := small.parent / "out/report.html").parent.mkdir()
    report.write_text("Mine")
    with pytest.raises(InputError, match=r"report\.html"):
        process_survey(small, report.parent)
    assert [file.read_text() for file in report.parent.iterdir()] == ["Mine"]


def test_an_overtone_is_mapped_and_inverted(tmp_path):
    survey = NoiseSurvey(side=24, overtone=0.7)
    more = "[run]\ndf = 0.04\n[invert]\nstride = 16\n[correlate]\nhalves = false\n"
    earth = process_survey(file := write(tmp_path, survey, survey.samples(4 * HOUR), more))
    overtone = result(file, "cube").phase_velocity.sel(mode=1).median("station").dropna("frequency")
    assert np.median(abs(overtone / survey.velocity(overtone.frequency.values, 1) - 1)) < 0.02
    below = np.arange(150, 1301, 50)
    found = earth.vs.load().interp(depth=700 + below).median("station")
    np.testing.assert_allclose(found, 300 + 14 * below**0.6, rtol=0.06)


def test_brigerbad(public_data, tmp_path):
    """Medians of the estimates that Marano et al. (2012) publish with these records."""
    folder = public_data / "brigerbad"
    lines = f"records = '{folder}'", f"stations = '{folder}/ArrayLayout.csv'", "water_depth = 0"
    (file := tmp_path / "survey.toml").write_text("\n".join(lines))
    curve = process_survey(file).predicted_velocity.load().median("station").squeeze()
    np.testing.assert_allclose(
        curve.interp(frequency=[5, 6, 7, 8]), [324, 259, 199, 170], rtol=0.07
    )
