"""From the carrier's sums to velocity, its error, coherence and anisotropy."""

from functools import partial

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import LOWEST_COHERENCE, Maps
from ifdg_gpu.gradiometry.estimators.carrier.denoising import denoised
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level
from ifdg_gpu.gradiometry.maps.ellipse import (
    ANISOTROPY_PLANES,
    LEAST_AZIMUTH_SPREAD,
    LEAST_ERROR,
    anisotropy_maps,
    pair_of_tensor,
    widen_unresolved,
)

PLANES = 6
"""Sums of the weight and its square, and weighted sums of the ratio's real part less 1, of its
imaginary part (the twin), and of their squares. Those of anisotropy follow."""

# The variance of log-amplitudes that the sums show where there is only noise.
_PURE_NOISE = 0.3
# Fitted to simulated surveys with a coherence of 0.5.
_WRAPPING = 3
# All shots blur an anomaly alike, over about this share of a wavelength. The error from that is
# taken as this share of the variance that one more such blur would take off the map.
_BLUR_IN_WAVELENGTHS, _BLUR_SHARE = 0.25, 0.3
_NODES_AT_ONCE = 512


def carrier_maps(
    level: Level,
    sums: HostArray,
    frequencies: HostArray,
    wavenumbers: HostArray,
    rivals: HostArray,
    tuning: HostArray,
    anisotropy: bool,
    split: bool = False,
) -> list[Maps]:
    """`rivals` are the loudest other mode's amplitudes over this one's. `split` asks for the part
    of the error that another stack of the same array would not share.

    The work is on (site, map), so that each pass of a sparse matrix serves all maps.
    """
    (sites, nodes), planes = level.smoothing.shape, PLANES + ANISOTROPY_PLANES * anisotropy
    at_sites = np.ascontiguousarray(sums[:, nodes : nodes + planes * sites].T)
    total, squared, *moments = at_sites.reshape(planes, sites, -1)
    counted, total = total > 0, total.clip(1e-30)
    excess, squares, twin, twin_squared, *further = (moment / total for moment in moments)
    shots = np.maximum(total / squared.clip(1e-37) * total, 1)
    scatter, (spent, inflation) = squares - excess**2, np.ones((2, 1), np.float32)
    if further:
        terms, resolved, inverse, (a, b), explained = _ellipses(further, excess)
        excess, scatter = excess - terms[0] * a - terms[1] * b, scatter - explained
        spent = 1 + 2 * resolved.astype(np.float32)
        inflation = 1 + (inverse * [a * a, 2 * a * b, b * b]).sum(axis=0)
    # The twin should be 0, so it measures the noise even in a single shot.
    pooled = partial(level.pooled, weights=counted.astype(np.float32))
    freedom = pooled(np.maximum(1 - spent / shots, 0) + 1 / shots)
    variance = pooled(np.maximum(scatter, 0) + twin_squared / shots) / freedom.clip(1e-30) / shots

    by_noise = twin_squared / pure_noise_misfit(level, wavenumbers, tuning["share"])
    coherence = np.clip(1 - pooled(by_noise), 0, 1)
    known = counted & (excess > -1) & (coherence >= LOWEST_COHERENCE)
    ratio, wavelengths = np.where(known, 1 + excess, 1), 2 * np.pi / wavenumbers
    noise = (variance * inflation + tuning["static"].astype(np.float32)) / (2 * ratio) ** 2
    logs, noise = denoised(level, np.log(ratio) / 2, twin / (2 * ratio), noise, known, wavelengths)
    shared = _shared_variance(level, logs, noise, known, wavelengths)
    random = (
        np.sqrt(noise * variance * inflation / (variance * inflation + tuning["static"] + 1e-30))
        if split
        else None
    )
    shared += noise_bias(pooled(twin_squared), 1 - coherence) ** 2
    # What is left of another mode is alike on both sides of a gather, and averages out less.
    noise = noise * (1 + np.minimum(rivals, 1.5)).astype(np.float32) + shared
    to_nodes, speeds = level.to_nodes(known), (frequencies * wavelengths).astype(np.float32)
    columns = [to_nodes(speeds * np.exp(-logs)), to_nodes(np.maximum(noise**0.5, LEAST_ERROR))]
    columns.append(level.to_nodes(counted)(coherence))
    if further:
        columns += map(level.to_nodes(known & resolved), [*terms, *(inverse * variance / 4)])
    by_map = zip(sums[:, :nodes], *map(_by_map, columns), strict=True)
    found = [_at_nodes(*own) for own in by_map]
    for maps, share in (
        zip(found, _by_map(to_nodes(random.astype(np.float32))), strict=True)
        if random is not None
        else ()
    ):
        maps["phase_velocity_noise"] = share * maps["phase_velocity"]
    return found


def _by_map(values: HostArray) -> HostArray:
    """Transpose (node, map), a part at a time so that it stays in the cache."""
    maps = np.empty(values.shape[::-1], values.dtype)
    for low in range(0, len(values), _NODES_AT_ONCE):
        maps[:, low : low + _NODES_AT_ONCE] = values[low : low + _NODES_AT_ONCE].T
    return maps


def _at_nodes(
    fold: HostArray,
    velocity: HostArray,
    error: HostArray,
    coherence: HostArray,
    *ellipse: HostArray,
) -> Maps:
    velocity[fold == 0] = coherence[fold == 0] = np.nan
    maps = {"phase_velocity": velocity, "phase_velocity_std": error * velocity}
    maps |= {"coherence": coherence, "fold": fold}
    if ellipse:
        p, q, *variances = ellipse
        (pair, mean_speed), resolved = pair_of_tensor(p, q), np.isfinite(p * velocity)
        maps["phase_velocity"] = velocity * np.where(resolved, mean_speed, 1)
        maps |= anisotropy_maps(pair, np.array(variances), resolved)
        widen_unresolved(maps)
    return maps


def pure_noise_misfit(level: Level, wavenumbers: HostArray, shares: HostArray) -> HostArray:
    """Return, on (site, map), the squared twin that a field of noise alone would have."""
    unlike = -np.expm1(-0.25 * (level.pitch / level.sigma) ** 2) if level.sigma else 1
    factors = np.array([2 / wavenumbers**2, shares**2 / wavenumbers**4]) * _PURE_NOISE * unlike
    return np.asarray((level.noise_gains @ factors).clip(1e-30), np.float32)


def noise_bias(misfit: HostArray, incoherence: HostArray) -> HostArray:
    """Return how much too slow noise makes a map, as a share.

    Weak noise adds as much to the gradient of the amplitude as to that of the phase, and cancels.
    Strong noise wraps the phase.
    """
    return np.asarray(_WRAPPING * misfit * np.minimum(incoherence, 1) ** 2)


def _shared_variance(
    level: Level, logs: HostArray, noise: HostArray, known: HostArray, wavelengths: HostArray
) -> HostArray:
    """Return what no scatter shows: blur, and what is left of the statics. Both go with detail."""
    widths = np.maximum(_BLUR_IN_WAVELENGTHS * wavelengths / level.width(0), 1)
    # In quarters of an octave, so that neighbouring frequencies share their smoothers.
    octaves, shared = np.rint(4 * np.log2(widths)) / 4, np.empty_like(logs)
    for octave in np.unique(octaves).tolist():
        own, counts = (np.compress(octaves == octave, a, axis=1) for a in (logs, known))
        detail = own - level.smoother(octave).mean(own, counts)
        beyond_noise = detail**2 - np.compress(octaves == octave, noise, axis=1)
        shared[:, octaves == octave] = level.smoother(octave + 1).mean(beyond_noise, counts)
    return np.asarray(_BLUR_SHARE * np.maximum(shared, 0))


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
