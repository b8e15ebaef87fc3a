"""Stores that each format version wrote must open, whole, for ever. Never rewrite them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ifdg_gpu import InputError, open_gathers
from ifdg_gpu.io.results import open_cube
from ifdg_gpu.io.stores.zarr_store import open_store

STORES = Path(__file__).parent / "stores"


def test_gathers_of_format_1():
    gathers = open_gathers(STORES / "format-1/gathers.zarr")
    assert gathers.amplitude.dims == ("source", "y", "x", "time")
    np.testing.assert_array_equal(gathers.amplitude, np.arange(120).reshape(2, 3, 4, 5))
    np.testing.assert_array_equal(gathers.time, [-1, -0.5, 0, 0.5, 1])
    np.testing.assert_array_equal(gathers.x, 500_000.25 + 150 * np.arange(4))
    np.testing.assert_array_equal(gathers.source_y, [0, 300])


def test_cube_of_format_1(ifdg):
    """It is of a plane wave at 1000 m/s on 16 x 16 nodes."""
    cube = open_cube(STORES / "format-1/cube.zarr")
    assert dict(cube.sizes) == {"frequency": 1, "y": 16, "x": 16}
    middle = cube.isel(frequency=0, y=8, x=8)
    assert float(middle.phase_velocity) == pytest.approx(1000, rel=0.01)
    assert 0 < middle.phase_velocity_std < 20
    assert middle.coherence > 0.9
    assert (middle.fold, cube.fold[0, 0, 0]) == (1, 0)
    assert "robust" in ifdg("info", STORES / "format-1/cube.zarr").out


def test_cube_at_stations_of_format_1():
    """It is of waves at 950 m/s with 10 % anisotropy, fast toward 30 degrees; station 7 is dead."""
    cube = open_cube(STORES / "format-1/stations.zarr")
    assert dict(cube.sizes) == {"frequency": 1, "station": 49}
    assert cube.x.dims == ("station",)
    middle = cube.isel(frequency=0, station=24)
    found = [float(middle[name]) for name in ("phase_velocity", "anisotropy", "fast_azimuth")]
    assert found == pytest.approx([950, 10, 30], rel=0.01)
    assert np.flatnonzero(cube.node_status).tolist() == [7]
    assert middle.node_gain == 1


def test_later_format_is_refused(tmp_path):
    header = shutil.copytree(STORES / "format-1/gathers.zarr", tmp_path / "g.zarr") / "zarr.json"
    metadata = json.loads(header.read_text())
    metadata["attributes"]["format_version"] = 99
    header.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        open_gathers(tmp_path / "g.zarr")


def test_earth_model_of_format_1(ifdg):
    """It is of uniform sediment, with a vs of 500 m/s, under 100 m of water at two stations."""
    earth = open_store(STORES / "format-1/earth.zarr")
    assert earth.vs.dims == ("depth", "station")
    np.testing.assert_allclose(earth.vs.T, [[0, 500, np.nan]] * 2, rtol=0.02)
    np.testing.assert_array_equal(earth.depth, [50, 150, 5000])
    assert (earth.water_depth == 100).all()
    assert (abs(earth.velocity_residual) < 1).all()
    assert "linearised" in ifdg("info", STORES / "format-1/earth.zarr").out


def test_tomography_of_format_1(ifdg):
    """Two steps toward one trace that is 0.3 s late on Z and X."""
    earth = open_store(STORES / "format-1/tomography.zarr").load()
    np.testing.assert_allclose(earth.vs_start.T, [[0, 966, 1098]] * 4)
    np.testing.assert_array_equal(earth.vs_stage.sel(stage=1), earth.vs)
    assert float(earth.misfit[0]) == pytest.approx(0.3**2, rel=0.05)
    assert earth.component.values.tolist() == ["Z", "X"]
    assert "2 of 2 accepted" in ifdg("info", STORES / "format-1/tomography.zarr").out


def test_reflectivity_of_format_1(ifdg):
    """Three sensors over reflectors at 0.1 s and, negative, at 0.2 s."""
    section = open_store(STORES / "format-1/reflectivity.zarr").load()
    np.testing.assert_array_equal(section.x, [12.5, 25, 37.5])
    picked = section.sel(x=25, time=[0, 0.1, 0.2])
    np.testing.assert_array_equal(np.sign(picked.reflectivity), [np.nan, 1, -1])
    np.testing.assert_array_equal(picked.fold, [0, 2, 2])
    assert "3 of 3 used" in ifdg("info", STORES / "format-1/reflectivity.zarr").out
