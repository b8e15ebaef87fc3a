"""The filter that makes a geophone's record of a downgoing wave equal the hydrophone's."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.reflection.band import Band

# Enough for a geophone's resonance and roll-off, and too few to take up a reflection.
_DEGREE = 3
_LEAST_COHERENCE = 0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """It includes the impedance, so the seabed's own reflection counts as downgoing."""

    band: Band
    coefficients: HostArray

    @classmethod
    def of(
        cls, pressure: HostArray, velocity: HostArray, size: int, band: Band
    ) -> "Calibration | None":
        """Fit spectra (trace, frequency) of `size` samples; None if the two have little in common.

        The velocity has been divided by the cosine of the wave's angle.
        """
        pressure, velocity = (np.asarray(part, np.complex128) for part in (pressure, velocity))
        cross = (pressure * velocity.conj()).sum(axis=0)
        of_p, of_z = ((np.abs(part) ** 2).sum(axis=0) + 1e-300 for part in (pressure, velocity))
        # Unlike a regression, the ratio of the powers is not lowered by noise that both have.
        ratio = np.exp(1j * np.angle(cross)) * np.sqrt(of_p / of_z)
        weight = np.abs(cross) / np.sqrt(of_p * of_z) * of_p**0.25 * band.gain(size)
        terms = legendre.legvander(_abscissa(band.frequencies(size), band), _DEGREE)
        found = cls(band, np.linalg.lstsq(weight[:, None] * terms, weight * ratio)[0])
        response = found.response(band.frequencies(size))
        shared, power = np.vdot(response, cross).real, np.abs(response) ** 2 @ of_z * of_p.sum()
        return found if shared > _LEAST_COHERENCE * np.sqrt(power) else None

    def response(self, frequencies: HostArray) -> HostArray:
        return np.asarray(legendre.legval(_abscissa(frequencies, self.band), self.coefficients))

    @property
    def factor(self) -> float:
        """Pressure over velocity at the dominant period; negative if one of them is reversed."""
        value = complex(self.response(np.array(1 / self.band.period)))
        return float(np.copysign(abs(value), value.real))


def _abscissa(frequencies: HostArray, band: Band) -> HostArray:
    low, high = np.sqrt([0.7 * band.fmin, band.fmax])
    return np.asarray(np.interp(np.sqrt(frequencies), [low, high], [-1, 1]))
