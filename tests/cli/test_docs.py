"""Runs the `ifdg` commands and the Python of the README and docs/, page by page."""

import contextlib
import io
import os
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu.cli import main
from ifdg_gpu.simulation.demo_records import SURVEY
from tests.support.local_s3 import serving

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "sh":
            commands = (shlex.split(line, comments=True) for line in text.splitlines())
            yield from (("ifdg", words[1:]) for words in commands if words[:1] == ["ifdg"])
        elif language in ("python", "toml", "csv"):
            yield language, text


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder that `ifdg demo` wrote, and what it printed."""
    folder, printed = tmp_path_factory.mktemp("demo"), io.StringIO()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit, match="0"),
    ):
        main(["demo"])
    return folder / "demo-output", printed.getvalue()


def test_demo(demo):
    folder, printed = demo
    median, worst = re.search(r"over the cube: +median (\S+) %.* (\S+) %", printed).groups()
    assert float(median) < 0.5
    assert float(worst) < 2
    assert xr.open_zarr(folder / "cube.zarr").phase_velocity.notnull().mean() > 0.6
    assert float(re.search(r"vs in the top 2 km: +median (\S+) %", printed)[1]) < 5
    assert len(list(folder.glob("*.png"))) == 8
    assert "Open demo-output/report.html" in printed


@pytest.mark.filterwarnings("ignore:.*XX.N0(304|809)")  # the faults that the demo plants
@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_examples(page, demo, ifdg, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    Path("demo-output").symlink_to(demo[0])
    Path("docs").symlink_to(ROOT / "docs")
    if "$SCHEDULER" in page.read_text():
        client = request.getfixturevalue("client")
        monkeypatch.setenv("SCHEDULER", client.scheduler.address)
        slurm = SimpleNamespace(SLURMCluster=lambda **job: contextlib.nullcontext(client.cluster))
        monkeypatch.setitem(sys.modules, "dask_jobqueue", slurm)
        # Starting workers is slow, and test_cluster.py does it.
        running = contextlib.nullcontext((client, "cpu"))
        monkeypatch.setattr("ifdg_gpu.execution.cluster.local_cluster", lambda *_: running)
    monkeypatch.setattr("ifdg_gpu.simulation.trial.SIDE", 40)
    with serving(monkeypatch, "survey"):
        for language, example in examples(page):
            if language in ("toml", "csv"):
                Path(example.split()[1]).write_text(example)
            elif language == "python":
                exec(example, {})
            elif example != ["demo"]:
                ifdg(*map(os.path.expandvars, example))
    if page.name in ("correlation.md", "noise.md"):
        found = xr.open_zarr("noise.zarr" if page.name == "noise.md" else "cube.zarr").load()
        assert (found.phase_velocity.notnull().mean("station") > 0.8).all()
        true = SURVEY.velocity(found.frequency.values)
        np.testing.assert_allclose(found.phase_velocity.median("station"), true, rtol=0.02)
    if page.name == "inversion.md":
        earth = xr.open_zarr("earth.zarr").load()
        assert earth.misfit.quantile(0.95) < 2
        assert abs(earth.velocity_residual / earth.predicted_velocity).quantile(0.95) < 0.02


def test_reference_is_that_of_the_docstrings():
    made = runpy.run_path(ROOT / "docs/make_reference.py")["reference"]()
    assert (ROOT / "docs/reference.md").read_text() == made, "run python docs/make_reference.py"


def test_pages_can_be_followed_in_one_folder():
    commands = [words for page in PAGES for kind, words in examples(page) if kind == "ifdg"]
    outputs = [w[w.index("-o") + 1] for w in commands if "-o" in w and "--overwrite" not in w]
    assert [name for name in outputs if outputs.count(name) > 1] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_architecture_names_real_files():
    named = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text())
    places = ROOT, ROOT / "ifdg_gpu", ROOT / "tests"
    assert len(named) > 30
    assert [name for name in named if not any((p / name).exists() for p in places)] == []
