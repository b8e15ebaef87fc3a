"""Choosing the wavenumber filter that is applied to both the field and its Laplacian.

Any filter leaves the ratio exact in a uniform medium, because it commutes with the Helmholtz
operator. The choice only trades resolution against noise. All filters here are a Gaussian times a
power of k², so their reach in space is short and known. Lengths are in grid spacings.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import eval_hermitenorm

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import Wave, WavenumberPlane

# Any narrower, and the filter is not yet zero at the Nyquist wavenumber: edges would ring.
NARROWEST_IN_SPACINGS = 1.25
_NARROWEST_IN_RADIANS = 0.25
# What the noise may do to the stacked velocity, before the median filter.
_SCATTER_ALLOWED = 3e-3
_BIAS_ALLOWED = 3e-4
EDGE_ERROR_ALLOWED = 2e-3
_DISTANCES = np.linspace(0, 10, 101)


@dataclass(frozen=True)
class Filter:
    """G(k) = (k / wavenumber)^(2 order) exp(-k² sigma² / 2): a low-pass at order 0, else a ring."""

    sigma: float
    wavenumber: float
    order: int

    def gain(self, k: HostArray | float) -> HostArray:
        ratio = np.square(k / self.wavenumber)
        return np.asarray(ratio**self.order * np.exp(-0.5 * np.square(k * self.sigma)))

    @property
    def reach(self) -> float:
        """The distance from an edge or a hole beyond which the velocity is unharmed.

        A wave cut off at a line leaves the Helmholtz residual g' + i k g, where g is the filter's
        response to a line: a derivative of a Gaussian, so a Hermite function.
        """
        z, width, degree = _DISTANCES, self.sigma * self.wavenumber, 2 * self.order
        residual = np.hypot(eval_hermitenorm(degree + 1, z) / width, eval_hermitenorm(degree, z))
        residual *= np.exp((width**2 - z**2) / 2) / math.sqrt(2 * np.pi) / width ** (degree + 1)
        return float(self.sigma * z[np.flatnonzero(residual / 2 > EDGE_ERROR_ALLOWED)[-1]])

    @property
    def noise_misfit(self) -> float:
        """The relative variance of k² in white noise that has passed this filter."""
        return 1 / (2 * self.order + 1)


NO_FILTER = Filter(0.0, 1.0, 0)


def _narrowest(wave: Wave) -> float:
    return max(NARROWEST_IN_SPACINGS, _NARROWEST_IN_RADIANS / wave.wavenumber)


def ring_filter(wave: Wave, least_order: int = 1) -> Filter:
    """Return a ring that is centred on the wave.

    Noise that passes a filter with sigma² k² = 2 order + 1 has the wave's own mean k², so such
    a filter adds no bias however strong the noise is.
    """
    k = wave.wavenumber
    order = max(least_order, math.ceil(((_narrowest(wave) * k) ** 2 - 1) / 2))
    return Filter(math.sqrt(2 * order + 1) / k, k, order)


def _candidates(wave: Wave) -> list[Filter]:
    """Return filters from the sharpest to the quietest."""
    k, narrowest, ring = wave.wavenumber, _narrowest(wave), ring_filter(wave)
    # On a coarse grid a low-pass would favour long wavelengths too much to be of use.
    if narrowest * k > 1.5:
        return [ring]
    widths = np.geomspace(narrowest, 1 / k, 8) if narrowest * k < 1 else [narrowest]
    return [*(Filter(float(sigma), k, 0) for sigma in widths), ring]


def choose_filter(plane: WavenumberPlane, wave: Wave, shots: int, aperture: float) -> Filter:
    """Return the sharpest filter that the noise allows."""
    candidates = _candidates(wave)
    if len(candidates) > 1 and candidates[-1].reach > aperture / 4:
        candidates.pop()  # the ring's rim would take most of the map
    elif wave.has_faster_mode:
        candidates = candidates[-1:]
    quiet_enough = (f for f in candidates if noise_effects(plane, f, wave, shots)[1] <= 1)
    return next(quiet_enough, candidates[-1])


def map_weight(
    plane: WavenumberPlane, power: HostArray, wave: Wave, chosen: Filter, shots: int
) -> float:
    """It evens out the power of the shots, then lowers that of a noisy or inconsistent one."""
    noise_misfit = noise_effects(plane, chosen, wave, shots)[0]
    filtered = power * chosen.gain(plane.ring_k) ** 2
    misfit = float(np.average(((plane.ring_k / wave.wavenumber) ** 2 - 1) ** 2, weights=filtered))
    return 1 / (float(filtered.sum()) * (1 + noise_misfit / 3e-3) * (1 + misfit / 0.1))


def noise_effects(
    plane: WavenumberPlane, chosen: Filter, wave: Wave, shots: int
) -> tuple[float, float]:
    """Return the relative variance of one shot's k², and the harm: 1 is as much as is allowed."""
    departure = (plane.ring_k / wave.wavenumber) ** 2 - 1
    noise = wave.noise * plane.ring_cells * chosen.gain(plane.ring_k) ** 2 / wave.power
    noise /= chosen.gain(wave.wavenumber) ** 2
    misfit = float(noise @ departure**2)
    scatter, bias = math.sqrt(misfit / (2 * shots)) / 2, abs(noise @ departure) / 2
    return misfit, max(scatter / _SCATTER_ALLOWED, bias / _BIAS_ALLOWED)
