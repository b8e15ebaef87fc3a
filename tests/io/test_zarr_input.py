"""Reading stores that other programs wrote, whole or damaged."""

import json
import pickle
import shutil
import subprocess
import sys

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from ifdg_gpu import DataWarning, InputError, Torus, open_gathers, phase_velocity
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.io.stores.plain_shards import PlainShards
from ifdg_gpu.io.stores.zarr_writer import create_array
from tests.support.compare import assert_same_cube
from tests.support.wavefields import BAND

CHUNKS = (1, 16, 24, 32)
TORUS = Torus(830, 830, 3, -3, 2)
LAYOUTS = {
    "format 2, Blosc": (2, {"compressors": [numcodecs.Blosc("lz4")]}),
    "format 2, plain": (2, {"compressors": None}),
    "format 2, a codec that TensorStore lacks": (2, {"compressors": [numcodecs.LZ4()]}),
    "format 3, zstd": (3, {}),
    "format 3, shards": (3, {"shards": (1, 32, 48, 352), "compressors": None}),
}
any_layout = pytest.mark.parametrize("layout", LAYOUTS)


def write(gathers, path, layout, **encoding):
    zarr_format, codecs = LAYOUTS[layout]
    encoding = {"amplitude": {"chunks": CHUNKS, **codecs, **encoding}}
    gathers.to_zarr(path, encoding=encoding, zarr_format=zarr_format, consolidated=False)
    return path


def chunk_files(path):
    files = (path / "amplitude").rglob("*")
    return sorted(file for file in files if file.is_file() and file.name[0].isdigit())


@any_layout
def test_reads_what_was_written(gathers, tmp_path, layout):
    opened = open_gathers(write(gathers, tmp_path / "g.zarr", layout))
    part = {"source": [2, 0], "y": slice(50, 3, -3), "x": 7}
    xr.testing.assert_equal(opened.isel(part), gathers.isel(part))
    xr.testing.assert_equal(pickle.loads(pickle.dumps(opened)), gathers)


def test_zeros_survive_a_fill_value_of_zero(gathers, tmp_path):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    for name, variable in gathers.variables.items():
        attributes = {"_ARRAY_DIMENSIONS": variable.dims}
        blosc = numcodecs.Blosc()
        group.create_array(name, data=variable.values, attributes=attributes, compressors=blosc)
    assert group["time"].fill_value == 0
    xr.testing.assert_equal(open_gathers(tmp_path), gathers)


def test_packed_integers_are_scaled(gathers, tmp_path):
    step = float(abs(gathers.amplitude).max()) / 3e4
    packing = {"dtype": "int16", "scale_factor": step, "_FillValue": -32768}
    opened = open_gathers(write(gathers, tmp_path / "g.zarr", "format 3, zstd", **packing))
    np.testing.assert_allclose(opened.amplitude, gathers.amplitude, atol=step)


@any_layout
def test_writer_that_stopped_after_one_of_three_blocks(gathers, tmp_path, layout):
    fill = {"_FillValue": 0} if LAYOUTS[layout][0] == 2 else {"fill_value": 0}
    path = write(gathers, tmp_path / "g.zarr", layout, **fill)
    files = chunk_files(path)
    for file in files[len(files) // 3 :]:
        file.unlink()
    assert open_gathers(path).amplitude[1:].isnull().all()
    with pytest.warns(DataWarning, match="Left out 2 gather.*source 1, 2"):
        cube = phase_velocity(path, frequencies=BAND, torus=TORUS)
    expected = phase_velocity(gathers.isel(source=[0]), frequencies=BAND, torus=TORUS)
    assert cube.fold.max() == 2  # the sides of one gather
    difference = abs(cube.phase_velocity / expected.phase_velocity - 1)
    assert difference.count() > 0.9 * expected.phase_velocity.count()
    assert difference.max() < 5e-3


def test_chunks_that_the_torus_misses_are_never_fetched(gathers, tmp_path):
    path = write(gathers, tmp_path / "g.zarr", "format 2, plain")
    offsets = np.hypot(gathers.x - gathers.source_x, gathers.y - gathers.source_y)
    inside = (abs(gathers.time - offsets / 830) < 5).transpose(*gathers.amplitude.dims).values
    needed = 0
    for file in chunk_files(path):
        index = map(int, file.name.split("."))
        if inside[tuple(slice(i * n, i * n + n) for i, n in zip(index, CHUNKS, strict=True))].any():
            needed += file.stat().st_size
        else:
            file.write_bytes(b"unreadable")
    settings = {"frequencies": BAND, "torus": TORUS, "side": "causal"}
    assert_same_cube(phase_velocity(path, **settings), phase_velocity(gathers, **settings))
    assert (
        make_plan(open_gathers(path), Settings(**settings), Runner.of("cpu")).bytes_to_read
        == needed
    )
    assert needed < gathers.amplitude.nbytes / 3


@any_layout
def test_truncated_chunk(gathers, tmp_path, layout):
    path = write(gathers, tmp_path / "g.zarr", layout)
    for file in chunk_files(path)[-len(chunk_files(path)) // 3 :]:
        file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"g\.zarr.*truncated"):
        phase_velocity(path, frequencies=BAND, torus=TORUS)


def test_flipped_bit_fails_the_checksum(store, tmp_path):
    path = shutil.copytree(store, tmp_path / "g.zarr")
    content = bytearray(chunk_files(path)[0].read_bytes())
    content[1000] ^= 1
    chunk_files(path)[0].write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        open_gathers(path).load()


@pytest.mark.parametrize("name", ["amplitude", "time"])
def test_header_that_claims_an_absurd_size(store, tmp_path, name):
    header = shutil.copytree(store, tmp_path / "g.zarr") / name / "zarr.json"
    metadata = json.loads(header.read_text())
    metadata["shape"][-1] = 10**13
    header.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"claims a size of .*10,000,000,000,000"):
        open_gathers(tmp_path / "g.zarr")


def test_paths_that_are_no_store(tmp_path):
    with pytest.raises(InputError, match=r"absent\.zarr: no such file"):
        open_gathers(tmp_path / "absent.zarr")
    with pytest.raises(InputError, match="not a Zarr store"):
        open_gathers(tmp_path)
    (tmp_path / "zarr.json").write_text("{")
    with pytest.raises(InputError, match=r"metadata .* cannot be read"):
        open_gathers(tmp_path)


@given(st.lists(st.integers(0, 23), min_size=6, max_size=6))
def test_plain_shards_against_zarr_python(tmp_path_factory, ends):
    path, values = (
        tmp_path_factory.mktemp("shards"),
        np.random.default_rng(0).random((24,) * 3, "f4"),
    )
    create_array(path, dict.fromkeys("abc", 24), "f4", {}, chunks=(2, 3, 5), shards=(4, 9, 20))
    (array := zarr.open_array(path))[:] = values
    box = tuple(slice(min(pair), max(pair) + 1) for pair in zip(ends[::2], ends[1::2], strict=True))
    assert PlainShards.suits(array)
    np.testing.assert_array_equal(PlainShards(path, array).read(box), values[box])


def foreign_store(path, values, zarr_format, **encoding):
    coords = {"y": np.arange(4.0), "x": np.arange(4.0), "time": np.arange(40.0)}
    dataset = xr.Dataset({"amplitude": (list(coords), np.broadcast_to(values, (4, 4, 40)))}, coords)
    options = {
        "encoding": {"amplitude": encoding},
        "consolidated": False,
        "write_empty_chunks": False,
    }
    dataset.to_zarr(path, zarr_format=zarr_format, **options)
    return path


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_absent_chunk_of_integers_is_zeros(tmp_path, zarr_format):
    values, fill = (
        np.repeat(np.int16([0, 7]), 20),
        {"_FillValue" if zarr_format == 2 else "fill_value": 0},
    )
    store = foreign_store(tmp_path / "a", values, zarr_format, chunks=(4, 4, 20), **fill)
    assert not [*store.glob("amplitude/0.0.0"), *store.glob("amplitude/c/0/0/0")]
    assert (open_gathers(store).amplitude == values).all()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_samples_keep_their_mask(tmp_path, zarr_format):
    values = np.ones((4, 4, 40))
    values[1, 2] = np.nan
    packing = {"dtype": "u2", "scale_factor": 0.001, "add_offset": -30, "_FillValue": 0}
    store = foreign_store(tmp_path / "a", values, zarr_format, **packing)
    np.testing.assert_allclose(open_gathers(store).amplitude, values, atol=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_forked_child_reads_too(tmp_path):
    script = f"""
import multiprocessing
from ifdg_gpu import open_gathers
gathers = open_gathers({str(foreign_store(tmp_path / "a", 2.0, 3))!r})
def read():
    assert (gathers.amplitude.values == 2).all()
    assert (open_gathers(gathers.encoding["source"]).amplitude.values == 2).all()
read()
(child := multiprocessing.get_context("fork").Process(target=read)).start()
child.join()
raise SystemExit(abs(child.exitcode))
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=100).returncode == 0
