"""What --overwrite may replace, and what a command leaves behind."""

import filelock
import numpy as np
import pytest
import xarray as xr
import zarr


@pytest.fixture
def own(ifdg, cube, tmp_path):
    cube.isel(x=slice(30, 34), y=slice(30, 33)).to_zarr(tmp_path / "c.zarr", consolidated=False)
    return tmp_path / "c.zarr"


def test_users_store_is_not_replaced(ifdg, own, store, tmp_path):
    zarr.open_group(theirs := tmp_path / "theirs.zarr").create_group("field")
    (theirs / "notes.txt").write_text("mine")
    said = ifdg("run", store, "--frequencies", 0.5, "-o", theirs, "--overwrite", status=2).err
    assert "not a result of ifdg-gpu" in said
    assert (theirs / "notes.txt").read_text() == "mine"


def test_result_with_a_users_file_in_it_is_not_replaced(ifdg, own, tmp_path):
    words = "export", own, "-o", tmp_path / "copy.zarr", "--overwrite"
    for _ in range(2):
        ifdg(*words)
    (tmp_path / "copy.zarr/notes.txt").write_text("mine")
    assert "it holds notes.txt" in ifdg(*words, status=2).err


@pytest.mark.parametrize("suffix", [".nc", ".tif", ".sgy", ".rsf"])
def test_only_our_own_file_is_replaced(ifdg, own, tmp_path, suffix):
    words = "export", own, "-o", (file := tmp_path / f"out{suffix}"), "--overwrite"
    for _ in range(2):
        ifdg(*words)
    xr.Dataset({"bathymetry": ("x", np.arange(3))}).to_netcdf(file, engine="h5netcdf")
    assert "another program wrote this" in ifdg(*words, status=2).err


def test_pictures_do_not_go_into_the_input(ifdg, own):
    assert "overlaps the input" in ifdg("plot", own, "-o", own, "--overwrite", status=2).err
    assert not list(own.glob("*.png"))


@pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")
@pytest.mark.parametrize("command", [["export"], ["invert", "--water-depth", 0]])
def test_drafts_of_killed_writers_are_removed(ifdg, own, tmp_path, command):
    for name in ("0123abcd", "ffffffff"):
        (tmp_path / f".out.nc.{name}.partial/new").mkdir(parents=True)
    with filelock.FileLock(tmp_path / ".out.nc.ffffffff.partial/lock"):
        ifdg(*command, own, "-o", tmp_path / "out.nc")
    assert {path.name for path in tmp_path.iterdir()} == {
        "c.zarr",
        "out.nc",
        ".out.nc.ffffffff.partial",
    }
