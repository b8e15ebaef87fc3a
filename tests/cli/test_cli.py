import json
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
import xarray as xr

from tests.support.compare import assert_same_cube

BAND = ("--frequencies", "0.35,500mHz,0.65Hz")


@pytest.fixture
def stored_cube(ifdg, store, tmp_path):
    ifdg("run", store, "-o", tmp_path / "cube.zarr", *BAND)
    return tmp_path / "cube.zarr"


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ifdg_gpu", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in run.stdout
    assert not re.search(r"\| +(numpy|xarray|numba|zarr|matplotlib|cupy)$", run.stderr, re.M)


def test_run_on_the_cpu_does_not_import_cupy(store, tmp_path):
    (tmp_path / "cupy.py").write_text("open(__file__ + '.imported', 'w')\nraise ImportError")
    words = ["run", store, "-o", "cube.zarr", "--frequencies", "0.5", "--backend", "cpu"]
    subprocess.run([sys.executable, "-m", "ifdg_gpu", *words], cwd=tmp_path, check=True)
    assert not (tmp_path / "cupy.py.imported").exists()


def test_run_writes_the_cube_of_the_library(ifdg, store, cube, tmp_path):
    output = ifdg("run", store, "-o", tmp_path / "cube.zarr", *BAND, "--memory", "1GB")
    assert output.out == ""
    assert re.search(r"Group velocity: +8\d\d m/s", output.err)
    assert "Mapped 100% of the nodes" in output.err
    assert re.search(r"100%.*B/s, 0 s left", output.err)
    stored = xr.open_zarr(tmp_path / "cube.zarr", chunks=None)
    assert_same_cube(stored, cube)
    assert stored.fold.dtype.kind == "i"


def test_torus_with_units(ifdg, store, tmp_path):
    ifdg("run", store, "-o", tmp_path / "c", *BAND, "--torus", "0.83km/s,830,5s,-5000ms,1")
    torus = json.loads(xr.open_zarr(tmp_path / "c").settings)["torus"]
    assert list(torus.values()) == [830, 830, 5, -5, 1]


def test_dry_run_writes_nothing(ifdg, store, tmp_path):
    flags = "--dry-run", "--memory", "50MB", "--side", "causal"
    plan = ifdg("run", store, "-o", tmp_path / "cube.zarr", *flags).out
    assert float(re.search(r"To read: +([\d.]+) MB of 17\.8 MB", plan)[1]) < 17.8 / 2
    assert float(re.search(r"Memory: +([\d.]+) MB", plan)[1]) <= 50
    assert not any(tmp_path.iterdir())


def test_existing_result_needs_overwrite_and_outlives_a_failed_run(ifdg, store, stored_cube, cube):
    again = ("run", store, "-o", stored_cube)
    assert "--overwrite" in ifdg(*again, status=2).err
    error = ifdg(*again, "--overwrite", "--fmax", "9", status=2).err
    assert re.fullmatch(r"Error: .*gathers\.zarr: .*Nyquist.*\n", error)
    assert_same_cube(xr.open_zarr(stored_cube), cube)
    ifdg(*again, "--overwrite", "--frequencies", "0.4")
    assert xr.open_zarr(stored_cube).frequency.values.tolist() == [0.4]


def test_full_disk_is_refused_before_the_work(ifdg, store, tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    error = ifdg("run", store, "-o", tmp_path / "cube.zarr", status=2).err
    assert "disk is too full" in error
    assert "%" not in error


def test_info(ifdg, store, stored_cube):
    facts = ifdg("info", store).out
    assert re.search(r"Nodes: +72 x 64", facts)
    assert "321 every 0.25 s; Nyquist 2 Hz" in facts
    points, frequency = re.findall(r"([\d.]+) at ([\d.]+) Hz", facts)[-1]
    assert float(points) == pytest.approx(910 / float(frequency) / 150, rel=0.05)
    assert "0.35 to 0.65 Hz, 3 in all" in ifdg("info", stored_cube).out


def test_report_is_self_contained_and_keeps_text_as_text(ifdg, store, tmp_path):
    name = "<script>&$x$.zarr"
    shutil.copytree(store, tmp_path / "in" / name)
    ifdg("run", tmp_path / "in" / name, "-o", tmp_path / name, *BAND)
    ifdg("plot", tmp_path / name, "-o", tmp_path / "report.html", "--point", "5km,4km")
    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed((tmp_path / "report.html").read_text())
    assert "script" not in dict(tags)
    links = [attrs.get("src") or attrs["href"] for _, attrs in tags if {"src", "href"} & {*attrs}]
    assert [link[:22] for link in links] == ["data:image/png;base64,"] * 6
    assert f"Phase velocity: {name}" in texts


def test_one_figure(ifdg, stored_cube, tmp_path):
    command = ("plot", stored_cube, "-o", tmp_path / "curves.png", "--kind", "curves")
    assert "off the array" in ifdg(*command, "--point", "99km,0", status=2).err
    ifdg(*command)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
