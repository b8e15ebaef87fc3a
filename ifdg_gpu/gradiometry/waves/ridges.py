"""Sums of a sample along offset at every wavenumber, and the ridges that waves draw in them.

Offsets from a source are irregular even on a grid, so a wave that the nodes alias still adds up in
phase only at its true wavenumber.
"""

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.special import gammainccinv

from ifdg_gpu.datasets.arrays import HostArray

_BINS_A_SPACING, _MOST_BINS = 8, 6000
_SHORTEST_IN_SPACINGS = 0.4
GROUP_OVER_PHASE_SLOWNESS = 0.35, 2.6
"""The range that modes can have, which is also that of d ln k / d ln f."""
_LONGEST_GAP = 2
# Of noise alone starting a ridge at one frequency and wavenumber, and of its continuing one.
_CHANCES = np.array([1e-8, 1e-3])


class OffsetBeams:
    """Sums values times exp(+i k r) over each group of traces. It peaks at an outgoing wave's k."""

    def __init__(self, offsets: HostArray, spacing: float) -> None:
        """`offsets` (m) are on (shot, node)."""
        self.span = max(float(np.ptp(offsets, axis=1).max()), spacing)
        step = max(spacing / _BINS_A_SPACING, self.span / _MOST_BINS)
        self._size = scipy.fft.next_fast_len(int(4 * self.span / step) + 200)
        # Shared between two bins, so that nothing jumps when a position is rounded.
        self._bins, self._shares = np.divmod(offsets.ravel() / step, 1)
        count = int(self._size / _BINS_A_SPACING / _SHORTEST_IN_SPACINGS)
        self.wavenumbers = 2 * np.pi / (self._size * step) * np.arange(count)

    def binning(self, groups: HostArray) -> "scipy.sparse.csc_array":
        """Return the matrix for traces in groups, which are numbered on (shot, node)."""
        rows = (self._bins[:, None] + [0, 1]) % self._size + self._size * groups.reshape(-1, 1)
        weights = np.column_stack([1 - self._shares, self._shares]).astype(np.float32)
        entries = weights.ravel(), rows.ravel().astype(np.int64), 2 * np.arange(groups.size + 1)
        return scipy.sparse.csc_array(entries, (self._size * (groups.max() + 1), groups.size))

    def __call__(self, values: HostArray, binning: "scipy.sparse.csc_array") -> HostArray:
        """Return (group, wavenumber) from complex64 values on (shot, node)."""
        pairs = np.ascontiguousarray(values).reshape(-1, 1).view(np.float32)
        binned = (binning @ pairs).view(np.complex64)
        beams = scipy.fft.ifft(binned.reshape(-1, self._size), norm="forward", overwrite_x=True)
        return np.asarray(beams[:, : len(self.wavenumbers)])

    def powers(self, spectra: HostArray) -> HostArray:
        """Return (frequency, wavenumber): the mean over shots, which is 1 for noise."""
        binning = self.binning(np.indices(spectra.shape[1:])[0])
        totals = np.maximum((np.abs(spectra) ** 2).sum(axis=2, keepdims=True), 1e-30)
        rows = zip(spectra, totals, strict=True)
        return np.array([(np.abs(self(v, binning)) ** 2 / total).mean(0) for v, total in rows])


def noise_levels(sources: int) -> HostArray:
    """Return the mean powers that start a ridge, and that continue one."""
    return np.asarray(gammainccinv(sources, _CHANCES) / sources)


def summits(scores: HostArray) -> HostArray:
    """Return the scores on (frequency, wavenumber) where they peak, and 0 elsewhere."""
    inner, peaks = scores[:, 1:-1], np.zeros_like(scores)
    peaks[:, 1:-1] = inner * ((inner > scores[:, :-2]) & (inner >= scores[:, 2:]))
    return peaks


def follow_ridge(
    scores: HostArray, frequencies: HostArray, beams: OffsetBeams, start: tuple[int, int]
) -> HostArray:
    """Return a ridge's wavenumber at each frequency, or NaN, for as long as it scores above 1."""
    peaks, trials, found = summits(scores), beams.wavenumbers, np.full(len(frequencies), np.nan)

    def refined(row: int, column: int) -> float:
        before, at, after = scores[row, column - 1 : column + 2].astype(float)
        return float(trials[column] + trials[1] * (before - after) / (before + after - 2 * at) / 2)

    found[start[0]] = refined(*start)
    for step, end in ((1, len(frequencies)), (-1, -1)):
        last = start[0]
        for row in range(last + step, end, step):
            if abs(row - last) > _LONGEST_GAP + 1:
                break
            growth = (frequencies[row] / frequencies[last]) ** np.array(GROUP_OVER_PHASE_SLOWNESS)
            slack = np.pi / 2 / beams.span + 0.02 * found[last]
            low, high = np.sort(found[last] * growth) + np.array([-slack, slack])
            within = peaks[row] * ((low <= trials) & (trials <= high))
            if within.max() > 1:
                found[row], last = refined(row, int(within.argmax())), row
    return found
