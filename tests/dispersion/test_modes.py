import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from ifdg_gpu import InputError, modal_velocity
from tests.support.layered_media import random_model, scanned_roots

SOFT_SEABED = np.array(
    [[300, 40, 200, 600, 0], [1500, 1600, 1900, 2600, 4000], [0, 150, 500, 1100, 2200],
     [1000, 1500, 1900, 2100, 2400]], float,
)  # fmt: skip


@pytest.mark.parametrize(
    ("vp", "vs", "density", "published"),
    [(1600, 200, 1800, 178.18), (1520, 50, 1150, 42.74), (2600, 1450, 1900, 1157.14)],
)
def test_scholte_wave_under_deep_water(vp, vs, density, published):
    def equation(c):
        p, s, water = np.sqrt(1 - (c / np.array([vp, vs, 1500])) ** 2)
        return (1 + s * s) ** 2 - 4 * p * s + 1000 / density * (c / vs) ** 4 * p / water

    exact = brentq(equation, 0.3 * vs, vs, xtol=1e-12)
    assert exact == pytest.approx(published, abs=0.005)
    found = modal_velocity([5e4], [1500, vp], [0, vs], [1000, density], frequencies=[0.5, 50])
    assert_allclose(found.to_array(), exact, rtol=1e-9)


def test_half_space_has_one_rayleigh_wave_and_no_love_wave():
    solid = [], [np.sqrt(3) * 1000], [1000], [2000]
    found = modal_velocity(*solid, frequencies=[2], modes=[0, 1]).phase_velocity[:, 0]
    assert_allclose(found, [1000 * np.sqrt(2 - 2 / np.sqrt(3)), np.nan], rtol=1e-10)
    assert modal_velocity(*solid, frequencies=[2], wave="Love").phase_velocity.isnull()


def test_love_waves_of_one_layer_ignore_the_water():
    model = [500, 100], [1500, 900, 3000], [0, 300, 1500], [1000, 1800, 2400]
    c = modal_velocity(*model, frequencies=[8], modes=range(7), wave="love").phase_velocity[:, 0]
    inside, below = np.sqrt(300.0**-2 - c**-2.0), np.sqrt(c**-2.0 - 1500.0**-2)
    phase = 2 * np.pi * 8 * 100 * inside - np.arctan(
        2400 * 1500**2 * below / (1800 * 300**2 * inside)
    )
    assert_allclose(phase / np.pi, [0, 1, 2, 3, 4, 5, np.nan], atol=1e-8)


@pytest.mark.parametrize("wave", ["rayleigh", "love"])
def test_random_models_against_a_scan_of_the_determinant(wave):
    for seed in range(18):
        model, band = random_model(seed)
        found = modal_velocity(*model, frequencies=band[seed % 4 :: 4], modes=range(4), wave=wave)
        for frequency, roots in zip(
            found.frequency.values, found.phase_velocity.T.values, strict=True
        ):
            expected = scanned_roots(model, frequency, 4, wave == "love", 600, roots)
            assert_allclose(roots, expected, rtol=1e-8, err_msg=f"seed {seed}")


# Modes 0 to 2 by disba 0.7.0 with a step of 0.1 m/s, at 4, 2, 1, 0.5 and 0.25 Hz down to cut-off.
BY_DISBA = {
    "rayleigh": [
        [131.944, 144.068, 350.657, 1092.542, 1826.481],
        [215.81, 427.337, 594.942, 1500.605],
        [436.578, 809.82, 1297.069],
    ],
    "love": [
        [154.197, 168.658, 287.683, 778.176, 1829.059],
        [207.779, 522.302, 1009.337],
        [504.56, 909.468, 2082.502],
    ],
}


@pytest.mark.parametrize("wave", BY_DISBA)
def test_against_disba(wave):
    band = [4, 2, 1, 0.5, 0.25]
    found = modal_velocity(*SOFT_SEABED, frequencies=band, modes=range(3), wave=wave)
    for curve, theirs in zip(found.phase_velocity.values, BY_DISBA[wave], strict=True):
        assert_allclose(curve[np.isfinite(curve)], theirs, rtol=1e-5)


@pytest.mark.parametrize(
    ("number", "model"),
    [
        (0, ([1], [200, 400], [100, 200], 2000)),
        (1, ([2, 4, 8], [360, 1000, 1400, 1400], [80, 120, 180, 360], 1800)),
    ],
)
def test_published_curves(public_data, number, model):
    text = (public_data / f"line-benchmarks/model_{number}/mod{number}_dc.txt").read_text()
    blocks = re.split(r"# Mode \d+\n", text)[1:]
    assert len(blocks) == 3 + number
    for mode, block in enumerate(blocks):
        frequency, slowness = np.loadtxt(block.splitlines()).T
        found = modal_velocity(*model, frequencies=frequency, modes=mode)
        assert_allclose(found.phase_velocity[0], 1 / slowness, rtol=1e-4)


def test_modes_that_nearly_touch_are_kept_apart():
    """Two like channels far apart have every mode twice, split by a hair."""
    vs = np.array([1000, 400, 1000, 400, 1000])
    model = [300, 50, 130, 50, 0], 2 * vs, vs, [2000] * 5
    roots = modal_velocity(*model, frequencies=[10], modes=range(4)).phase_velocity.values[:, 0]
    assert 0 < roots[1] / roots[0] - 1 < 1e-5
    assert_allclose(roots, scanned_roots(model, 10, 4, look_near=roots), rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "band", "mode"),
    [
        (([20, 0], [200, 5000], [100, 2800], [1800, 2600]), (2.4, 2.5), 1),
        (([20, 20, 0], [4500, 1540, 5000], [2490, 77, 2650], [2400, 1500, 2600]), (1.8, 1.85), 0),
    ],
)
def test_modes_that_run_backward_are_not_skipped(model, band, mode):
    found = modal_velocity(*model, frequencies=np.linspace(*band, 21), modes=range(5))
    backward = np.flatnonzero((found.group_velocity < 0).any("mode"))
    assert backward.size
    at = found.isel(frequency=backward[0])
    expected = scanned_roots(model, float(at.frequency), 5)
    assert_allclose(at.phase_velocity, expected, rtol=1e-8)
    alone = modal_velocity(*model, frequencies=at.frequency, modes=mode)
    assert alone.phase_velocity.item() == pytest.approx(expected[mode], rel=1e-8)


@pytest.mark.parametrize("water", [0, 3000])
@pytest.mark.parametrize("wave", ["rayleigh", "love"])
def test_crust_with_a_slow_layer_has_a_root_at_every_period(water, wave):
    vs = np.array([0, 3500, 3400, 3500, 3800, 4200, 4500])
    model = [water, 3e3, 5e3, 4e3, 1e4, 1e4, 0], np.maximum(2 * vs, 1500), vs, 1000 + 0.5 * vs
    band = 1 / np.geomspace(1, 1000, 100)
    found = modal_velocity(*model, frequencies=band, wave=wave).phase_velocity[0]
    assert found.notnull().all()
    for n in (0, 30, 99):
        assert_allclose(found[n], scanned_roots(model, band[n], 1, wave == "love"), rtol=1e-8)


def test_a_frequency_does_not_depend_on_the_others():
    model = [2, 4, 8], [360, 1000, 1400, 1400], [80, 120, 180, 360], 1800
    whole = modal_velocity(*model, frequencies=np.arange(1, 101), modes=range(3))
    assert whole.phase_velocity.sel(frequency=1, mode=[1, 2]).isnull().all()
    for band in (np.arange(10, 101), np.arange(100, 19, -1)):
        part = modal_velocity(*model, frequencies=band, modes=[2, 1, 0])
        assert_array_equal(part.frequency, band)
        xr.testing.assert_equal(part, whole.sel(frequency=band, mode=[2, 1, 0]))


BURIED_CHANNEL = np.array(
    [[200, 100, 900, 150, 0], [1480, 1520, 3000, 1600, 4000], [0, 0, 1500, 300, 2200],
     [1020, 1030, 2200, 1700, 2400]], float,
)  # fmt: skip


@pytest.mark.parametrize("model", [SOFT_SEABED, BURIED_CHANNEL], ids=["seabed", "channel"])
@pytest.mark.parametrize("wave", ["rayleigh", "love"])
def test_derivatives_against_finite_differences(model, wave):
    asked = {"frequencies": np.array([0.3, 1.1, 6]), "modes": range(3), "wave": wave}
    found = modal_velocity(*model, sensitivities=True, **asked)
    nudges = 1e-6 * np.eye(model.size).reshape(-1, *model.shape)
    up, down = (
        modal_velocity(*(model * (1 + n)).swapaxes(0, 1), **asked) for n in (nudges, -nudges)
    )
    expected = (up.phase_velocity - down.phase_velocity) / 2e-6 / found.phase_velocity
    names = [f"sensitivity_{name}" for name in ("thickness", "vp", "vs", "density")]
    relative = (found[names].to_array() / found.phase_velocity).transpose("variable", "layer", ...)
    relative = np.where(found.phase_velocity.isnull(), np.nan, relative * model[..., None, None])
    assert_allclose(relative.reshape(expected.shape), expected, atol=2e-6)

    pair = [asked["frequencies"] * (1 + n) for n in (1e-6, -1e-6)]
    k = [
        f / modal_velocity(*model, **asked | {"frequencies": f}).phase_velocity.values for f in pair
    ]
    assert_allclose(found.group_velocity, (pair[0] - pair[1]) / (k[0] - k[1]), rtol=1e-6)


def test_batches_keep_their_labels_and_units():
    thickness, vp, vs, density = SOFT_SEABED
    factor = xr.DataArray([[1, 1.1, 1.2], [0.7, 0.8, 0.9]], {"y": [5.0, 6], "x": [1.0, 2, 3]})
    shear = (xr.DataArray(vs / 1e3, dims="layer") * factor).assign_attrs(units="km/s")
    found = modal_velocity(thickness[:-1], vp, shear, density, frequencies=[0.5, 2], modes=[0, 1])
    assert found.phase_velocity.dims == ("y", "x", "mode", "frequency")
    expected = scanned_roots((thickness, vp, 0.9 * vs, density), 2, 2)
    assert_allclose(found.phase_velocity.sel(y=6, x=3, frequency=2), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vs": [200, 0, 900]}, "Layer 1.*Water .* on top"),
        ({"vs": [0, 300, np.nan]}, "finite"),
        ({"vs": [0, 1900, 900]}, "swapped"),
        ({"thickness": [100, -5]}, "negative"),
        ({"thickness": [100]}, "shapes do not match"),
        ({"vp": [1.5, 1.8, 2.5], "vs": [0, 0.3, 0.9]}, "km/s"),
        ({"density": "heavy"}, "density must be a number"),
        ({"frequencies": [0, 1]}, "above 0 Hz"),
        ({"modes": [0.5]}, "whole numbers"),
        ({"modes": [10**6]}, "whole numbers"),
        ({"wave": "lamb"}, "choose rayleigh"),
    ],
)
def test_mistakes(change, message):
    given = {"thickness": [100, 50], "vp": [1500, 1800, 2500], "vs": [0, 300, 900]}
    with pytest.raises(InputError, match=message):
        modal_velocity(**given | {"density": 2000, "frequencies": [1]} | change)


def test_cupy_arrays_as_input(cupy):
    layers = np.array([[800.0, 500, 0], [1500, 2000, 3500], [0, 700, 1900], [1000, 1900, 2300]])
    found, expected = (
        modal_velocity(*own, frequencies=[0.5]) for own in (cupy.asarray(layers), layers)
    )
    assert 600 < found.phase_velocity.item() == expected.phase_velocity.item()
