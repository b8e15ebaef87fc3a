"""Decimation of traces with a zero-phase anti-alias filter."""

import math

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError

_SAMPLES_PER_PERIOD = 4
# A time window blurs the spectrum, so the band just above fmax must be intact as well.
_PASS_BAND = 1.2
_STOP_BAND_DB = 100


def decimation_factor(step: float, fmax: float) -> int:
    """Return how many samples of `step` (s) may become one, for a band that ends at `fmax` (Hz)."""
    return max(1, math.floor(1 / (_SAMPLES_PER_PERIOD * fmax * step) + 1e-9))


class Decimator:
    """Keeps every n-th sample, with at least four a period at `fmax` (Hz), and one at lag zero."""

    def __init__(self, time: Axis, fmax: float) -> None:
        import scipy.signal  # half a second of start-up that only this needs

        nyquist = 0.5 / time.spacing
        if not 0 < fmax <= nyquist:
            raise InputError(
                f"fmax is {fmax:g} Hz. It must be above 0 and at most the Nyquist frequency of "
                f"the data, {nyquist:g} Hz."
            )
        self.factor = decimation_factor(time.spacing, fmax)
        self._first = round(-time.start / time.step) % self.factor
        self.kept = slice(self._first, None, self.factor)
        self.input_count, self.count = time.size, len(range(time.size)[self.kept])
        if self.count < 2 * _SAMPLES_PER_PERIOD and self.factor > 1:
            raise InputError(
                f"fmax is {fmax:g} Hz, and the {time.span:g} s of record hold under two periods "
                "of that. Check that it is in Hz."
            )
        if self.factor == 1:
            return
        passed, stopped = _PASS_BAND * fmax / nyquist, 1 / self.factor
        length, beta = scipy.signal.kaiserord(_STOP_BAND_DB, stopped - passed)
        self._half = length // 2
        taps = scipy.signal.firwin(
            2 * self._half + 1, (passed + stopped) / 2, window=("kaiser", beta)
        )
        self._taps = np.pad(taps, 1).astype(np.float32)

    def add(self, result: HostArray, traces: HostArray, start: int) -> None:
        """Add to `result` the share of float32 `traces` that begin at sample number `start`.

        Samples run along the last axis of both. The filter is applied as short stretches of a
        banded matrix, which BLAS does many times faster than scipy.signal, in either memory order.
        """
        flat, stretch = traces.reshape(-1, traces.shape[-1]), max(self._half // 2, 32)
        for low in range(0, flat.shape[1], stretch):
            part = flat[:, low : low + stretch]
            places = start + low - self._first + np.arange(part.shape[1])
            begin = max(math.ceil((places[0] - self._half) / self.factor), 0)
            end = min((places[-1] + self._half) // self.factor + 1, self.count)
            distance = places[:, None] - self.factor * np.arange(begin, end)
            with np.errstate(invalid="ignore"):
                shares = part @ self._taps.take(distance + self._half + 1, mode="clip")
                result[..., begin:end] += shares.reshape(*traces.shape[:-1], -1)
