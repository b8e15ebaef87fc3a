"""Sharpening the wavenumber filter where faster waves run through the dominant one.

Guided P waves and higher modes pull the ratio toward their own velocity, and a low-pass favours
them. Fast ground has the same wavenumbers, but must not be filtered away. It is told apart by the
imaginary part of the ratio, which is 0 unless two waves share a place.
"""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.wavenumbers import filter_and_differentiate
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.estimators.spectral.filters import Filter, ring_filter
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import Wave, WavenumberPlane

# Shares of the velocity: the pull that is put up with for the sake of resolution, and what a ring
# should leave of a greater one.
_PULL_ALLOWED, _PULL_LEFT = 0.015, 0.004
_HIGHEST_ORDER = 8
# Of the imaginary part's variance that the faster waves would give if they were everywhere.
_LEAST_MIXING = 0.6


def _effects(
    plane: WavenumberPlane, power: HostArray, wave: Wave, chosen: Filter
) -> tuple[float, float]:
    """Return the pull, and the variance of the imaginary part, as shares of c and of k⁴."""
    k = plane.ring_k
    is_faster = k < 0.8 * wave.wavenumber - 1.5 * plane.ring_width
    share = (power - wave.noise * plane.ring_cells) * is_faster / wave.power
    share *= (chosen.gain(k) / chosen.gain(wave.wavenumber)) ** 2
    departure = 1 - (k / wave.wavenumber) ** 2
    return float(share @ departure / 2), float(share @ departure**2 / 2 / (1 + share.sum()) ** 2)


def without_faster_waves(
    backend: Backend,
    plane: WavenumberPlane,
    spectrum: tuple[Array, HostArray],
    wave: Wave,
    chosen: Filter,
    places: tuple[Array, Array],
    aperture: float,
) -> Filter:
    """Return `chosen`, or else the gentlest ring that keeps faster waves out.

    `spectrum` is a transformed map with its power by ring, and `places` holds each node's weight
    and its clearance.
    """
    (transformed, power), (weight, clearance) = spectrum, places
    pull, if_mixed = _effects(plane, power, wave, chosen)
    if pull <= _PULL_ALLOWED:
        return chosen
    shape = np.array([(chosen.sigma, chosen.wavenumber**-2, chosen.order)], np.float32)
    pair = filter_and_differentiate(
        backend, transformed[None], plane.ky, plane.kx, backend.upload(shape)
    )
    xp, (ny, nx) = backend.xp, weight.shape
    field, laplacian = backend.ifft2(pair)[:, 0, :ny, :nx]
    size = xp.abs(field)
    imaginary = (laplacian * field.conj()).imag / xp.maximum(size, 1e-30)
    weighted = xp.stack([imaginary, size]) * (weight * (clearance >= chosen.reach))
    mixed, total = backend.download((weighted.astype(np.float64) ** 2).sum(axis=(1, 2)))
    if not mixed > _LEAST_MIXING * if_mixed * total * wave.wavenumber**4:
        return chosen
    for order in range(chosen.order + 1, _HIGHEST_ORDER + 1):
        if (ring := ring_filter(wave, order)).reach > aperture / 4:
            break
        if _effects(plane, power, wave, chosen := ring)[0] <= _PULL_LEFT:
            break
    return chosen
