"""Results as GDAL places them, and as our own commands read them back."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.warp
import segyio
import xarray as xr

from ifdg_gpu import phase_velocity
from ifdg_gpu.datasets.layout import arrange
from ifdg_gpu.io.results import open_result
from tests.support.wavefields import correlations

CRS = "EPSG:32632"


def on_the_map(nodes):
    names = ("easting", "northing") if "easting" in nodes.coords else "xy"
    return xr.broadcast(*(nodes[name] for name in names))


def planar(east, north, layer):
    return 1000 + (east - 500_000) / 10 + (north - 4_980_000) / 100 + 500 * layer


def result_of(kind, turn=0.0, scatter=0.0, descending=False):
    """On 24 x 20 nodes 150 m apart, with values that say where they are."""
    steps = (
        150
        * (np.indices((20, 24))[::-1].reshape(2, -1).T @ [1, 1j])
        * np.exp(-1j * np.radians(turn))
    )
    steps += scatter * np.random.default_rng(0).normal(size=len(steps))
    nodes = arrange(
        np.c_[500_000 + steps.real, 4_980_000 + steps.imag], [f"XX.{n}" for n in range(480)]
    ).coordinates
    dim, axis = ("frequency", [0.3, 0.4, 0.5]) if kind == "cube" else ("depth", [0.0, 50, 100])
    values = (
        planar(*on_the_map(nodes), xr.DataArray(range(3), {dim: axis}))
        .astype("f4")
        .drop_attrs(deep=False)
    )
    names = ["phase_velocity", "phase_velocity_std"] if kind == "cube" else ["vs", "vp", "density"]
    result = nodes.assign(
        {
            name: (values * n).transpose(dim, *sorted(nodes.dims)[::-1])
            for n, name in enumerate(names, 1)
        }
    )
    return result.isel({"y": slice(None, None, -1)} if descending else {}).assign_attrs(crs=CRS)


@pytest.fixture
def export(ifdg, tmp_path):
    def export(result, suffix, *flags, status=0):
        result.to_zarr(tmp_path / "in.zarr", consolidated=False, mode="w")
        said = ifdg(
            "export", tmp_path / "in.zarr", "-o", tmp_path / f"out{suffix}", *flags, status=status
        )
        return said.err if status else tmp_path / f"out{suffix}"

    return export


@pytest.mark.parametrize("grid", [{}, {"descending": True}, {"turn": 20}], ids=str)
@pytest.mark.parametrize("suffix", [".nc", ".tif"])
@pytest.mark.parametrize(("kind", "name"), [("cube", "phase_velocity"), ("earth", "vs")])
def test_gdal_finds_the_value_at_a_point(export, kind, name, suffix, grid):
    file = export(result := result_of(kind, **grid), suffix)
    east, north = (float(own.isel(x=17, y=3)) for own in on_the_map(result))
    point = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(east, north)
    with rasterio.open(f"netcdf:{file}:{name}" if suffix == ".nc" else file) as raster:
        assert (raster.crs.to_epsg(), raster.count) == (32632, 3)
        np.testing.assert_allclose(raster.res, 150)
        (x,), (y,) = rasterio.warp.transform("EPSG:4326", raster.crs, [point[0]], [point[1]])
        np.testing.assert_allclose(raster.xy(*raster.index(x, y)), (east, north), rtol=0, atol=1e-3)
        np.testing.assert_allclose(
            next(raster.sample([(x, y)])), planar(east, north, np.arange(3)), rtol=1e-6
        )
        if "turn" not in grid:
            assert (raster.transform.c, raster.transform.f) == (499_925, 4_982_925)
        if suffix == ".tif":
            assert (
                raster.descriptions[1]
                == {"cube": "phase_velocity 0.4 Hz", "earth": "vs 50 m"}[kind]
            )
    if suffix == ".nc":
        node = xr.load_dataset(file).isel(x=17, y=3)
        np.testing.assert_allclose((node.longitude, node.latitude), point, rtol=0, atol=1e-9)


def test_geojson_of_stations(export):
    result = result_of("cube", scatter=30)
    result["phase_velocity"][0, 5] = np.nan
    features = json.loads(export(result, ".geojson").read_text())["features"]
    own = features[5]["properties"]
    assert (len(features), own["station"], own["phase_velocity 0.3 Hz"]) == (480, "XX.5", None)
    east, north = pyproj.Proj(CRS)(*features[5]["geometry"]["coordinates"])
    assert own["phase_velocity 0.5 Hz"] == pytest.approx(planar(east, north, 2), abs=1e-3)
    assert "use .geojson" in export(result, ".tif", status=2)


def test_crs_can_be_stated_but_not_changed(export):
    bare = result_of("cube").drop_attrs()
    assert "CRS is not known" in export(bare, ".geojson", status=2)
    assert "no projected CRS" in export(bare, ".tif", "--crs", "EPSG:4326", status=2)
    assert "are in EPSG:32632" in export(result_of("cube"), ".tif", "--crs", "EPSG:32633", status=2)
    with rasterio.open(export(bare, ".tif", "--crs", "EPSG:25832")) as raster:
        assert raster.crs.to_epsg() == 25832


def test_run_places_its_cube(ifdg, tmp_path):
    gathers = correlations((24, 24), 2, max_lag=20).assign_attrs(crs=CRS)
    gathers.to_zarr(tmp_path / "g.zarr", consolidated=False)
    cube = phase_velocity(gathers, frequencies=[0.6])
    for name in ("c.zarr", "c.tif"):
        ifdg("run", tmp_path / "g.zarr", "--frequencies", 0.6, "-o", tmp_path / name)
    for own in (cube, xr.open_zarr(tmp_path / "c.zarr")):
        assert pyproj.CRS.from_cf(own[own.phase_velocity.grid_mapping].attrs).to_epsg() == 32632
        assert own.phase_velocity.latitude.dims == ("y", "x")
    with rasterio.open(tmp_path / "c.tif") as raster:
        np.testing.assert_allclose(raster.read()[:, ::-1], cube.phase_velocity, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "suffix", "nodes"),
    [
        *(("cube", s, {}) for s in (".nc", ".tif", ".csv", ".rsf", ".sgy", ".zarr")),
        *(("earth", s, {}) for s in (".nc", ".tif", ".csv", ".rsf", ".sgy", ".xyz")),
        *(("cube", s, {"turn": 20}) for s in (".tif", ".csv", ".rsf", ".sgy")),
        *(("cube", s, {"scatter": 30}) for s in (".geojson", ".csv", ".sgy")),
    ],
    ids=str,
)
def test_what_is_written_is_read(export, ifdg, tmp_path, kind, suffix, nodes):
    file = export(result := result_of(kind, **nodes), suffix)
    found, name = open_result(file), next(iter(result))
    np.testing.assert_allclose(found[name], result[name], atol=1e-3)
    np.testing.assert_allclose(on_the_map(found), on_the_map(result), rtol=0, atol=0.01)
    np.testing.assert_allclose(found[found[name].dims[0]], result[result[name].dims[0]])
    assert ("Band" if kind == "cube" else "Depths") in ifdg("info", file).out
    ifdg("export", file, "-o", tmp_path / "again.nc")
    if suffix in (".tif", ".nc", ".geojson") and "turn" not in nodes:
        ifdg("plot", file, "-o", tmp_path / "report.html")


@pytest.mark.filterwarnings("ignore::ifdg_gpu.DataWarning")
@pytest.mark.parametrize("suffix", [".csv", ".tif"])
def test_exported_cube_is_inverted(export, ifdg, cube, tmp_path, suffix):
    file = export(cube.isel(x=slice(30, 32), y=slice(30, 32)), suffix)
    assert "Inverted: 4" in " ".join(
        ifdg("invert", file, "--water-depth", 0, "-o", tmp_path / "e.nc").out.split()
    )


def test_small_results_are_read_too(ifdg, store, tmp_path):
    (tmp_path / "m.csv").write_text("thickness,vp,vs,density\n300,1700,500,1900\n0,4480,2500,2100")
    ifdg("modes", tmp_path / "m.csv", "--frequencies", "0.5,1", "-o", tmp_path / "modes.nc")
    ifdg("panel", store, "--frequencies", "0.5,0.6", "--source", 0, "-o", tmp_path / "panel.zarr")
    for name in ("modes.nc", "panel.zarr"):
        assert "phase_velocity" in ifdg("info", tmp_path / name).out
        ifdg("plot", tmp_path / name, "-o", tmp_path / f"{name}.png")
        ifdg("export", tmp_path / name, "-o", tmp_path / f"{name}.csv")


def test_csv_has_a_fixed_order_and_whole_rows(export):
    result = (
        result_of("cube", scatter=30)
        .isel(station=[0, 1])
        .assign_coords(station=np.array(["a\rb", "c"], object))
    )
    result["coherence"] = result["fold"] = result["phase_velocity"]
    table = pd.read_csv(export(result, ".csv"))
    expected = (
        "frequency station x y longitude latitude phase_velocity phase_velocity_std coherence fold"
    )
    assert (" ".join(table), table.station.tolist()) == (expected, ["a\rb", "c"] * 3)


@pytest.mark.parametrize(("step", "interval"), [(0.1, 100), (0.05, 50), (0.02, 20)])
def test_segy_is_of_revision_1_with_one_scale(export, step, interval):
    file = export(result_of("cube").assign_coords(frequency=0.3 + step * np.arange(3)), ".sgy")
    assert file.read_bytes()[3500:3504] == b"\1\0\0\1"
    with segyio.open(file) as segy:
        assert segy.bin[segyio.su.hdt] == interval
        np.testing.assert_allclose(segy.samples[0], 0.3)
        assert segy.text[0].decode()[-160:].split() == [
            "C39",
            "SEG",
            "Y",
            "REV1",
            "C40",
            "END",
            "TEXTUAL",
            "HEADER",
        ]


def test_lines_of_an_rsf_header_are_short(export):
    result = result_of("cube").assign_attrs(settings=json.dumps({"frequencies": [0.3025] * 500}))
    lines = export(result, ".rsf").read_bytes().partition(b"\f\f\4")[0].splitlines()
    assert all(len(line) <= 1022 and line.count(b'"') % 2 == 0 for line in lines)
    assert b"".join(lines).count(b"0.3025") == 500


def test_specfem_gets_no_water_in_its_seabed(export):
    earth = result_of("earth").isel(depth=[0] * 5).assign_coords(depth=50.0 * np.arange(5))
    for name, (water, sediment) in {
        "vp": (1500, 1800),
        "vs": (0, 400),
        "density": (1000, 1900),
    }.items():
        earth[name] = xr.where(earth.depth < 120, water, sediment) + 0 * earth[name]
    assert (np.loadtxt(export(earth, ".xyz"), skiprows=4)[:, 3:] == [1800, 400, 1900]).all()
    assert np.loadtxt(export(earth, ".xyz", "--keep-water", "--overwrite"), skiprows=4)[-1, 4] == 0
