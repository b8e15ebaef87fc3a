import signal

import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr

from ifdg_gpu import InputError, open_gathers
from ifdg_gpu.io.gathers import streaming_layout
from ifdg_gpu.io.gathers.block_reader import BlockReader
from tests.support import format_files
from tests.support.batch_runs import events


def test_import_resumes(ifdg, gathers, tmp_path, monkeypatch):
    table, output = format_files.rsf(gathers, tmp_path)["sources"], tmp_path / "survey.zarr"
    monkeypatch.setattr(streaming_layout, "_SHARD_BYTES", 600_000)
    arguments = ("import", tmp_path, "--sources", table, "-o", output, "--log-format", "json")
    read, boxes = BlockReader.read, []

    def read_then_stop(reader, box):
        boxes.append(box)
        if len(boxes) == 12:
            signal.raise_signal(signal.SIGTERM)
        return read(reader, box)

    monkeypatch.setattr(BlockReader, "read", read_then_stop)
    ifdg(*arguments, status=143)
    assert not output.exists()
    assert "changed since: fmax" in ifdg(*arguments, "--fmax", "0.5", status=2).err
    assert 0.2 < events(ifdg(*arguments).err)["resume"]["done"] < 0.7
    assert len({str(box) for box in boxes}) == len(boxes)
    xr.testing.assert_allclose(open_gathers(output), gathers, rtol=1e-12)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    trapped = np.full((2, 2, 2), Trap())
    np.save(tmp_path / "a.npy", trapped)
    np.savez_compressed(tmp_path / "b.npz", amplitude=trapped, x=trapped[0, 0])
    trapped.dump(tmp_path / "c.sac")
    for name, message in {
        "a.npy": "unpickled",
        "b.npz": "unpickled",
        "c.sac": "not a format",
    }.items():
        with pytest.raises(InputError, match=message):
            open_gathers(tmp_path / name, axes="y=0:1,x=0:1,time=0:1")
    assert not (tmp_path / "sprung").exists()


def test_plate_scan_straight_from_its_npz(public_data, ifdg, tmp_path):
    ifdg("run", public_data / "lamb-plate/simulated_steel.npz", "-o", tmp_path / "cube.csv")
    assert pd.read_csv(tmp_path / "cube.csv").phase_velocity.median() == pytest.approx(
        1571, rel=0.03
    )


@pytest.fixture(params=["cube", "earth"])
def result(request, cube, tmp_path):
    """The stored result, and its main variable."""
    vs = np.arange(60, dtype=np.float32).reshape(5, 3, 4)
    coords = {
        "depth": 25 + 50.0 * np.arange(5),
        "y": 6e6 + 150.0 * np.arange(3),
        "x": np.arange(4.0),
    }
    earth = xr.Dataset(
        {name: (list(coords), vs * n) for n, name in enumerate(["vs", "vp"], 1)}, coords
    )
    dataset, name = (cube, "phase_velocity") if request.param == "cube" else (earth, "vs")
    dataset = dataset.assign_attrs(crs='mine" n1=9\n\f\f\4é')
    dataset.to_zarr(tmp_path / "in.zarr", consolidated=False)
    return dataset, dataset[name]


@pytest.fixture
def exported(ifdg, result, tmp_path):
    def export(suffix):
        ifdg("export", tmp_path / "in.zarr", "-o", tmp_path / f"out{suffix}")
        return tmp_path / f"out{suffix}"

    return export


def test_netcdf(result, exported):
    found = xr.load_dataset(exported(".nc"))
    xr.testing.assert_equal(found, result[0])
    assert found.crs == result[0].crs


def test_csv(result, exported):
    found = pd.read_csv(exported(".CSV")).set_index(list(result[1].dims)).to_xarray()
    xr.testing.assert_allclose(found, xr.broadcast(result[0])[0].transpose(*result[1].dims))


def test_rsf(result, exported):
    header, _, samples = exported(".rsf").read_bytes().partition(b"\f\f\4")
    keys, main = dict(word.split("=") for word in header.decode().split() if "=" in word), result[1]
    np.testing.assert_array_equal(np.frombuffer(samples, "<f4").reshape(main.shape), main)
    assert header.count(b"n1=") == 1
    for n, dim in enumerate(main.dims[::-1], 1):
        axis = float(keys[f"o{n}"]) + float(keys[f"d{n}"]) * np.arange(int(keys[f"n{n}"]))
        np.testing.assert_allclose(axis, main[dim])


def test_segy(result, exported):
    main = result[1]
    with segyio.open(exported(".sgy")) as file:
        np.testing.assert_array_equal(segyio.tools.cube(file), main.transpose("y", "x", ...))
        unit = float(file.text[0].decode().split("stands for")[1].split()[0])
        np.testing.assert_allclose(file.samples * unit, main[main.dims[0]])
        last = file.header[file.tracecount - 1]
        assert last[segyio.su.cdpy] / -last[segyio.su.scalco] == main.y[-1]


def test_station_names_stay_text_in_csv(ifdg, tmp_path):
    values = {"phase_velocity": (("frequency", "station"), [[-1.0, 2]])}
    cube = xr.Dataset(values, {"frequency": [1], "station": np.array(["=1+1", 'a,"b'], object)})
    cube.to_zarr(tmp_path / "in.zarr", consolidated=False)
    ifdg("export", tmp_path / "in.zarr", "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").station.tolist() == ["'=1+1", 'a,"b']


def test_run_writes_the_format_of_the_suffix(ifdg, store, cube_of_store, tmp_path):
    ifdg("run", store, "-o", tmp_path / "cube.nc", "--frequencies", "0.35,0.5,0.65")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "cube.nc"), cube_of_store)
    uneven = ("run", store, "-o", tmp_path / "cube.rsf", "--frequencies", "0.35,0.4,0.65")
    assert "needs even axes" in ifdg(*uneven, status=2).err
    assert "neither" in ifdg("export", store, "-o", tmp_path / "gathers.nc", status=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["cube.nc"]
