"""What every reader of gathers must do, on one survey saved in each format."""

import os
import pickle
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import InputError, open_gathers, phase_velocity
from ifdg_gpu.io.formats.detection import expand
from tests.support import wavefields as waves
from tests.support.compare import assert_same_cube
from tests.support.format_files import WRITERS, each_trace, station_table
from tests.support.peer_files import PEER_WRITERS


@cache
def shots():
    sources = np.array([[-4500.0, 600], [2100, 9000]])
    gathers = waves.correlations((19, 21), sources, 300.0, step=0.05, max_lag=18)
    gathers = waves.with_noise(gathers, 0.003).sel(time=slice(-1, None))
    east = {name: gathers[name] + 500_000 for name in ("x", "source_x")}
    return gathers.assign_coords(east)


@cache
def virtual_shots():
    """From two corners of the array, as programs that correlate pairs of stations have them."""
    sources = np.array([[0.0, 0], [3600, 3300]])
    return waves.correlations((12, 13), sources, 300.0, step=0.1, max_lag=14)


def as_pairs(write, gathers, folder):
    nodes = {
        f"XX.N{n:03d}": node for n, (*_, node, _) in enumerate(each_trace(gathers.isel(source=[0])))
    }
    names = {node: name for name, node in nodes.items()}
    traces = {}
    for _, _, origin, node, trace in each_trace(gathers):
        pair = names[origin], names[node]
        traces[*sorted(pair), "ZZ"] = trace if pair[0] <= pair[1] else trace[::-1]
    write(folder / "pairs", 0.1, traces)
    return {"paths": folder / "pairs", "stations": station_table(folder, nodes)}


@pytest.fixture(scope="module", params=WRITERS + PEER_WRITERS, ids=lambda writer: writer.__name__)
def writer(request):
    return request.param


@pytest.fixture(scope="module")
def survey(writer):
    return shots() if writer in WRITERS else virtual_shots()


@pytest.fixture(scope="module")
def saved(writer, survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    return writer(survey, folder) if writer in WRITERS else as_pairs(writer, survey, folder)


def assert_is(found, survey):
    found = found.reset_coords("component", drop=True) if "component" in found.coords else found
    found = found.compute().transpose(*survey.amplitude.dims)
    # IBM's floats have as few as 21 bits.
    np.testing.assert_allclose(found.amplitude, survey.amplitude, rtol=2e-6, atol=1e-12)
    for name in survey.coords:
        np.testing.assert_allclose(found[name], survey[name], rtol=0, atol=1e-6)


def test_reads_what_was_written_and_only_when_asked(saved, survey):
    gathers = open_gathers(**saved)
    assert not gathers.amplitude.variable._in_memory
    assert (gathers.x.dtype, gathers.x.units, gathers.time.units) == (np.float64, "m", "s")
    assert_is(gathers, survey)


def test_any_part_can_be_read_by_a_copy(saved, survey):
    part = {"source": [1], "y": slice(11, 3, -4), "x": slice(5, 7), "time": slice(100, 140)}
    gathers = pickle.loads(pickle.dumps(open_gathers(**saved)))
    assert_is(gathers.isel(part), survey.isel(part))
    assert gathers.amplitude.isel(time=slice(0)).values.size == 0


def test_same_cube(saved, survey):
    found, expected = (
        phase_velocity(g, frequencies=[0.6, 0.7]) for g in (open_gathers(**saved), survey)
    )
    assert abs(waves.relative_error(expected)).median() < 0.01
    assert_same_cube(found, expected)


def test_import_and_info(saved, survey, ifdg, tmp_path):
    paths = saved["paths"] if isinstance(saved["paths"], list) else [saved["paths"]]
    flags = [f"--{name}={value}" for name, value in saved.items() if name != "paths"]
    assert "{x} x {y}".format_map(survey.sizes) in ifdg("info", *paths, *flags).out
    ifdg("import", *paths, *flags, "-o", tmp_path / "survey.zarr")
    assert_is(xr.open_zarr(tmp_path / "survey.zarr", chunks=None), survey)


def test_truncated_file_is_named(saved, tmp_path):
    files = [file for file in expand(saved["paths"]) if file.is_file()]
    if not files:
        pytest.skip("Zarr has tests of its own")
    victim = max(reversed(files), key=lambda file: file.stat().st_size)
    whole = shutil.copy2(victim, tmp_path)
    try:
        os.truncate(victim, victim.stat().st_size * 2 // 3 + 1)
        with pytest.raises(InputError, match=Path(victim).name):
            open_gathers(**saved).load()
    finally:
        shutil.copy2(whole, victim)
