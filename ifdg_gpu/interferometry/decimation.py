"""Reading the windows of a record at the rate that the band needs, in one pass over its samples."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.interferometry.settings import Windowing

Read = Callable[[slice], HostArray]
"""Returns some samples of one channel."""

# A stretch stays in the cache between its decoding and its filtering.
_SAMPLES_AT_ONCE = 250_000
_STOP_BAND_DB = 100


class WindowReader:
    def __init__(self, windowing: Windowing) -> None:
        self._windowing, factor = windowing, windowing.decimation
        self.reach = 0
        """Of the filter on each side, in samples at the low rate."""
        if factor > 1:
            # Kaiser's rules. Only what would fold back into the band has to be stopped.
            transition = 1 - 2 * (windowing.bins.stop - 1) / windowing.fft_size
            self.reach = math.ceil((_STOP_BAND_DB - 8) / (4.57 * np.pi * transition) / 2)
            places = np.arange(-self.reach * factor, self.reach * factor + 1) / factor
            taps = np.sinc(places) * np.kaiser(len(places), 0.1102 * (_STOP_BAND_DB - 8.7))
            self._taps = (taps[:-1] / taps[:-1].sum()).astype(np.float32).reshape(-1, factor)

    def span(self, windows: range) -> slice:
        """Return the samples of the records that some windows need."""
        windowing, starts = self._windowing, self._starts(windows)
        low, high = int(starts[0]) - self.reach, int(starts[-1]) + windowing.length + self.reach
        factor, own = windowing.decimation, windowing.samples_of(windows)
        low, high = min(low * factor, own.start), max(high * factor, own.stop)
        return slice(max(low, 0), min(high, windowing.samples))

    def _starts(self, windows: range) -> HostArray:
        """At the low rate. Each is rounded by itself, so that they do not drift."""
        hop = self._windowing.hop / self._windowing.decimation
        return np.asarray(np.rint(hop * np.array(windows)), np.int64)

    def __call__(self, reads: Sequence[Read], windows: range) -> HostArray:
        """Return (channel, window, time), with NaN in windows that have a gap."""
        windowing, starts = self._windowing, self._starts(windows)
        if windowing.decimation == 1:
            samples = np.array([read(self.span(windows)) for read in reads], np.float32)
            has_gap = np.zeros((len(reads), len(windows)), bool)
        else:
            samples, has_gap = self._decimated(reads, windows)
        cuts = np.lib.stride_tricks.sliding_window_view(samples, windowing.length, axis=1)
        found = np.ascontiguousarray(cuts[:, starts - starts[0]])
        found[has_gap] = np.nan
        return found

    def _decimated(self, reads: Sequence[Read], windows: range) -> tuple[HostArray, HostArray]:
        """Gaps are bridged for the filter, so that they cost only the windows that they fall in."""
        windowing, span, starts = self._windowing, self.span(windows), self._starts(windows)
        factor, taps = windowing.decimation, len(self._taps)
        count = int(starts[-1] - starts[0]) + windowing.length
        origin, step = (int(starts[0]) - self.reach) * factor, math.ceil(_SAMPLES_AT_ONCE / factor)
        bounds = windowing.hop * np.array(windows)[:, None] + [0, windowing.recorded_length]
        sums = np.zeros((len(reads), count + 2 * taps), np.float32)
        has_gap, offsets = np.zeros((len(reads), len(windows)), bool), dict[int, np.float32]()
        # All channels of a stretch in turn, because a file may interleave them.
        for row, channel in itertools.product(range(0, count + taps, step), range(len(reads))):
            low, high = origin + row * factor, origin + min(row + step, count + taps) * factor
            begin, end = min(max(low, span.start), span.stop - 1), min(high, span.stop)
            samples = np.asarray(reads[channel](slice(begin, end)), np.float32)
            if not (known := np.isfinite(samples)).all():
                gaps = np.searchsorted(begin + np.flatnonzero(~known), bounds)
                has_gap[channel] |= gaps[:, 1] > gaps[:, 0]
                if not (places := np.flatnonzero(known)).size:
                    continue
                samples = np.interp(np.arange(len(known)), places, samples[places]).astype("f4")
            # A digitiser's offset goes first and exactly, or it would use up float32's digits.
            samples = samples - offsets.setdefault(channel, samples[0])
            if len(samples) < high - low:
                samples = np.pad(samples, (max(begin - low, 0), high - end), "edge")[: high - low]
            shares = self._filtered(samples.reshape(-1, factor))
            sums[channel, row + 1 :][: len(shares)] += shares
        return sums[:, taps : taps + count], has_gap

    def _filtered(self, rows: HostArray) -> HostArray:
        """Return what rows of `decimation` samples add to all outputs whose filter spans them."""
        taps, length = len(self._taps), len(rows) + len(self._taps)
        shares = np.zeros((taps, length), np.float32)
        np.matmul(self._taps[::-1].copy(), rows.T, out=shares[:, : len(rows)])
        # Rows that are read one value shorter each start one place later.
        return np.asarray(shares.ravel()[:-taps].reshape(taps, length - 1).sum(axis=0))
