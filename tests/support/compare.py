"""What it means for two cubes to be the same."""

import numpy as np


def assert_same_cube(found, expected, rtol=1e-5):
    """Equal up to float32 rounding, with the same nodes NaN."""
    np.testing.assert_array_equal(found.frequency, expected.frequency)
    assert np.isfinite(expected.phase_velocity).mean() > 0.2
    np.testing.assert_array_equal(found.fold, expected.fold)
    np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=rtol)
    np.testing.assert_allclose(found.coherence, expected.coherence, atol=100 * rtol)
    np.testing.assert_allclose(found.phase_velocity_std, expected.phase_velocity_std, 1e3 * rtol)
