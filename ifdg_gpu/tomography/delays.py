"""Delays by cross-correlation, and their derivatives by the synthetic traces.

The delay d is where C(d) = sum of observed(t) synthetic(t + d) peaks, so it is positive if the
synthetic comes late. C is evaluated from its spectrum, and so between the samples too. From
C'(d) = 0, a change of the synthetic changes d by -dC'(d) / C''(d).
"""

from functools import cached_property

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray

_OVERSAMPLING, _NEWTON_STEPS = 2, 4


class Correlations:
    """Of pairs of windowed traces (window, sample). Times are in samples."""

    def __init__(self, observed: HostArray, synthetic: HostArray, longest: float) -> None:
        """Delays are sought up to `longest`."""
        self._samples = observed.shape[1]
        self._longest = min(longest, self._samples)
        self._size = scipy.fft.next_fast_len(self._samples + int(self._longest) + 1, real=True)
        norms = [np.linalg.norm(traces, axis=1, keepdims=True) for traces in (observed, synthetic)]
        self._norm = np.where(norms[1] > 0, norms[1], np.inf)
        self._observed = scipy.fft.rfft(observed / norms[0], self._size).conj()
        self._spectra = self._observed * scipy.fft.rfft(synthetic / self._norm, self._size)
        self._omega = 2 * np.pi * scipy.fft.rfftfreq(self._size)
        self._spectra[:, 2 * np.arange(len(self._omega)) % self._size == 0] /= 2

    @cached_property
    def _sampled(self) -> tuple[HostArray, HostArray]:
        lags = np.arange(-(most := int(_OVERSAMPLING * self._longest)), most + 1)
        values = scipy.fft.irfft(self._spectra, _OVERSAMPLING * self._size)[:, lags]
        return lags / _OVERSAMPLING, values

    def highest(self) -> HostArray:
        """Return roughly where each correlation is highest."""
        lags, values = self._sampled
        return np.asarray(lags[values.argmax(axis=1)])

    def highest_near(self, delays: HostArray, reach: float) -> HostArray:
        lags, values = self._sampled
        is_near = np.abs(lags - delays[:, None]) <= reach
        return np.asarray(lags[np.where(is_near, values, -np.inf).argmax(axis=1)])

    def _turns(self, delays: HostArray) -> HostArray:
        """Return exp(i omega delay) by products, which is many times faster."""
        turns = np.repeat(np.exp(1j * self._omega[1] * delays)[:, None], len(self._omega), axis=1)
        turns[:, 0] = 1
        return np.cumprod(turns, axis=1, out=turns)

    def _at(self, delays: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """Return C, its slope and its curvature."""
        shifted, scale = self._spectra * self._turns(delays), 2 / self._size
        slope, curvature = -shifted.imag @ self._omega, -shifted.real @ self._omega**2
        return scale * shifted.real.sum(axis=1), scale * slope, scale * curvature

    def peaks(self, delays: HostArray) -> tuple[HostArray, HostArray]:
        """Return the peaks beside these delays, and the correlation coefficients there."""
        for _ in range(_NEWTON_STEPS):
            value, slope, curvature = self._at(delays)
            delays = delays + (slope / np.maximum(-curvature, 1e-12)).clip(-0.5, 0.5)
        return delays, value

    def derivatives(self, delays: HostArray) -> HostArray:
        """Return those of the delays at peaks by each sample of the synthetic."""
        curvature = self._at(delays)[2]
        slopes = (1j * self._omega * self._observed * self._turns(delays)).conj()
        traces = scipy.fft.irfft(slopes, self._size)[:, : self._samples]
        return np.asarray(
            traces / self._norm / np.where(curvature < 0, -curvature, np.inf)[:, None]
        )
