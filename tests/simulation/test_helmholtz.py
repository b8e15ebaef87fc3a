"""The demo's solver against closed forms."""

import numpy as np
from scipy.special import hankel2

from ifdg_gpu.simulation.helmholtz import solve_helmholtz
from tests.support.wavefields import disc_field, offsets

AXIS = 50.0 * np.arange(100)
K = 2 * np.pi / 800


def misfit(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_uniform_medium():
    field = solve_helmholtz(np.full((100, 100), K), 50, np.array([[20, 30]]))[0]
    distance = offsets(AXIS, AXIS, (1500, 1000))
    assert misfit(field[distance > 200], hankel2(0, K * distance[distance > 200])) < 0.01


def test_fast_disc():
    centre = (3025, 2825)
    wavenumber = np.where(offsets(AXIS, AXIS, centre) < 1000, K / 1.15, K)
    field = solve_helmholtz(wavenumber, 50, np.array([[20, 10]]))[0]
    expected = disc_field(AXIS, AXIS, (500, 1000), centre, 1000, K, K / 1.15)
    far = offsets(AXIS, AXIS, (500, 1000)) > 200
    assert misfit(field[far], expected[far]) < 0.02
