"""Elliptical anisotropy as the cube states it.

Estimates work with the pair (a, b) = r (cos 2 azimuth, sin 2 azimuth), where the fast speed is
exp(2 r) times the slow one: unlike magnitude and azimuth, it is smooth through isotropy.
"""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps

ANISOTROPY_PLANES = 7
"""The further sums that regress the Laplacian ratio on the two terms of an ellipse."""
LEAST_AZIMUTH_SPREAD = 0.02
"""How well the worst mixture of speed, a and b must be constrained, against the best.

Waves from all sides give 0.5, from a quadrant 0.06, and from one or two directions 0.
"""
LEAST_ERROR = 3e-4
"""Of a relative velocity. What processing does to an exact wave is alike for all samples."""
_LARGEST_ERROR = 0.025


def anisotropy_maps(pair: HostArray, variances: HostArray, resolved: HostArray) -> Maps:
    """Return the cube's variables from (a, b) and (var a, cov ab, var b) on the first axes."""
    (a, b), (var_a, cov, var_b) = pair, variances
    with np.errstate(invalid="ignore", divide="ignore"):
        r, angle = np.hypot(a, b), np.arctan2(b, a)
        cos, sin = np.cos(angle), np.sin(angle)
        along = np.sqrt(var_a * cos**2 + 2 * cov * cos * sin + var_b * sin**2 + LEAST_ERROR**2)
        across = np.sqrt(var_a * sin**2 - 2 * cov * cos * sin + var_b * cos**2 + LEAST_ERROR**2)
        maps = {
            "anisotropy": 200 * np.tanh(r),
            "anisotropy_std": 200 * along,
            "fast_azimuth": turned(np.degrees(angle) / 2),
            # A direction that could be any has a standard deviation of 52 degrees.
            "fast_azimuth_std": np.minimum(np.degrees(across / r) / 2, 180 / 12**0.5),
        }
    known = resolved & (np.maximum(along, across) <= _LARGEST_ERROR)
    return {name: np.where(known, values, np.nan) for name, values in maps.items()}


def turned(azimuths: HostArray, rotation: float = 0.0) -> HostArray:
    """Return axes (degrees) turned clockwise, from 0 up to 180 even after rounding to float32."""
    return np.asarray(((azimuths + rotation) % 180).astype(np.float32) % 180)


def widen_unresolved(maps: Maps) -> None:
    """Where the anisotropy is unknown, the velocity is that of the waves' own directions."""
    if (unknown := np.isnan(maps["anisotropy"])).all():
        return
    typical = maps["phase_velocity"] * np.median(maps["anisotropy"][~unknown]) / 200 / 2**0.5
    maps["phase_velocity_std"] = np.hypot(maps["phase_velocity_std"], typical * unknown)


def pair_of_tensor(p: HostArray, q: HostArray) -> tuple[HostArray, HostArray]:
    """Return (a, b) and the mean of the fast and slow speeds, for c² = 1 + p cos 2z + q sin 2z."""
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.hypot(p, q), 1e-9)
        fast, slow = np.sqrt(1 + size), np.sqrt(np.where(size < 1, 1 - size, np.nan))
        return np.stack([p, q]) * np.log(fast / slow) / (2 * size), (fast + slow) / 2
