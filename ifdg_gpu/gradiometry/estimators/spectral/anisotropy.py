"""Elliptical anisotropy on a grid, from spectral second derivatives.

Where c² = m (1 + p cos 2z + q sin 2z) at azimuth z, the wave equation reads

    -lap V = (omega² / m) V + p (Vyy - Vxx) + 2 q Vxy,

so p and q are two more terms in the regression whose first term the isotropic stack holds.
"""

from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.median import box_mean
from ifdg_gpu.backend.loops.stack import STACK_PLANES
from ifdg_gpu.datasets.arrays import Array
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import WavenumberPlane
from ifdg_gpu.gradiometry.maps.ellipse import LEAST_AZIMUTH_SPREAD

_TINY = 1e-24


def second_derivatives(backend: Backend, plane: WavenumberPlane, filtered: Array) -> Array:
    """Return Vyy - Vxx and 2 Vxy on (2, map, y, x), from maps in the wavenumber domain."""
    kx, ky = plane.kx, plane.ky[:, None]
    return backend.ifft2(backend.xp.stack([kx * kx - ky * ky, -2 * kx * ky])[:, None] * filtered)


def cross_products(
    backend: Backend, pair: Array, terms: Array, weight: Array, equal: bool
) -> Array:
    """Return what one shot adds to the further planes, with the weights of `stack_ratios`."""
    xp, (ny, nx) = backend.xp, weight.shape[1:]
    (field, laplacian), (along, across) = pair[..., :ny, :nx], terms[..., :ny, :nx]

    def product(first: Array, second: Array) -> Array:
        return first.real * second.real + first.imag * second.imag

    power = product(field, field)
    weight = weight * (power > _TINY) / (xp.maximum(power, _TINY) if equal else 1)
    pairs = [(field, along), (field, across), (along, along), (along, across), (across, across)]
    pairs += [(-laplacian, along), (-laplacian, across)]
    return xp.stack([weight * product(*factors) for factors in pairs], axis=1)


class Regression(NamedTuple):
    """Maps. Where the shots' azimuths do not resolve p and q, they are the isotropic ones."""

    k2: Array
    explained: Array
    """What p and q take off the weighted sum of squared residuals."""
    resolved: Array
    p: Array
    q: Array
    variances: list[Array]
    """Of k², then of p, p with q, and q; in units of that of the isotropic k²."""


def regress(backend: Backend, sums: Array, noise_misfit: float) -> Regression:
    """`noise_misfit` is the relative variance of k² that pure noise would give."""
    xp = backend.xp
    weight, k2, twin, scatter = sums[:4]
    a, b, aa, ab, bb, ra, rb = sums[len(STACK_PLANES) :] / xp.maximum(weight, 1e-30)
    # About their means, and in units of k².
    a, b, aa, ab, bb = a / k2, b / k2, aa / k2**2, ab / k2**2, bb / k2**2
    aa, ab, bb, ra, rb = aa - a * a, ab - a * b, bb - b * b, ra / k2**2 - a, rb / k2**2 - b

    def solve(aa: Array, bb: Array) -> tuple[Array, Array, Array]:
        determinant = aa * bb - ab * ab
        return (bb * ra - ab * rb) / determinant, (aa * rb - ab * ra) / determinant, determinant

    p, q, _ = solve(aa, bb)
    explained = p * ra + q * rb
    # Noise comes from all sides, so it would pass for illumination and dilute the anisotropy.
    noise = ((scatter / weight + twin * twin) / k2**2 - explained) / noise_misfit
    known = xp.isfinite(noise)
    noise = box_mean(backend, xp.where(known, xp.clip(noise, 0, 1), 0), 9)
    noise = noise / xp.maximum(box_mean(backend, known.astype(np.float32), 9), 1e-3)
    aa, bb = aa - noise / 2, bb - noise / 2
    p, q, determinant = solve(aa, bb)
    weakest = (aa + bb) / 2 - xp.hypot((aa - bb) / 2, ab)
    resolved = weakest > 1.5 * LEAST_AZIMUTH_SPREAD + noise / 2

    inverse = [bb / determinant, -ab / determinant, aa / determinant]
    leverage = a * a * inverse[0] + 2 * a * b * inverse[1] + b * b * inverse[2]
    return Regression(
        xp.where(resolved, k2 * (1 - p * a - q * b), k2),
        xp.where(resolved, explained * weight * k2**2, 0),
        resolved,
        p,
        q,
        [xp.where(resolved, 1 + leverage, 1), *(part / k2**2 for part in inverse)],
    )
