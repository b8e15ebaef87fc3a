"""From one frequency of a stack to velocity, its standard error, coherence and fold."""

import math

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.median import box_mean, nan_median
from ifdg_gpu.backend.loops.stack import STACK_PLANES
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import LOWEST_COHERENCE, Maps
from ifdg_gpu.gradiometry.estimators.spectral.anisotropy import Regression, regress
from ifdg_gpu.gradiometry.maps.ellipse import (
    LEAST_ERROR,
    anisotropy_maps,
    pair_of_tensor,
    widen_unresolved,
)
from ifdg_gpu.gradiometry.settings import Settings

_MEDIAN_SIZE = 5  # as in the paper
_TINY = 1e-30
_CALIBRATION_HALF_SIDE = 64


def estimate_maps(
    backend: Backend, sums: Array, counts: HostArray, nodal_speed: float, settings: Settings
) -> Maps:
    """Return the cube's variables at one frequency.

    `nodal_speed` (m/s) is omega times the grid spacing: the velocity at a stacked ratio of 1.
    """
    xp, size = backend.xp, _MEDIAN_SIZE if settings.median_size == "auto" else settings.median_size
    weight, k2, twin, scatter, weight_squared, fold = sums[: len(STACK_PLANES)]
    noise_misfit = float(counts["noise_misfit"] / counts["stacked"])
    counted = fold > 0
    # Wide enough to hold several independent samples of the filtered noise.
    box = 2 * max(4, math.ceil(3 * counts["sigma"] / counts["stacked"])) + 1

    def pooled(values: Array) -> Array:
        return xp.maximum(box_mean(backend, values, box), _TINY)

    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        # Each shot gives two numbers, and one in all is spent on k². The imaginary part of the
        # ratio should be zero, so it measures the noise even when there is a single shot.
        shots = xp.maximum(weight * weight / xp.maximum(weight_squared, _TINY), 1)
        residual, freedom = scatter + weight * twin * twin, 2 * shots - 1
        if settings.anisotropy:
            ellipse = regress(backend, sums, noise_misfit)
            k2, residual = ellipse.k2, xp.maximum(residual - ellipse.explained, 0)
            freedom = xp.where(ellipse.resolved, xp.maximum(freedom - 2, 1), freedom)
        misfit = residual / freedom
        variance = pooled(misfit) / pooled(counted.astype(np.float32)) / xp.maximum(weight, _TINY)

        # As a share of the misfit that pure noise would leave after the same filters.
        total = pooled(weight)
        relative_misfit = pooled(2 * shots * misfit) / total / (pooled(weight * k2) / total) ** 2
        coherence = 1 - relative_misfit / noise_misfit
        coherence = xp.where(counted, xp.clip(coherence, 0, 1), np.nan)

        valid = coherence >= LOWEST_COHERENCE if settings.robust else counted
        k2 = nan_median(backend, xp.where(valid, k2, np.nan), size)
        velocity = nodal_speed / xp.sqrt(xp.where(k2 > 0, k2, np.nan))
        calming = _calming_by_median(backend, xp.where(valid, twin, np.nan), size)
        # Noise pulls an anomaly toward the centre of the filter, an error that no scatter shows.
        typical_k2 = float(counts["k2"] / counts["stacked"])
        pull = (k2 - typical_k2) * (1 - coherence) / xp.maximum(coherence, LOWEST_COHERENCE)
        variance = variance * calming**2
        inflation = ellipse.variances[0] if settings.anisotropy else 1
        std = velocity * xp.sqrt(variance * inflation + pull * pull) / (2 * k2)
        std = xp.maximum(std, LEAST_ERROR * velocity)
    maps = {"phase_velocity": velocity, "phase_velocity_std": std, "coherence": coherence}
    maps = {name: backend.download(values) for name, values in (maps | {"fold": fold}).items()}
    if settings.anisotropy:
        _add_anisotropy(backend, maps, ellipse, variance, size)
    return maps


def _add_anisotropy(
    backend: Backend, maps: Maps, ellipse: Regression, variance: Array, median_size: int
) -> None:
    """Azimuths count from the direction of rising row numbers toward that of the columns."""
    known = backend.download(ellipse.resolved) & np.isfinite(maps["phase_velocity"])
    mask = backend.upload(known)
    p, q = (
        backend.download(nan_median(backend, backend.xp.where(mask, term, np.nan), median_size))
        for term in (ellipse.p, ellipse.q)
    )
    pair, mean_speed = pair_of_tensor(p, q)
    with np.errstate(over="ignore", invalid="ignore"):
        variances = [backend.download(variance * part) / 4 for part in ellipse.variances[1:]]
        maps |= anisotropy_maps(pair, np.array(variances), known)
    maps["phase_velocity"] = maps["phase_velocity"] * np.where(known, mean_speed, 1)
    widen_unresolved(maps)


def _calming_by_median(backend: Backend, twin: Array, size: int) -> float:
    """Return the factor by which the median filter lowers the error.

    It depends on how far the noise is correlated. The imaginary part of the ratio carries the same
    noise as the real part and none of the geology, so filtering it measures the factor.
    """
    middle = tuple(
        slice(margin := max(0, n // 2 - _CALIBRATION_HALF_SIDE), n - margin) for n in twin.shape
    )
    xp = backend.xp
    for part in (xp.ascontiguousarray(twin[middle]), twin):
        if int((known := xp.isfinite(part)).sum()) >= part.size / 10:
            images = part, nan_median(backend, part, size)
            before, after = (float(xp.median(xp.abs(image[known]))) for image in images)
            return float(np.clip(after / before, 1 / size, 1)) if before else 1.0
    return 1.0
