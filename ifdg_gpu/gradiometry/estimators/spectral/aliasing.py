"""The spectrum of a gather along offset, which sees beyond the grid's Nyquist wavenumber.

The offsets of a grid's nodes from a source are irregular, so a wave that the grid aliases still
adds up in phase only at its true wavenumber. Lengths are in grid spacings.
"""

import numpy as np
import scipy.fft

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray

_BINS_A_SPACING = 8
_ANNULUS_WIDTH = 24
_MOST_NODES = 3000


class OffsetScan:
    """Sums values times exp(+i k r), which peaks at positive k for a wave going out."""

    def __init__(self, backend: Backend, offsets: HostArray) -> None:
        bins = np.rint((offsets - offsets.min()) * _BINS_A_SPACING + 1e-4).astype(np.int64)
        size = scipy.fft.next_fast_len(3 * int(bins.max()) + 16 * _BINS_A_SPACING)
        self._xp, self._order = backend.xp, backend.upload(np.argsort(bins, kind="stable"))
        # The nearest node is in the first bin, so no bin ends before it.
        self._last_in_bin = backend.upload(np.cumsum(np.bincount(bins)) - 1)
        self.wavenumbers = 2 * np.pi * np.fft.fftfreq(size, 1 / _BINS_A_SPACING)

    def __call__(self, values: Array) -> Array:
        """Return the magnitude on (map, wavenumber), for values on (map, node)."""
        xp = self._xp
        running = xp.cumsum(values[:, self._order], axis=1)[:, self._last_in_bin]
        binned = xp.concatenate([running[:, :1], running[:, 1:] - running[:, :-1]], axis=1)
        return xp.abs(xp.fft.ifft(binned, len(self.wavenumbers), norm="forward"))


class AliasingTest:
    """Looks for a wave from a known source that is shorter than two spacings."""

    def __init__(
        self, backend: Backend, offsets: HostArray, weight: HostArray, outgoing_only: bool
    ) -> None:
        # A narrow annulus keeps the wave in phase with itself in a medium that varies.
        centre = np.average(offsets, weights=weight)
        distance = np.where(weight > 0, np.abs(offsets - centre), np.inf).ravel()
        nodes = np.flatnonzero(distance <= distance.min() + _ANNULUS_WIDTH / 2)
        # At random, because every n-th node would form a coarser grid with aliases of its own.
        nodes = np.sort(np.random.default_rng(0).permutation(nodes)[:_MOST_NODES])
        self._backend, self.nodes = backend, backend.upload(nodes)
        self._scan = OffsetScan(backend, offsets.ravel()[nodes])
        k = self._scan.wavenumbers if outgoing_only else np.abs(self._scan.wavenumbers)
        self._resolved = backend.upload(np.flatnonzero((k >= 0) & (k <= np.pi)))
        self._beyond = backend.upload(np.flatnonzero(k > np.pi))

    def __call__(self, values: Array) -> HostArray:
        """Return whether each map is aliased, from its values at `nodes`."""
        xp, scan = self._backend.xp, self._scan(values)
        beyond, resolved = scan[:, self._beyond].max(axis=1), scan[:, self._resolved].max(axis=1)
        by_chance = xp.sqrt((xp.abs(values) ** 2).sum(axis=1))
        return self._backend.download((beyond > 2 * resolved) & (beyond > 5 * by_chance))
