"""Clock errors. A late clock delays one side of a node's correlations, and advances the other."""

import numpy as np
from scipy.special import chdtri

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.windowing.windows import turns_of

# In periods of the highest frequency. Smaller errors, of all nodes or of one, do no harm.
_LEAST_SCATTER, _LEAST_ERROR = 0.002, 0.025
_STANDS_OUT, _LEAST_AGREEMENT = 7, 0.5


def clock_errors(frequencies: HostArray, cross: HostArray) -> HostArray:
    """Return how late (s) each node's traces are, as far as that stands out of the noise.

    `cross` is the causal side's spectrum times the other's conjugate, on (frequency, source, node).
    Its amplitudes are near 1, or 0 if unknown. It is overwritten.
    """
    cross /= np.maximum(np.abs(cross), 1)
    # The source's own clock, and lopsided noise, turn all of a gather alike.
    common = cross.sum(axis=2) / np.maximum(np.abs(cross).sum(axis=2), 1e-9)
    cross *= (common.conj() * np.abs(common))[..., None]
    rates, late, stacked = 4 * np.pi * frequencies[:, None], np.zeros(cross.shape[2]), cross.sum(1)
    for rows in (slice(count + 1) for count in range(len(rates) + 2)):  # so no cycle is skipped
        left, weights = stacked[rows] * turns_of(rates[rows] * late), np.abs(stacked * rates)[rows]
        late -= (weights * np.angle(left)).sum(0) / ((weights * rates[rows]).sum(0) + 1e-30)

    # Sources are independent witnesses, which the frequencies of one source need not be.
    left = cross * turns_of(rates * late)[:, None]
    weights = (np.abs(left) * rates[..., None] ** 2).sum(axis=0)
    own = (left.imag * rates[..., None]).sum(axis=0) / np.maximum(weights, 1e-30)
    total, witnesses = weights.sum(axis=0), np.count_nonzero(weights, axis=0)
    agree = left.real.sum(axis=(0, 1)) > _LEAST_AGREEMENT * np.abs(left).sum(axis=(0, 1))
    if not (known := (witnesses >= 2) & agree).any():
        return np.zeros(len(late))
    unit = (weights * own**2).sum(axis=0)[known] / (witnesses[known] - 1)
    typical = np.minimum(unit, 10 * np.median(unit)).mean()
    noise, by_noise = np.maximum(unit, typical) / total[known], np.median(typical / total[known])
    late, errors = late[known] - np.median(late[known]), np.zeros(len(late))
    scatter = np.median(late**2) / chdtri(1, 0.5) - by_noise
    least = max(by_noise * (0.5 + 4 / np.sqrt(len(late))), (_LEAST_SCATTER / frequencies[-1]) ** 2)
    alone = np.abs(late) > np.maximum(_STANDS_OUT * np.sqrt(noise), _LEAST_ERROR / frequencies[-1])
    errors[known] = late * np.where(alone, 1, scatter / (scatter + noise) if scatter > least else 0)
    return errors
