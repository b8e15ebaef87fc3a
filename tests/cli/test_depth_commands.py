"""`ifdg modes`, `panel` and `invert`, their tables, and what becomes of an Earth model."""

import numpy as np
import pandas as pd
import pytest
import segyio
import xarray as xr
from numpy.testing import assert_allclose

from ifdg_gpu import invert_shear_velocity
from ifdg_gpu.plot.earth import slices_figure
from tests.support.layered_media import curves_of, paper_vs, scanned_roots
from tests.support.wavefields import scholte_velocity

MODEL = [800, 300, 0], [1500, 1700, 2600], [0, 500, 1450], [1000, 1900, 2100]
TABLES = {
    "plain": "thickness,vp,vs,density\n800,1500,0,1000\n300,1700,500,1900\n0,2600,1450,2100\n",
    "units in a row": "Site 4\nVs;RHO;Vp;H\nkm/s;g/cm3;km/s;km\n0;1;1,5;0,8\n0,5;1,9;1,7;0,3\n"
    "1,45;2,1;2,6;half-space\n",
    "units in headings": "layer\th [m]\tvp_km_s\tVs (m/s)\tvs_std\trho [kg/m³]\n"
    "sea\t800\t1.5\t0\t0\t1000\n"
    "mud\t300\t1.7\t500\t9\t1900\nrock\t\t2.6\t1450\t9\t2100\n",
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_modes_of_a_table(ifdg, tmp_path, table, encoding):
    (tmp_path / "model.csv").write_text(TABLES[table], encoding)
    printed = ifdg("modes", tmp_path / "model.csv", "--frequencies", "900mHz", "--modes", "0,1").out
    assert_allclose(
        np.loadtxt(printed.splitlines()[1:])[:, 2], scanned_roots(MODEL, 0.9, 2), rtol=1e-8
    )


def test_curves_from_modes_go_into_invert(ifdg, tmp_path):
    rows = [f"100,{1800 / 1050 * paper_vs(z)},{paper_vs(z)},2250\n" for z in range(50, 8000, 100)]
    (tmp_path / "model.csv").write_text("h,vp,vs,rho\n800,1500,0,1000\n" + "".join(rows))
    band = "--fmin", 0.25, "--fmax", 0.8, "--df", 0.05
    ifdg("modes", tmp_path / "model.csv", *band, "--modes", "0,1", "-o", tmp_path / "curves.csv")
    (tmp_path / "vp.txt").write_text("depth (km)  vp\n0.801 1800\n8.8 4817\n")
    rock = "--vp", tmp_path / "vp.txt", "--density", "2.25g/cm3", "--depths", "1km:3km:500m"
    ifdg(
        "invert", tmp_path / "curves.csv", "--water-depth", "0.8km", *rock, "-o", tmp_path / "e.csv"
    )
    earth = pd.read_csv(tmp_path / "e.csv")
    assert_allclose(earth.vs, paper_vs(np.arange(200, 2201, 500)), rtol=0.01)


def test_panel_writes_its_picks(ifdg, store, tmp_path):
    axes = "--fmin", 0.3, "--fmax", 0.7, "--df", 0.1, "--vmin", "0.7km/s", "--vmax", 1500
    ifdg("panel", store, *axes, "--source", 0, "-o", tmp_path / "picks.csv")
    picks = pd.read_csv(tmp_path / "picks.csv")
    assert_allclose(picks.phase_velocity, scholte_velocity([0.3, 0.4, 0.5, 0.6, 0.7]), rtol=0.01)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """A cube of 3 x 4 nodes, faster to the east and empty in one corner, and its Earth model."""
    folder, factor = tmp_path_factory.mktemp("depth"), np.tile([0.9, 1.0, 1.1, 1.2], (3, 1))
    cube = curves_of(lambda z: factor[..., None] * paper_vs(z)).squeeze("mode", drop=True)
    cube = cube.rename(column_0="y", column_1="x").assign_coords(
        y=[400.0, 200, 0], x=5e5 + 150.0 * np.arange(4)
    )
    cube.phase_velocity[0, 0] = np.nan
    cube.to_zarr(folder / "cube.zarr", consolidated=False)
    earth = invert_shear_velocity(cube, water_depth=800)
    earth.to_zarr(folder / "earth.zarr", consolidated=False)
    return folder, earth


def test_invert_takes_soundings_and_writes_a_plain_store(ifdg, stores, tmp_path):
    folder, earth = stores
    corners = "".join(f"{x};{y};0,8\n" for x in (499_000, 501_000) for y in (-900, 900))
    (tmp_path / "sea.csv").write_text("Easting;Northing;Depth [km]\n" + corners)
    command = (
        "invert",
        folder / "cube.zarr",
        "--water-depth",
        tmp_path / "sea.csv",
        "-o",
        tmp_path / "e.zarr",
    )
    assert "Inverted: 11" in " ".join(ifdg(*command).out.split())
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "e.zarr"), earth, atol=0.01)
    assert "--overwrite" in ifdg(*command, status=2).err
    assert "4 x 3 (x, y)" in ifdg("info", tmp_path / "e.zarr").out


def test_tomography_file(ifdg, stores, tmp_path):
    folder, earth = stores
    assert "cannot hold NaN" in ifdg("export", folder / "earth.zarr", "-o", tmp_path / "t.xyz").err
    lines = (tmp_path / "t.xyz").read_text().splitlines()
    ends, steps, sizes, extremes = (np.array(line.split(), float) for line in lines[:4])
    rows, bottom = np.loadtxt(lines[4:]), earth.depth.values[-1]
    assert ends.tolist() == [5e5, 0, -bottom, 500_450, 400, 0]
    assert (sizes.tolist(), steps.tolist()) == (
        [4, 3, earth.depth.size],
        [150, 200, earth.depth[1]],
    )
    places = np.stack(np.unravel_index(np.arange(len(rows)), (earth.depth.size, 3, 4))[::-1], 1)
    assert_allclose(rows[:, :3], ends[:3] + places * steps)
    assert_allclose(np.c_[rows[:, 3:].min(0), rows[:, 3:].max(0)].ravel(), extremes)
    node = rows[(rows[:, :3] == [500_300, 400, -1500]).all(axis=1)][0]
    assert_allclose(
        node[3:],
        earth[["vp", "vs", "density"]].sel(x=500_300, y=400, depth=1500).to_array(),
        rtol=1e-6,
    )


def test_other_exports(ifdg, stores, tmp_path):
    folder, earth = stores
    for suffix in ("nc", "rsf"):
        ifdg("export", folder / "earth.zarr", "-o", tmp_path / f"e.{suffix}")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "e.nc", engine="h5netcdf"), earth)
    samples = (tmp_path / "e.rsf").read_bytes()[-earth.vs.nbytes :]
    assert_allclose(np.frombuffer(samples, "<f4"), earth.vs.values.ravel())
    ifdg("export", folder / "earth.zarr", "-o", tmp_path / "e.sgy", "--fill")
    with segyio.open(tmp_path / "e.sgy") as file:
        volume = segyio.tools.cube(file).transpose(2, 0, 1)
    assert np.isfinite(volume).all()
    assert_allclose(np.where(earth.vs.isnull(), np.nan, volume), earth.vs)


@pytest.mark.parametrize(
    ("part", "kinds"),
    [
        (lambda earth: earth, {"slices", "sections", "profiles"}),
        (lambda earth: earth[["vs"]].isel(y=1), {"sections", "profiles"}),
    ],
)
def test_figures_of_an_earth_model(ifdg, stores, tmp_path, part, kinds):
    part(stores[1]).to_zarr(tmp_path / "e.zarr", consolidated=False)
    ifdg("plot", tmp_path / "e.zarr", "-o", tmp_path / "figures", "--depths", "1.5km")
    assert {file.stem for file in (tmp_path / "figures").glob("*.png")} == kinds


@pytest.mark.parametrize("seed", range(6))
def test_only_water_is_drawn_as_water(seed):
    vs = np.random.default_rng(seed).normal(1000, 3, (1, 30, 30)).astype(np.float32)
    vs[0, :2], vs[0, 5, 5] = 0, 700
    axes = {"depth": [900.0], "y": np.arange(30.0), "x": np.arange(30.0)}
    (mesh,) = slices_figure(xr.Dataset({"vs": (tuple(axes), vs)}, axes)).axes[0].collections
    is_pale = (mesh.to_rgba(mesh.get_array()) == mesh.cmap.get_under()).all(axis=-1)
    assert (is_pale == (vs[0] == 0)).all()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("modes bad.csv --frequencies 1", "bad.csv: line 3 has 'soft' for vs"),
        ("modes lost.csv --frequencies 1", "line 3 has '#REF!' for thickness"),
        ("modes model.csv", "Give --frequencies"),
        ("modes model.csv --fmin 1 --fmax 2 --df 1e-9", "0 to 10,000 steps"),
        ("modes model.csv --frequencies 1 -o m.sgy", "End it in .png"),
        ("invert model.csv --water-depth 800 -o e.zarr", "frequency,phase_velocity"),
        ("invert stores/earth.zarr --water-depth 800 -o e.zarr", "no phase velocities"),
        ("invert stores/cube.zarr --water-depth sea.nc -o e.zarr", "sea.nc: no such file"),
        (
            "invert stores/cube.zarr --water-depth 800 --point 5e5,0 -o e.xyz",
            "grid of depth, y and x",
        ),
        ("export stores/cube.zarr -o c.xyz", "Earth model"),
        ("plot stores/earth.zarr -o c.png --kind convergence", "nothing to draw"),
    ],
)
def test_mistakes(ifdg, stores, tmp_path, monkeypatch, command, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stores").symlink_to(stores[0])
    (tmp_path / "model.csv").write_text(TABLES["plain"])
    (tmp_path / "bad.csv").write_text(TABLES["plain"].replace(",500,", ",soft,"))
    (tmp_path / "lost.csv").write_text(TABLES["plain"].replace("300,", "#REF!,"))
    assert message in ifdg(*command.split(), status=2).err
    assert len(list(tmp_path.iterdir())) == 4
