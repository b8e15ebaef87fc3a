"""What each release offered still works, and what it wrote still opens."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest
import xarray as xr

from ifdg_gpu import adjoint_tomography, open_gathers
from ifdg_gpu.io.results import open_result
from tests.promises.record_release import COMMANDS, LINE, write_inputs
from tests.promises.surface import surface

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.json"))
pytestmark = pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")


@pytest.fixture(scope="module", params=RELEASES, ids=lambda file: file.stem)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with (
        tarfile.open(release.with_suffix(".tar.xz")) as archive,
        pytest.MonkeyPatch.context() as patch,
    ):
        archive.extractall(folder, filter="data")
        patch.chdir(folder)
        write_inputs()
    return folder


@pytest.fixture
def _inside(unpacked, monkeypatch):
    monkeypatch.chdir(unpacked)


def test_names_arguments_and_flags(release):
    now = surface()
    for name, then in json.loads(release.read_text()).items():
        assert name in now
        for argument, old in then.items():
            new = now[name].get(argument)
            assert new is not None, f"{name} has lost {argument}"
            assert old["place"] in (None, new["place"]), f"{name} has moved {argument}"
            allowed = old["default"] == "required" or new["default"].strip("'") == "auto"
            assert allowed or new["default"] == old["default"], f"{name}: default of {argument}"
        added = [now[name][argument]["default"] for argument in now[name].keys() - then.keys()]
        assert "required" not in added, f"{name} needs a further argument"


@pytest.mark.usefixtures("_inside")
@pytest.mark.parametrize("kind", ["gathers", "cube", "earth", "tomography", "reflectivity"])
def test_stores_open_whole(kind, ifdg, tmp_path):
    stored = xr.open_zarr(store := f"{kind}.zarr", chunks=None)
    xr.testing.assert_equal((open_gathers if kind == "gathers" else open_result)(store), stored)
    assert all(values.notnull().any() for values in stored.values())
    ifdg("info", store)
    if kind != "gathers":
        ifdg("export", store, "-o", tmp_path / "copy.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "copy.nc"), stored)


@pytest.mark.usefixtures("_inside")
@pytest.mark.parametrize("name", COMMANDS)
def test_checkpoint_starts_again_with_a_message(name, ifdg, tmp_path):
    assert Path(f"{name}-again.zarr.partial/checkpoint/manifest.json").is_file()
    words = COMMANDS[name].replace("--checkpoint-every 0", "").split()
    assert "another version" in ifdg(*words, "-o", f"{name}-again.zarr").err
    ifdg(*words, "-o", tmp_path / "fresh.zarr")
    xr.testing.assert_equal(
        xr.open_zarr(f"{name}-again.zarr"), xr.open_zarr(tmp_path / "fresh.zarr")
    )


@pytest.mark.usefixtures("_inside")
def test_folder_of_steps_starts_again_with_a_message(caplog, tmp_path):
    steps = shutil.copytree("steps", tmp_path / "steps")
    found = adjoint_tomography("start.nc", "line.zarr", **LINE, checkpoint=steps)
    assert "another version" in caplog.text
    xr.testing.assert_equal(found, adjoint_tomography("start.nc", "line.zarr", **LINE))
