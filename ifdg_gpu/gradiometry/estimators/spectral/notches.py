"""The wavenumber filter that keeps the mode in a fan, and rejects the others.

A filter with the fan's own sharp edges would reach many wavelengths across the map. Zeros placed
on the other modes remove them as well, and reach hardly further than the usual filters do.
Lengths are in grid spacings.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.estimators.spectral.filters import (
    EDGE_ERROR_ALLOWED,
    NARROWEST_IN_SPACINGS,
    Filter,
    noise_effects,
)
from ifdg_gpu.gradiometry.estimators.spectral.mode_roots import Mode
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import Unusable, Wave, WavenumberPlane

_K = np.linspace(0, np.pi, 1025)
# In radians of the wave. No wider filter would leave much of a map.
_WIDEST = 3.5
# Any more, and the edges would ring across the whole map.
_GAIN_AT_NYQUIST = 1e-3


@dataclass(frozen=True)
class NotchedFilter(Filter):
    notches: tuple[float, ...] = ()

    def notching(self, k2: Array) -> Array:
        gain = 1 + 0 * k2
        for notch in self.notches:
            gain = gain * ((k2 - notch**2) / (self.wavenumber**2 - notch**2))
        return gain

    def gain(self, k: HostArray | float) -> HostArray:
        return np.asarray(super().gain(k) * self.notching(np.square(k)))

    @cached_property
    def reach(self) -> float:
        gain = self.gain(_K) / self.gain(self.wavenumber)
        line, slope = (scipy.fft.irfft(part, 8 * len(_K)) * 4 for part in (gain, 1j * _K * gain))
        residual = np.hypot(slope / self.wavenumber**2, line / self.wavenumber)[: 4 * len(_K)]
        return float(np.flatnonzero(residual / 2 > EDGE_ERROR_ALLOWED)[-1] / 4)

    @property
    def noise_misfit(self) -> float:
        departure = (_K / self.wavenumber) ** 2 - 1
        return float(np.average(departure**2, weights=_K * self.gain(_K) ** 2))


def wave_in_fan(
    modes: list[Mode], limits: HostArray, power: float, noise: float
) -> tuple[Wave | Unusable, tuple[float, ...]]:
    """Return the wave between two wavenumbers, and the wavenumbers of the modes outside them.

    `power` is that of all modes, and `noise` that of one cell of the wavenumber plane.
    """
    inside = [mode for mode in modes if limits[0] <= mode.wavenumber <= limits[1]]
    if not inside or power <= 0:
        return Unusable.SILENT, ()
    shares, wavenumbers = np.transpose(inside)
    wave = Wave(float(np.average(wavenumbers, weights=shares)), power * shares.sum(), noise, False)
    return wave, tuple(mode.wavenumber for mode in modes if mode not in inside)


def choose_notched_filter(
    plane: WavenumberPlane, wave: Wave, notches: tuple[float, ...], shots: int, aperture: float
) -> tuple[NotchedFilter, float]:
    """Return the sharpest filter that the noise allows, and the weight of the map in the stack."""
    k = wave.wavenumber
    sigmas = np.geomspace(NARROWEST_IN_SPACINGS, max(_WIDEST / k, NARROWEST_IN_SPACINGS), 10)
    # Double zeros also hold where the other mode's speed varies, but let more noise through.
    shapes = [(order, notches * times) for times in (2, 1) for order in (0, 1, 2)]
    candidates = (NotchedFilter(sigma, k, *shape) for sigma in sigmas.tolist() for shape in shapes)
    best, least, noise_misfit = None, math.inf, 0.0
    for candidate in candidates:
        if best is not None and candidate.sigma * 4 > aperture / 4:
            break
        misfit, harm = noise_effects(plane, candidate, wave, shots)
        harm = max(harm, abs(float(candidate.gain(np.pi) / candidate.gain(k))) / _GAIN_AT_NYQUIST)
        if harm < least and (best is None or candidate.reach <= aperture / 4):
            best, least, noise_misfit = candidate, harm, misfit
            if harm <= 1:
                break
    assert best is not None
    return best, 1 / (wave.power * float(best.gain(k)) ** 2 * (1 + noise_misfit / 3e-3))
