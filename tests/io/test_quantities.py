"""The units and the scale of curves, layers and profiles."""

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import DataWarning, InputError, invert_shear_velocity
from ifdg_gpu.io.results import open_curves, read_layers

PERIODS, SPEEDS = [5, 4, 3, 2, 1.5, 1], [2.358, 2.301, 2.188, 1.821, 1.488, 1.087]


@pytest.fixture
def file(tmp_path):
    def file(header, row=""):
        """`row` takes the frequency f, the period t, and the velocity in m/s and km/s."""
        values = (
            {"f": 1 / t, "t": t, "m": round(1e3 * c), "km": c}
            for t, c in zip(PERIODS, SPEEDS, strict=True)
        )
        (tmp_path / "t.txt").write_text("\n".join([header, *map(row.format_map, values)]))
        return tmp_path / "t.txt"

    return file


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Frequency (Hz),Velocity (m/s),VelStd (m/s)", "{f},{m},120"),
        ("frequency,phase_velocity,uncertainty", "{f},{m},120"),
        ("frequency,phase_velocity (km/s),std", "{f},{km},0.12"),
        ("frequency,phase_velocity (km/s),std", "{f},{km},120"),
        ("frequency,phase_velocity,std (km/s)", "{f},{km},0.12"),
        ("period (s),phase_velocity (km/s),error (m/s)", "{t},{km},120"),
        ("T,c,sigma", "{t} s,{km} km/s,120 m/s"),
        ("", "SURF96 R C X 0 {t} {km} 0.12"),
    ],
)
def test_one_curve_written_in_many_ways(file, header, row):
    curve = open_curves(file(header, row)).squeeze()
    np.testing.assert_allclose(curve.frequency, 1 / np.array(PERIODS))
    np.testing.assert_allclose(curve.phase_velocity, 1e3 * np.array(SPEEDS))
    np.testing.assert_allclose(curve.phase_velocity_std, 120)


def test_unused_columns_are_named(file):
    with pytest.warns(DataWarning, match="not used: Quality"):
        open_curves(file("frequency,velocity,Quality", "{f},{m},3"))


def test_periods_under_the_heading_of_frequencies(file):
    with pytest.warns(DataWarning, match="If those are periods"):
        open_curves(file("frequency,velocity", "{t},{m}"))


def test_surf96_names_the_wave_and_the_kind(file):
    mixed = file("SURF96 L U X 0 9 1 0.1", "SURF96 L C X 1 {t} {km} 0.02")
    with pytest.warns(DataWarning, match="Love group velocity are left out"):
        curves = open_curves(mixed)
    assert (curves.wave, curves.mode.item(), curves.sizes["frequency"]) == ("love", 1, 6)
    with pytest.raises(InputError, match="Rayleigh phase velocity is needed"):
        open_curves(file("", "SURF96 R U X 0 {t} {km} 0.02"))
    love = file("", "SURF96 L C X 0 {t} {km} 0.02")
    assert '"wave": "love"' in invert_shear_velocity(love, water_depth=0).settings


def test_km_per_s_with_no_label(file, ifdg, tmp_path):
    curve = file("frequency,phase_velocity", "{f},{km}")
    said = ifdg("invert", curve, "-o", tmp_path / "vs.nc", "--water-depth", 0, status=2).err
    assert "below vs_bounds" in said
    assert "phase_velocity (km/s)" in said


def test_model_with_no_value_is_no_success(file, ifdg, tmp_path):
    curve = file("frequency,phase_velocity", "{f},{m}")
    words = "invert", curve, "-o", tmp_path / "vs.zarr", "--water-depth", 0, "--depths", "90km,99km"
    assert "no vs was found anywhere" in ifdg(*words, status=2).err
    assert [path.name for path in tmp_path.iterdir()] == ["t.txt"]


def test_thickness_beside_km_per_s(file):
    rows = "\n{},1.7,0.5,1.9\n{},2.2,1.0,2.1\n0,4.48,2.5,2.1"
    with pytest.raises(InputError, match=r"may mean 0.7 or 700 m. Head it 'thickness \(m\)'"):
        read_layers(file("thickness,vp (km/s),vs (km/s),density (g/cm3)" + rows.format(0.3, 0.7)))
    expected = [[300, 700, 0], [1700, 2200, 4480], [500, 1000, 2500], [1900, 2100, 2100]]
    np.testing.assert_allclose(
        read_layers(file("h (km),vp,vs,rho" + rows.format(0.3, 0.7))), expected
    )
    np.testing.assert_allclose(
        read_layers(file("h,vp (km/s),vs,rho" + rows.format(300, 700))), expected
    )


def test_profile_that_ends_near_the_surface(file):
    curve = xr.DataArray(1e3 * np.array(SPEEDS), {"frequency": 1 / np.array(PERIODS)})
    with pytest.raises(InputError, match="profile of vp ends at 5 m"):
        invert_shear_velocity(
            curve, water_depth=0, vp=file("depth,vp\n0,1800\n1,2200\n3,3000\n5,4000")
        )
