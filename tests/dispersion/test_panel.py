import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from ifdg_gpu import DataWarning, InputError, dispersion_panel, open_gathers
from tests.support import wavefields as waves
from tests.support.field_arrays import at_stations

AXES = {"frequencies": [0.3, 0.45, 0.6, 0.75], "velocities": np.arange(600, 1600, 10)}
EXPECTED = waves.scholte_velocity(AXES["frequencies"])


def line(offsets, values, **last_axis):
    places = np.column_stack([offsets, 0 * offsets])
    return at_stations(values[None], places, np.zeros((1, 2)), **last_axis)


def test_power_of_a_plane_wave_is_that_of_the_plain_sum():
    offsets, velocities = 10 + 2.0 * np.arange(24), np.arange(50, 400)
    spectra = np.exp(-2j * np.pi * 20 * offsets / 150)[:, None] / offsets[:, None]
    panel = dispersion_panel(line(offsets, spectra, frequency=[20]), velocities=velocities)
    plain = (
        np.abs(np.exp(2j * np.pi * 20 * np.outer(1 / velocities - 1 / 150, offsets)).mean(1)) ** 2
    )
    assert_allclose(panel.power[0], plain, atol=0.03)
    assert panel.phase_velocity.item() == pytest.approx(150, rel=1e-4)
    assert (panel.aliasing_velocity.item(), panel.aperture_velocity.item()) == (80, 920)


@pytest.mark.parametrize(
    "choice",
    [{}, {"source": 1, "side": "acausal"}, {"source": [0, 2], "side": "both", "min_offset": 1e3}],
)
def test_ridge_of_whole_gathers(gathers, choice):
    assert_allclose(dispersion_panel(gathers, **AXES, **choice).phase_velocity, EXPECTED, rtol=0.01)


@pytest.mark.parametrize("shape", [{}, {"sector": 30}, {"width": 500}])
def test_lines_and_sectors_see_their_own_side(shape):
    source = np.array([[0.0, 0.0]])
    slow = waves.correlations((60, 60), source)
    fast = waves.correlations((60, 60), source, velocity=lambda f: 1.2 * waves.scholte_velocity(f))
    gathers = slow.where(slow.x > slow.y, fast).assign_attrs(grid_rotation=20)
    for azimuth, factor in ((90, 1), (40, 1.2), (-320, 1.2)):
        panel = dispersion_panel(gathers, **AXES, azimuth=azimuth, **shape)
        assert_allclose(panel.phase_velocity, factor * EXPECTED, rtol=0.01)


def test_crowded_offsets_do_not_blur_the_ridge():
    offsets, time = (
        np.r_[np.linspace(2e3, 2.3e3, 200), np.geomspace(2.5e3, 15e3, 25)],
        np.arange(0, 40, 0.25),
    )
    panel = dispersion_panel(
        line(offsets, waves.correlation_traces(offsets, time), time=time), **AXES
    )
    assert_allclose(panel.phase_velocity, EXPECTED, rtol=0.005)
    assert panel.power.sel(frequency=0.6, velocity=1500) < 0.15


def test_ridge_stays_on_its_mode_where_another_is_briefly_stronger():
    offsets, band = np.arange(5.0, 200), np.arange(10.0, 51)
    waves_at = [np.exp(-2j * np.pi * np.outer(offsets, band) / c) for c in (200, 330)]
    spectra = waves_at[0] + np.where(abs(band - 30) < 2, 1.1, 0.3) * waves_at[1]
    panel = dispersion_panel(line(offsets, spectra, frequency=band), velocities=np.arange(100, 500))
    assert panel.power.sel(frequency=30).idxmax() == pytest.approx(330, rel=0.02)
    assert_allclose(panel.phase_velocity, 200, rtol=0.01)


def test_noise_gives_few_picks_and_damaged_traces_are_left_out(gathers):
    noise = gathers.assign(amplitude=0 * gathers.amplitude)
    assert dispersion_panel(waves.with_noise(noise, 1), **AXES).phase_velocity.isnull().all()
    damaged = gathers.isel(source=[0]).copy(deep=True)
    damaged.amplitude[0, 5, 5], damaged.amplitude[0, 9, 9, 200] = 0, np.nan
    with pytest.warns(DataWarning, match="^2 traces"):
        panel = dispersion_panel(damaged.assign(amplitude=1e-25 * damaged.amplitude), **AXES)
    assert_allclose(panel.phase_velocity, EXPECTED, rtol=0.01)


def test_axes_are_chosen_from_the_data(store):
    picks = dispersion_panel(store, source=0).phase_velocity.sel(frequency=slice(0.25, None))
    assert picks.size > 40
    assert_allclose(picks, waves.scholte_velocity(picks.frequency), rtol=0.01)


def test_on_a_gpu(cupy, gathers):
    panel = dispersion_panel(gathers, **AXES, source=0, backend="cuda")
    assert_allclose(panel.phase_velocity, EXPECTED, rtol=0.01)


@pytest.mark.parametrize("first", [10, 20])
def test_hammer_shots_at_oysand(public_data, first):
    traces = np.loadtxt(public_data / f"oysand/Oysand_dx_2m_x1_{first}m_forward.dat", skiprows=5).T
    shot = line(first + 2.0 * np.arange(24), traces, time=np.arange(traces.shape[1]) / 1e3)
    panel = dispersion_panel(
        shot, frequencies=np.arange(5, 60.1, 0.5), velocities=np.arange(60, 400)
    )
    wavelength, velocity = np.loadtxt(public_data / "oysand/Oysand_dc.txt", skiprows=1).T[:2, ::-1]
    picks = panel.phase_velocity.sel(frequency=slice(15, 30))
    assert_allclose(picks, np.interp(picks.frequency, velocity / wavelength, velocity), rtol=0.03)


@pytest.mark.parametrize("name", ["46m_2m_-10m.su", "60m_Xm_-10m.su"])
def test_simulated_lines_with_even_and_uneven_spacing(public_data, name):
    folder = public_data / "line-benchmarks/model_1"
    block = re.split(r"# Mode \d+\n", (folder / "mod1_dc.txt").read_text())[1]
    frequency, slowness = np.loadtxt(block.splitlines()).T
    used = (frequency > 10) & (frequency < 25)
    panel = dispersion_panel(
        open_gathers(folder / name), frequencies=frequency[used], velocities=np.arange(50, 400)
    )
    assert_allclose(panel.phase_velocity, 1 / slowness[used], rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequencies": [3]}, "Nyquist"),
        ({"velocities": [-1]}, "velocities must list"),
        ({"source": 3}, "no source 3"),
        ({"sector": 20}, "only with an azimuth"),
        ({"min_offset": 1e6}, "3 different offsets"),
        ({"side": "left"}, "choose causal"),
    ],
)
def test_mistakes(gathers, change, message):
    with pytest.raises(InputError, match=message):
        dispersion_panel(gathers, **AXES | change)


def test_spectra_without_sources():
    spectra = xr.DataArray(
        np.ones((4, 4, 1), complex), {"y": range(4), "x": range(4), "frequency": [1]}
    )
    with pytest.raises(InputError, match="source positions"):
        dispersion_panel(spectra, **AXES)
