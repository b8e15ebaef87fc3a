"""From the carrier's sums at one frequency to velocity, its error, coherence and anisotropy."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import LOWEST_COHERENCE, Maps
from ifdg_gpu.gradiometry.estimators.carrier.denoising import denoised
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level
from ifdg_gpu.gradiometry.maps.ellipse import (
    LEAST_AZIMUTH_SPREAD,
    LEAST_ERROR,
    anisotropy_maps,
    pair_of_tensor,
    widen_unresolved,
)
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother

PLANES = FOLD, WEIGHT, WEIGHT_SQUARED, EXCESS, EXCESS_SQUARED, TWIN, TWIN_SQUARED = range(7)
"""The count at each node; then at sites, sums of the weight, and weighted sums of the ratio's real
part less 1 and of its imaginary part, the twin. Those of anisotropy follow."""

# The variance of log-amplitudes that the sums show where there is only noise.
_PURE_NOISE = 0.3
# Fitted to simulated surveys with a coherence of 0.5.
_WRAPPING = 3
# All shots blur an anomaly alike, over about this share of a wavelength. The error from that is
# taken as this share of the variance that one more such blur would take off the map.
_BLUR_IN_WAVELENGTHS, _BLUR_SHARE = 0.25, 0.3


def carrier_maps(
    level: Level,
    sums: HostArray,
    frequency: float,
    wavenumber: float,
    rival: float,
    tuning: HostArray,
) -> Maps:
    """`rival` is the loudest other mode's amplitude over this one's, and `tuning` one TUNING."""
    fold, at_sites = sums[FOLD], sums[:, : len(level.sites)].astype(float)
    counted, total = at_sites[WEIGHT] > 0, np.maximum(at_sites[WEIGHT], 1e-30)
    excess, squares, twin, twin_squared, *further = at_sites[EXCESS:] / total
    shots = np.maximum(total**2 / np.maximum(at_sites[WEIGHT_SQUARED], 1e-60), 1)
    scatter, spent, inflation = squares - excess**2, 1.0, 1.0
    if further:
        terms, resolved, inverse, (a, b), explained = _ellipses(further, excess)
        excess, scatter = excess - terms[0] * a - terms[1] * b, scatter - explained
        spent, inflation = 1 + 2 * resolved, 1 + (inverse * [a * a, 2 * a * b, b * b]).sum(axis=0)
    # The twin should be 0, so it measures the noise even in a single shot.
    freedom = level.pooled(np.maximum(1 - spent / shots, 0) + 1 / shots, counted)
    residual = level.pooled(np.maximum(scatter, 0) + twin_squared / shots, counted)
    variance = residual / np.maximum(freedom, 1e-30) / shots

    by_noise = twin_squared / pure_noise_misfit(level, wavenumber, float(tuning["share"]))
    coherence = np.clip(1 - level.pooled(by_noise, counted), 0, 1)
    known = counted & (excess > -1) & (coherence >= LOWEST_COHERENCE)
    ratio, wavelength = np.where(known, 1 + excess, 1), 2 * np.pi / wavenumber
    logs, noise = np.log(ratio) / 2, (variance * inflation + tuning["static"]) / (2 * ratio) ** 2
    if known.any():
        logs, noise = denoised(level, logs, twin / (2 * ratio), noise, known, wavelength)
        shared = _shared_variance(level, logs, noise, known, wavelength)
        shared += noise_bias(level.pooled(twin_squared, counted), 1 - coherence) ** 2
        # What is left of another mode is alike on both sides of a gather, and averages out less.
        noise = noise * (1 + min(rival, 1.5)) + shared
    logs, error = level.to_nodes(
        np.column_stack([logs, np.maximum(noise**0.5, LEAST_ERROR)]), known
    ).T
    velocity = np.where(fold > 0, frequency * wavelength * np.exp(-logs), np.nan)
    coherence = np.where(fold > 0, level.to_nodes(coherence[:, None], counted)[:, 0], np.nan)
    maps = {"phase_velocity": velocity, "phase_velocity_std": error * velocity}
    maps |= {"coherence": coherence, "fold": fold}
    if further:
        columns = np.vstack([terms, inverse * variance / 4]).T
        p, q, *variances = level.to_nodes(columns, known & resolved).T
        (pair, mean_speed), resolved = pair_of_tensor(p, q), np.isfinite(p * velocity)
        maps["phase_velocity"] = velocity * np.where(resolved, mean_speed, 1)
        maps |= anisotropy_maps(pair, np.array(variances), resolved)
        widen_unresolved(maps)
    return maps


def pure_noise_misfit(level: Level, wavenumber: float, share: float) -> HostArray:
    """Return, at each site, the squared twin that a field of noise alone would have."""
    slopes, curvature = level.noise_gains
    gain = 2 * slopes / wavenumber**2 + share**2 * curvature / wavenumber**4
    unlike = -np.expm1(-0.25 * (level.pitch / level.sigma) ** 2) if level.sigma else 1
    return np.asarray(np.maximum(gain * _PURE_NOISE * unlike, 1e-30))


def noise_bias(misfit: HostArray, incoherence: HostArray) -> HostArray:
    """Return how much too slow noise makes a map, as a share.

    Weak noise adds as much to the gradient of the amplitude as to that of the phase, and cancels.
    Strong noise wraps the phase.
    """
    return np.asarray(_WRAPPING * misfit * np.minimum(incoherence, 1) ** 2)


def _shared_variance(
    level: Level, logs: HostArray, noise: HostArray, known: HostArray, wavelength: float
) -> HostArray:
    """Return what no scatter shows: blur, and what is left of the statics. Both go with detail."""
    sigma = max(level.width(0), _BLUR_IN_WAVELENGTHS * wavelength)
    detail = logs - Smoother(level.sites, sigma).mean(logs, 1.0 * known)
    beyond_noise = Smoother(level.sites, 2 * sigma).mean(detail**2 - noise, 1.0 * known)
    return np.asarray(_BLUR_SHARE * np.maximum(beyond_noise, 0))


def _ellipses(means: list[HostArray], excess: HostArray) -> tuple[HostArray, ...]:
    """Regress the ratio on the two terms of `estimators.spectral.anisotropy`.

    Return (p, q), where they are resolved, the inverse of the terms' covariance, the terms' means,
    and the variance explained.
    """
    a, b, aa, ab, bb, ya, yb = means
    aa, ab, bb, ya, yb = aa - a * a, ab - a * b, bb - b * b, ya - excess * a, yb - excess * b
    weakest = (aa + bb) / 2 - np.hypot((aa - bb) / 2, ab)
    resolved = weakest > 1.5 * LEAST_AZIMUTH_SPREAD * (1 + excess) ** 2 + 1e-9
    inverse = np.array([bb, -ab, aa]) * resolved / np.where(resolved, aa * bb - ab * ab, 1)
    terms = np.array([inverse[0] * ya + inverse[1] * yb, inverse[1] * ya + inverse[2] * yb])
    return terms, resolved, inverse, np.array([a, b]), terms[0] * ya + terms[1] * yb
