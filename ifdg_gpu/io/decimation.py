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
        self.factor = max(1, math.floor(2 * nyquist / (_SAMPLES_PER_PERIOD * fmax) + 1e-9))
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
        taps = np.pad(taps, (0, -len(taps) % self.factor))
        self._phases = taps.reshape(-1, self.factor).astype(np.float32)

    def add(self, result: HostArray, traces: HostArray, start: int) -> None:
        """Add to `result` the share of float32 `traces` that begin at sample number `start`.

        Samples run along the last axis of both.
        """
        flat = traces.reshape(-1, traces.shape[-1])
        first_row, lead = divmod(start + self._half - self._first, self.factor)
        rows, shifts = math.ceil((lead + flat.shape[1]) / self.factor), len(self._phases)
        filtered = np.zeros((len(flat), rows + shifts - 1), np.float32)
        batch = max(1, 200_000 // (rows * max(self.factor, shifts)))
        padded = np.zeros((batch, rows * self.factor), np.float32)
        # The polyphase form is one matrix product, which BLAS does some ten times faster than
        # scipy.signal.resample_poly runs the same filter.
        with np.errstate(invalid="ignore"):
            for low in range(0, len(flat), batch):
                part = flat[low : low + batch]
                padded[: len(part), lead : lead + flat.shape[1]] = part
                sums = self._phases @ padded[: len(part)].reshape(-1, self.factor).T
                for shift, partial in enumerate(sums.reshape(-1, len(part), rows)[::-1]):
                    filtered[low : low + batch, shift : shift + rows] += partial
            origin = first_row - shifts + 1
            begin, end = max(origin, 0), min(first_row + rows, self.count)
            kept = filtered[:, begin - origin : end - origin]
            result[..., begin:end] += kept.reshape(*traces.shape[:-1], -1)
