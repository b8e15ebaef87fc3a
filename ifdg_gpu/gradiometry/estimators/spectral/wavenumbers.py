"""The wavenumber plane of a grid, and what a map's spectrum on it says about the wave.

Lengths here are in units of the grid's coarser spacing, so the Nyquist wavenumber is pi.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy.fft

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.wavenumbers import ring_power
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Grid

FEWEST_POINTS_PER_WAVELENGTH = 2.35
LARGEST_WAVENUMBER = 2 * np.pi / FEWEST_POINTS_PER_WAVELENGTH
# Zeros between opposite edges, so that a loud edge does not reach round to a quiet one.
_PADDING = 8
_NOISE_CELLS_A_SIDE = 40


def padded_shape(grid: Grid, periodic: bool) -> tuple[int, int]:
    if periodic:
        return grid.shape
    ny, nx = (scipy.fft.next_fast_len(size + _PADDING) for size in grid.shape)
    return ny, nx


class WavenumberPlane:
    """The cells of a 2-D FFT, sorted into rings of equal wavenumber."""

    def __init__(self, backend: Backend, grid: Grid, periodic: bool) -> None:
        self._backend = backend
        self.shape = padded_shape(grid, periodic)
        ky, kx = (
            2 * np.pi * np.fft.fftfreq(size, axis.spacing / grid.spacing)
            for size, axis in zip(self.shape, (grid.y, grid.x), strict=True)
        )
        self.ky, self.kx = (backend.upload(k.astype(np.float32)) for k in (ky, kx))
        self.ring_width = float(max(abs(ky[1]), abs(kx[1])))
        k2 = (ky[:, None] ** 2 + kx**2).ravel()
        ring = (np.sqrt(k2) / self.ring_width + 0.5001).astype(np.int64)
        self.ring_cells = np.bincount(ring)
        self.ring_k = np.sqrt(np.bincount(ring, k2) / np.maximum(self.ring_cells, 1))
        self._cells = backend.upload(np.argsort(ring, kind="stable"))
        self._bounds = backend.upload(np.concatenate([[0], np.cumsum(self.ring_cells)]))
        rows, columns = (self._spread_evenly(size) for size in self.shape)
        self._noise_cells = backend.upload((rows[:, None] * self.shape[1] + columns).ravel())

    @staticmethod
    def _spread_evenly(size: int) -> HostArray:
        """Pick FFT indices symmetrically about 0, so that flipping an axis picks the same cells."""
        stride = math.ceil(size / _NOISE_CELLS_A_SIDE)
        index = np.arange(size)
        return np.flatnonzero(np.minimum(index, size - index) % stride == stride // 2)

    def transform(self, maps: Array, factor: Array) -> Array:
        """Return the FFT of `maps` (map, y, x) times a real `factor` that broadcasts over pairs.

        Complex maps are multiplied as pairs of reals, which is several times faster, so `factor`
        has each column twice.
        """
        xp, (count, ny, nx) = self._backend.xp, maps.shape
        padded = xp.zeros((count, *self.shape), np.complex64)
        xp.multiply(maps.view(np.float32), factor, out=padded.view(np.float32)[:, :ny, : 2 * nx])
        return self._backend.fft2(padded)

    def measure(self, transformed: Array) -> tuple[HostArray, HostArray]:
        """Return each map's power in each ring, and its noise power in one cell."""
        backend = self._backend
        flat = transformed.reshape(len(transformed), -1)
        power = backend.download(ring_power(backend, flat, self._cells, self._bounds))
        # A wave fills a thin ring, so the median cell is noise, whose power is exponential.
        typical = backend.xp.median(backend.xp.abs(flat[:, self._noise_cells]), axis=1)
        return power.astype(np.float64), backend.download(typical).astype(float) ** 2 / math.log(2)


class Unusable(Enum):
    SILENT = "no wave stands out of the noise"
    ALIASED = "the wave is too short for the grid"


@dataclass(frozen=True)
class Wave:
    """The dominant mode in one map."""

    wavenumber: float
    power: float
    """Summed over the cells of its ring."""
    noise: float
    """White noise in one cell."""
    has_faster_mode: bool


def find_wave(plane: WavenumberPlane, power: HostArray, noise: float) -> Wave | Unusable:
    """Read the dominant mode off one map's ring powers."""
    k, cells = plane.ring_k, plane.ring_cells
    excess = power - noise * cells
    # A ring beyond the Nyquist wavenumber folds back, but still has to cross the plane's edge.
    edge = k > LARGEST_WAVENUMBER
    if excess[edge].sum() > max(0.25 * excess.sum(), 0.5 * noise * cells[edge].sum()):
        return Unusable.ALIASED

    smooth = np.convolve(np.maximum(excess, 0), [0.25, 0.5, 0.25], mode="same")
    # Power per octave, so that drift and common-mode noise near k = 0 do not pass for the wave.
    # Taking off the noise's own scatter keeps the many cells at large k from passing either.
    peak = int(np.argmax((smooth - 6 * noise * np.sqrt(cells)) * k * ~edge))
    band = np.abs(k - k[peak]) <= 0.25 * k[peak] + 2.5 * plane.ring_width
    signal, band_cells = float(excess[band].sum()), int(cells[band].sum())
    if peak == 0 or signal <= noise * max(0.5 * band_cells, 16 * math.sqrt(band_cells)):
        return Unusable.SILENT
    wavenumber = math.sqrt(np.average(k[band] ** 2, weights=np.maximum(excess[band], 0)))

    # Leakage falls away from the peak without a break. Only another mode makes a second summit.
    slow_enough = int(np.count_nonzero(k[:peak] < 0.6 * wavenumber))
    summit = int(np.argmax(smooth[: max(slow_enough, 1)]))
    has_faster_mode = (
        smooth[summit] > 2 * smooth[summit : peak + 1].min() + 6 * noise * math.sqrt(cells[summit])
        and smooth[summit] > 1e-3 * smooth[peak]
    )
    return Wave(wavenumber, signal, noise, bool(has_faster_mode))
