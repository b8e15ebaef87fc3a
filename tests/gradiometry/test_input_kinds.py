"""Sides, components, spectra, units and names."""

import json

import numpy as np
import pytest
import xarray as xr

import ifdg_gpu
from ifdg_gpu import InputError, phase_velocity
from tests.support import wavefields as waves
from tests.support.compare import assert_same_cube
from tests.support.wavefields import BAND, relative_error


def slower(frequency):
    return 0.9 * waves.scholte_velocity(frequency)


def test_each_side_uses_its_own_lags():
    gathers = waves.correlations()
    gathers = gathers.where(gathers.time >= 0, waves.correlations(velocity=slower))
    for side, velocity in (("causal", waves.scholte_velocity), ("acausal", slower)):
        cube = phase_velocity(gathers, frequencies=BAND, side=side)
        assert abs(relative_error(cube, velocity)).quantile(0.95) < 3e-3


def test_both_sides_stack_like_twice_as_many_gathers(gathers):
    settings = {"frequencies": BAND, "torus": ifdg_gpu.Torus(830, 830, 3, -3), "method": "spectral"}
    mirrored = gathers.assign_coords(time=-gathers.time).sortby("time")
    both = phase_velocity(gathers, side="both", **settings)
    assert both.fold.max() == 6
    doubled = xr.concat([gathers, mirrored], "source")
    assert_same_cube(both, phase_velocity(doubled, side="causal", **settings))


@pytest.mark.parametrize("names", [["P", "Z"], ["RR", "ZZ"], ["p", "z"]])
def test_vertical_component_is_the_default(gathers, cube, names):
    both = xr.concat([waves.correlations(velocity=slower), gathers], "component")
    both = both.assign_coords(component=names)
    assert_same_cube(phase_velocity(both, frequencies=BAND), cube)
    other = phase_velocity(both, frequencies=BAND, component=names[0])
    assert abs(relative_error(other, slower)).median() < 3e-3
    with pytest.raises(InputError, match=f"no component T; choose one of {names[0].upper()}"):
        phase_velocity(both, component="T")


def plane_waves(frequencies):
    axis = 150.0 * np.arange(60)
    k = 2 * np.pi * frequencies / waves.scholte_velocity(frequencies)
    field = np.exp(-1j * (0.6 * axis[:, None] + 0.8 * axis)[..., None] * k)
    return waves.dataset(field[None], axis, axis, frequency=frequencies)


def test_spectra_need_one_source_and_no_position():
    cube = phase_velocity(plane_waves(np.array([0.7, 0.3, 0.5])).isel(source=0))
    np.testing.assert_array_equal(cube.frequency, [0.3, 0.5, 0.7])
    assert abs(relative_error(cube)).max() < 3e-3
    assert cube.phase_velocity.isel(x=30, y=30).notnull().all()
    assert cube.phase_velocity.isel(x=0).isnull().all()


def test_band_picks_among_stored_frequencies():
    spectra = plane_waves(np.arange(3, 9) / 10)
    assert phase_velocity(spectra, fmin=0.35, fmax=0.6).frequency.values.tolist() == [0.4, 0.5, 0.6]
    with pytest.raises(InputError, match=r"0\.45 Hz is not one"):
        phase_velocity(spectra, frequencies=[0.45])


def test_kilometres_and_other_names(gathers, cube):
    lengths = ("x", "y", "source_x", "source_y")
    in_km = {name: (gathers[name] / 1e3).assign_attrs(units="km") for name in lengths}
    renamed = gathers.assign_coords(in_km).rename(time="lag", x="X", amplitude="Amplitude")
    found = phase_velocity(renamed, frequencies=BAND)
    np.testing.assert_allclose(found.x, gathers.x)
    assert_same_cube(found, cube)


def test_cube_layout(cube):
    names = "phase_velocity", "phase_velocity_std", "coherence", "fold", "node_gain"
    dims = dict.fromkeys(names, ("frequency", "y", "x")) | {"array_velocity": ("frequency",)}
    dims |= dict.fromkeys(("node_status", "node_clock"), ("y", "x"))
    assert {name: variable.dims for name, variable in cube.items()} == dims
    assert [cube[name].units for name in ("phase_velocity", "frequency", "x")] == ["m/s", "Hz", "m"]
    assert (cube.format_version, cube.backend) == (1, "cpu")
    assert cube.ifdg_version == ifdg_gpu.__version__
    assert json.loads(cube.settings)["preset"] == "robust"
    assert cube.phase_velocity.where(cube.fold == 0).isnull().all()


def test_stored_settings_reproduce_the_cube(gathers, cube):
    settings = json.loads(cube.settings)
    torus = ifdg_gpu.Torus(**settings["torus"])
    assert_same_cube(
        phase_velocity(gathers, frequencies=settings["frequencies"], torus=torus), cube
    )
