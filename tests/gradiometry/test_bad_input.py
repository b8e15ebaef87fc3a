"""Each mistake gets one message that names its cause."""

import numpy as np
import pytest

from ifdg_gpu import DataWarning, InputError, Torus, phase_velocity


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fmin": 0.3, "fmax": 2.5}, "Nyquist frequency .* is 2 Hz"),
        ({"frequencies": [1e-4]}, "less than one period"),
        ({"fmin": 0.8, "fmax": 0.3}, "Swap"),
        ({"fmin": -1}, "above 0"),
        ({"fmax": np.nan}, "above 0"),
        ({"fmin": 0.3, "fmax": 0.8, "df": 1e-12}, "10,000 frequencies"),
        ({"fmin": 0.3, "frequencies": [0.5]}, "not both"),
        ({"frequencies": []}, "must list"),
        ({"preset": "fast"}, "robust or paper"),
        ({"side": "left"}, "causal, acausal or both"),
        ({"median_size": 4}, "odd number"),
        ({"backend": "tpu"}, "auto, cpu or cuda"),
        ({"memory": "10kB"}, "needs .* MB of memory.*too small to work in"),
        ({"memory": "lots"}, "500MB or 4GB"),
        ({"torus": Torus(0.83, 0.83, 5, -5, 1)}, "looks like km/s: give 830 m/s"),
        ({"torus": Torus(830, 830, 105, 95, 1)}, "misses the data"),
        ({"torus": Torus(300, 300, 8, 4, 1)}, "misses the wave"),
    ],
)
def test_bad_settings(gathers, settings, message):
    with pytest.raises(InputError, match=message):
        phase_velocity(gathers, **settings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: g.drop_isel(time=200), r"time axis is uneven: the step after 9\.75 s"),
        (lambda g: g.drop_isel(x=5), "x axis is uneven"),
        (lambda g: g.drop_vars("x"), "'x' is missing"),
        (lambda g: g.drop_vars("time"), "'time' .* is missing"),
        (lambda g: g.drop_vars("source_y"), "'source_y' is missing"),
        (lambda g: g.drop_vars(["source_x", "source_y"]), "'source_x' and 'source_y' are missing"),
        (lambda g: g.assign_coords(source_x=g.source_x * np.nan), "source_x"),
        (lambda g: g.assign_coords(x=g.x.assign_attrs(units="degrees")), "'degrees'"),
        (lambda g: g.rename(amplitude="data"), "found: data"),
        (lambda g: g.rename(y="row"), "has the dimensions"),
        (lambda g: g.isel(source=[]), "empty"),
        (lambda g: g * 1j, "must be real"),
        (lambda g: g.amplitude.values, "not ndarray"),
    ],
)
def test_bad_gathers(gathers, spoil, message):
    with pytest.raises(InputError, match=message):
        phase_velocity(spoil(gathers))


def test_settings_that_the_gathers_do_not_suit(gathers):
    with pytest.raises(InputError, match="5 x 72 nodes"):
        phase_velocity(gathers.isel(y=slice(5)), method="spectral")
    with pytest.raises(InputError, match="does not cover side 'causal'"):
        phase_velocity(gathers.sel(time=slice(0)), side="causal")


@pytest.mark.parametrize(
    ("numbers", "message"),
    [((830, 830, -5, 5), "empty"), ((0, 830, 5, -5), "above 0"), (("x", 1, 5, -5), "a number")],
)
def test_bad_torus(numbers, message):
    with pytest.raises(InputError, match=message):
        Torus(*numbers)


def test_positions_in_km(gathers):
    in_km = gathers.assign_coords({n: gathers[n] / 1e3 for n in ("x", "y", "source_x", "source_y")})
    with pytest.warns(DataWarning, match="not in km or degrees"):
        phase_velocity(in_km, frequencies=[0.5])
