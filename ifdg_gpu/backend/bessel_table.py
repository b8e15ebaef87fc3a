"""J0 as a table, which gives both kinds of device the same values to float32 rounding."""

from functools import cache

import numpy as np
from scipy.special import j0

from ifdg_gpu.datasets.arrays import HostArray

LARGEST_ARGUMENT = 128


@cache
def bessel_table() -> HostArray:
    """Return the `table` of `Backend.bessel_misfit`. J0 is smooth in the square of its argument."""
    chebyshev = (1 + np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    values = j0(np.sqrt(np.arange(LARGEST_ARGUMENT**2) + chebyshev[:, None]))
    cubics = np.linalg.solve(np.vander(chebyshev, increasing=True), values)
    return np.ascontiguousarray(cubics.T, np.float32)
