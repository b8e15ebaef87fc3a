"""Ranges of dates, and two independent half stacks."""

import numpy as np
import pytest
import xarray as xr

from ifdg_gpu import InputError, correlate

SETTINGS = {"max_lag": 10, "window": 40, "sources": [0], "normalisation": "none"}


@pytest.fixture(scope="module")
def records():
    """Two hours of unrelated white noise at each station."""
    samples = np.random.default_rng(0).standard_normal((30, 1, 14400), np.float32)
    time = np.datetime64("2026-03-01T23", "ns") + np.arange(14400) * np.timedelta64(500, "ms")
    places = {"x": ("station", np.arange(30.0) ** 1.1 % 6), "y": ("station", np.arange(30.0) // 6)}
    coords = {"component": ["Z"], "time": time, **places}
    return xr.Dataset({"amplitude": (("station", "component", "time"), samples)}, coords)


@pytest.mark.parametrize(
    ("dates", "part"),
    [
        ({"start": "2026-03-02"}, slice(7200, None)),
        ({"end": "2026-03-02"}, slice(7200)),
        ({"start": "2026-03-01T23:30", "end": "2026-03-02T00:15"}, slice(3600, 9000)),
    ],
)
def test_dates(records, dates, part):
    expected = correlate(records.isel(time=part), **SETTINGS)
    xr.testing.assert_allclose(correlate(records, **SETTINGS, **dates), expected)


@pytest.mark.parametrize("dates", [{"start": "2026-04-01"}, {"end": "soon"}])
def test_dates_that_select_nothing(records, dates):
    with pytest.raises(InputError, match=r"2026-03|soon"):
        correlate(records, **SETTINGS, **dates)


def test_halves_share_no_noise_and_leave_the_stack_alone(records):
    found = correlate(records, **SETTINGS, halves=True).isel(station=slice(1, None))
    whole = correlate(records, **SETTINGS).amplitude.isel(station=slice(1, None))
    np.testing.assert_allclose(found.amplitude, whole, atol=1e-6)
    first, second = found.first_half.values.ravel(), found.second_half.values.ravel()
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    for half in (first, second):
        assert half.std() / float(whole.std()) == pytest.approx(np.sqrt(2), rel=0.12)
