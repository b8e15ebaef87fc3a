import json

import numpy as np
import pytest
from scipy.ndimage import minimum_filter

from ifdg_gpu import Torus, phase_velocity
from tests.support.paper_reference import paper_workflow
from tests.support.wavefields import BAND, correlations

PAPER_TORUS = Torus(830, 830, 5, -5, 1)


@pytest.mark.parametrize(
    ("survey", "torus"),
    [
        ({}, PAPER_TORUS),
        ({"shape": (37, 50), "step": 0.02, "max_lag": 20}, PAPER_TORUS),
        ({"shape": (45, 31), "sources": 1}, Torus(760, 900, 4.3, -3.1, 2.5)),
        ({"shape": (48, 48), "sources": 8, "max_lag": 12}, PAPER_TORUS),
    ],
    ids=["coarse lags", "fine lags", "widening torus", "window off the record"],
)
def test_agrees_with_plain_numpy(survey, torus):
    gathers = correlations(**survey)
    cube = phase_velocity(gathers, frequencies=BAND, torus=torus, preset="paper")
    expected, strength = paper_workflow(gathers, BAND, torus)
    strong = minimum_filter(strength, (1, 5, 5)) > 0.03
    assert strong.mean() > 0.4
    assert np.isclose(cube.phase_velocity, expected, rtol=1e-4, equal_nan=True).mean() > 0.995
    np.testing.assert_allclose(cube.phase_velocity.values[strong], expected[strong], rtol=1e-4)


def test_many_frequencies_of_finely_sampled_traces():
    """This is where traces are condensed."""
    gathers = correlations((30, 36), np.array([[-2e3, 1e3]]), step=0.004, max_lag=18)
    frequencies = np.linspace(0.25, 0.8, 60)
    cube = phase_velocity(gathers, frequencies=frequencies, torus=PAPER_TORUS, preset="paper")
    expected, _ = paper_workflow(gathers, frequencies, PAPER_TORUS)
    assert np.isclose(cube.phase_velocity, expected, rtol=1e-4, equal_nan=True).mean() > 0.995
    # Where the periodic FFT rings, the sloth passes through zero, so it is held to the true one.
    gap = abs(cube.phase_velocity.values**-2 - expected**-2)
    assert np.nanmax(gap / np.maximum(expected**-2, 1000.0**-2)) < 2 * 1e-4


def test_taper_is_one_second_by_default(gathers):
    cube = phase_velocity(gathers, frequencies=[0.5], torus=Torus(830, 830, 5, -5), preset="paper")
    assert json.loads(cube.settings)["torus"]["taper"] == 1


def test_source_does_not_count_where_its_window_runs_off_the_record():
    gathers = correlations(sources=np.array([[0.0, 0.0]]), max_lag=15)
    cube = phase_velocity(gathers, frequencies=[0.5], torus=PAPER_TORUS, preset="paper")
    recorded = np.hypot(gathers.y, gathers.x) / 830 + 5 <= 15
    np.testing.assert_array_equal(cube.fold[0], recorded)
    assert cube.phase_velocity.where(~recorded).isnull().all()
