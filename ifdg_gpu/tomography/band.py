"""A stage's band of frequencies, and the wavelet and the sampling that go with it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

FRAME_STRIDE = 2
"""Every so many samples of a wavefield still hold its product with another."""
_SAMPLES_A_SHORTEST_PERIOD = 4.5
# Shares of the peak: of the spectrum where the grid and the sampling must end, and of the wavelet.
_RESOLVED, _SAMPLED, _KEPT = 0.1, 0.01, 1e-3
_WAVELET_SAMPLES = 8192


@dataclass(frozen=True)
class Band:
    """A Ricker wavelet under a zero-phase filter that halves it at `fmin` and `fmax`. In Hz."""

    peak_frequency: float
    fmin: float | None
    fmax: float

    def __post_init__(self) -> None:
        if (self.fmin or 0) > 3 * self.peak_frequency:
            raise InputError(
                f"A wavelet that peaks at {self.peak_frequency:g} Hz has nothing above "
                f"{self.fmin:g} Hz. Lower fmin, or raise peak_frequency."
            )

    def gain(self, frequency: HostArray) -> HostArray:
        """Steep enough to allow a coarse grid, and smooth enough to ring for few periods."""
        low_cut = 1 if self.fmin is None else 1 - 0.5 ** ((frequency / self.fmin) ** 4)
        return np.asarray(low_cut * 0.5 ** ((frequency / self.fmax) ** 6))

    def spectrum(self, frequency: HostArray) -> HostArray:
        square = (frequency / self.peak_frequency) ** 2
        return np.asarray(square * np.exp(-square) * self.gain(frequency))

    def _end(self, share: float) -> float:
        frequency = np.linspace(0, min(2 * self.fmax, 5 * self.peak_frequency), 1001)
        spectrum = self.spectrum(frequency)
        return float(frequency[spectrum >= share * spectrum.max()][-1])

    @cached_property
    def top(self) -> float:
        """The highest frequency that the grid has to carry well."""
        return self._end(_RESOLVED)

    @cached_property
    def interval(self) -> float:
        """Between samples (s)."""
        return 1 / (_SAMPLES_A_SHORTEST_PERIOD * self._end(_SAMPLED))

    @cached_property
    def wavelet(self) -> HostArray:
        """A column, with the peak in the middle."""
        half = scipy.fft.irfft(self.spectrum(scipy.fft.rfftfreq(_WAVELET_SAMPLES, self.interval)))
        half = half[: _WAVELET_SAMPLES // 2] / half[0]
        half = half[: np.flatnonzero(np.abs(half) > _KEPT)[-1] + 3]
        return np.append(half[:0:-1], half)[:, None]

    @property
    def lead(self) -> int:
        """The samples before time 0."""
        return len(self.wavelet) // 2

    def times(self, end: float) -> HostArray:
        """Return those of the samples up to `end` (s)."""
        return self.interval * np.arange(-self.lead, math.floor(end / self.interval) + 1)
