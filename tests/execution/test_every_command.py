"""All long commands resume after kill -9, and give the same result on Dask workers."""

import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import save_gathers, simulate_shots
from ifdg_gpu.dispersion.inversion.problem import Problem
from ifdg_gpu.gradiometry.estimators.carrier.estimator import Carrier
from ifdg_gpu.gradiometry.noise.band_stack import BandStack
from ifdg_gpu.interferometry.preprocessing import Preprocessor
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.simulation.solver.propagation import Propagator
from tests.support.batch_runs import FLAGS, events, forked
from tests.support.field_arrays import random_noise, scattered, write_records
from tests.support.layered_media import curves_of

pytestmark = pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")

SURVEY = """
peak_frequency = 0.3
max_lag = 6
duration = 40
components = "ZZ,XZ"
[model]
x = [0, 9000]
depth = 3000
spacing = 150
water_depth = 600
[[model.layer]]
vp = 2000
vs = 1000
density = 2200
[sources]
x = { start = 1000, stop = 8000, step = 1400 }
[receivers]
x = { start = 1000, stop = 8000, step = 500 }
"""


def _records(seconds):
    records = random_noise(scattered(6, 150.0, 35.0), (0.6, 0.8), 700, seconds=seconds, rate=2.5)
    # Without noise of each sensor's own, the error bars would measure nothing but rounding.
    records["amplitude"] += np.random.default_rng(0).normal(0, 0.2, records.amplitude.shape)
    write_records(Path("records"), records, 2.5)
    return ["records", "--stations", "stations.csv"]


def _run(survey):
    return [survey, *FLAGS], (Carrier, "adder")


def _import(survey):
    return [survey, "--fmax", "0.8"], (BlockReader, "read_in_any_order")


def _correlate(survey):
    return [*_records(24_000), "--max-lag", "8s", "--window", "40s"], (Preprocessor, "__call__")


def _noise(survey):
    return [*_records(6000), "--frequencies", "0.65,0.75", "--window", "60s"], (BandStack, "add")


def _invert(survey):
    curve = curves_of().squeeze("mode", drop=True)
    places = {"y": 200.0 * np.arange(40), "x": 200.0 * np.arange(50)}
    factor = xr.DataArray(np.random.default_rng(0).uniform(0.95, 1.05, (40, 50)), places)
    (curve * factor.where(factor > 0.96)).to_zarr("cube.zarr", zarr_format=2)
    return ["cube.zarr", "--water-depth", "800", "--smoothing", "200", "--fill"], (Problem, "pose")


def _simulate(survey):
    Path("survey.toml").write_text(SURVEY)
    return ["survey.toml", "--save-model", "out/model.zarr"], (Propagator, "run")


def _tomography(survey):
    depth, x = np.arange(100.0, 3000, 200), np.arange(0, 9001.0, 200)
    values = {"vp": (1500, 2200), "vs": (0, 1000), "density": (1000, 2200)}
    layers = {name: ("depth", np.where(depth < 600, *two) * 1.0) for name, two in values.items()}
    start = xr.Dataset(layers, {"depth": depth}).expand_dims(x=x, axis=1)
    start.to_zarr("start.zarr", zarr_format=2)
    ends = {"sources": [(0, np.nan), (9e3, np.nan)], "receivers": [(p, np.nan) for p in x[::5]]}
    true = start.assign(vs=start.vs * (1 + 0.05 * np.sin(start.x / 1500)))
    save_gathers(simulate_shots(true, **ends, peak_frequency=0.3, duration=20), "line.zarr")
    return ["start.zarr", "line.zarr", "--peak-frequency", "0.3", "--stages", "0.3"], (
        Propagator,
        "run",
    )


def assert_same(found, expected, tolerance):
    found = xr.load_dataset(found, engine="zarr")
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        scale = float(abs(values.astype(float)).max())
        assert np.isfinite(scale), name
        # A fit's error comes from a second difference of its misfit, which magnifies rounding.
        scale *= 100 if name == "phase_velocity_std" and "station" in values.dims else 1
        np.testing.assert_allclose(found[name], values, 0, tolerance * scale, err_msg=name)


@pytest.mark.parametrize(
    "prepare",
    [_run, _import, _correlate, _noise, _invert, _simulate, _tomography],
    ids=lambda prepare: prepare.__name__[1:],
)
def test_killed_and_on_workers(prepare, long_survey, ifdg, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own, (kind, method) = prepare(str(long_survey[0]))
    output, manifest = (
        Path("out/result.zarr"),
        Path("out/result.zarr.partial/checkpoint/manifest.json"),
    )
    arguments = [prepare.__name__[1:], *own, "-o", str(output), "--log-format", "json"]
    arguments += ["--checkpoint-every", "0", "--memory", "1GB"]
    arguments += ["--backend", "cpu"] * (prepare is not _import)
    # The work is counted where the science does it, and not taken from the runner's word.
    work, calls = getattr(kind, method), []

    def counted(*arguments, **keywords):
        calls.extend([time.monotonic()] * (len(arguments[2].velocity) if kind is Problem else 1))
        return work(*arguments, **keywords)

    monkeypatch.setattr(kind, method, counted)

    ifdg(*arguments)
    whole, expected = len(calls), xr.load_dataset(output, engine="zarr")
    duration, random, kills = calls[-1] - calls[0], np.random.default_rng(0), 0
    shutil.rmtree("out")
    while kills < 4:
        before = manifest.read_bytes() if manifest.exists() else b""
        with forked(arguments, tmp_path / "log") as process:
            # Every other run is given the time to reach a checkpoint.
            while kills % 2 and process.is_alive() and _content(manifest) in (b"", before):
                time.sleep(0.002)
            time.sleep(random.uniform(0, duration / 3))
        assert process.exitcode in (0, -signal.SIGKILL), (tmp_path / "log").read_text()
        kills += 1
        if output.exists():
            assert_same(output, expected, 0)
            shutil.rmtree("out")
            duration, kills = duration / 2, 0
    calls.clear()
    done = events(ifdg(*arguments).err)["resume"]["done"]
    assert_same(output, expected, 0)
    # A tomography's steps are unequal, and it ends with a further evaluation. Columns go by 16.
    spare = {_tomography: whole / 4, _invert: 16}.get(prepare, 1)
    assert len(calls) <= whole * (1 - done) + spare
    assert not list(Path("out").glob("*.partial"))

    calls.clear()
    log = events(ifdg(*arguments, "--overwrite", "--scheduler", client.scheduler.address).err)
    assert "resume" not in log
    assert not calls
    assert_same(output, expected, 1e-4)


def _content(file):
    try:
        return file.read_bytes()
    except FileNotFoundError:
        return b""
