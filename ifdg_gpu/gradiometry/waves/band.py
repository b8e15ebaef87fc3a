"""The band in which a pilot line shows one coherent mode that the grid can resolve."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ifdg_gpu.backend.cpu import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.gradiometry.waves.arrivals import Line
from ifdg_gpu.gradiometry.waves.offset_scan import OffsetScan
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.transform import WindowTransform
from ifdg_gpu.gradiometry.windowing.windows import longest_window, sample_windows

POINTS_PER_WAVELENGTH = 3
WAVELENGTHS_ACROSS = 4
_WAVELENGTHS_ACROSS_STATIONS = 1.5  # the local fit loses no rim
# Shares of the peak amplitude. The low end is stricter because it sets the length of the window.
_WEAKEST_BELOW_PEAK, _WEAKEST_ABOVE_PEAK = 0.2, 0.05
_LEAST_AGREEMENT = 0.35
_LARGEST_VELOCITY_JUMP = 0.15
_TRIALS = np.geomspace(1 / 8, 8, 81)


class UsableBand(NamedTuple):
    """The ends of the band (Hz), and the wavelengths there (m)."""

    low: float
    high: float
    longest: float
    shortest: float


def usable_band(line: Line, torus: Torus | None, centre: float, grid: Nodes) -> UsableBand | None:
    """Return the usable band, if there is one, searching around `centre` (Hz)."""
    trials = centre * _TRIALS
    trials = trials[(trials >= 2 / line.duration) & (trials <= 0.9 * line.frequencies[-1])]
    if trials.size == 0:
        return None
    spectra = _windowed_spectra(line, torus, trials)
    magnitude = np.abs(spectra)
    scan = OffsetScan(CpuBackend(), line.offsets / grid.spacing)
    outgoing = (scan.wavenumbers > 0) & (scan.wavenumbers < 2 * np.pi)
    phases = spectra / (magnitude + 1e-30)
    in_phase = scan(phases)[:, outgoing]
    wavenumber = scan.wavenumbers[outgoing][in_phase.argmax(axis=1)]
    wavelength = 2 * np.pi / wavenumber * grid.spacing

    # Random phases add up to the square root of their number. The signal-to-noise ratio is judged
    # between neighbours, because geology too makes a whole line lose phase.
    live = np.count_nonzero(magnitude, axis=1)
    expected = np.exp(1j * wavenumber[:, None] * np.diff(line.offsets) / grid.spacing)
    agreement = np.sum(phases[:, 1:] * phases[:, :-1].conj() * expected, axis=1).real
    coherent = (in_phase.max(axis=1) > 3.5 * np.sqrt(live)) & (agreement > _LEAST_AGREEMENT * live)
    amplitude = magnitude.mean(axis=1) * coherent
    weakest = np.where(
        trials < trials[amplitude.argmax()], _WEAKEST_BELOW_PEAK, _WEAKEST_ABOVE_PEAK
    )
    strong = amplitude > weakest * amplitude.max()
    # Aliased waves can pass for long ones again, so everything past the first short one is out.
    resolved = strong & ~np.maximum.accumulate(
        strong & (wavelength < POINTS_PER_WAVELENGTH * grid.spacing)
    )
    across = WAVELENGTHS_ACROSS if isinstance(grid, Grid) else _WAVELENGTHS_ACROSS_STATIONS
    usable = resolved & (wavelength <= grid.aperture / across)
    # On an array only a few wavelengths wide, the shortest ones are the best there is.
    if not usable.any():
        usable = resolved & (wavelength <= 1.5 * wavelength.min(where=resolved, initial=np.inf))
    if not usable.any():
        return None
    jump = np.abs(np.diff(np.log(wavelength * trials), prepend=np.nan))
    resolution = np.abs(scan.wavenumbers[1]) / wavenumber
    runs, _ = scipy.ndimage.label(usable)
    runs = np.where(usable, runs + np.cumsum(jump > _LARGEST_VELOCITY_JUMP + resolution), 0)
    ends = np.flatnonzero(runs == runs[np.argmax(amplitude * usable)])[[0, -1]]
    return UsableBand(*trials[ends].tolist(), *wavelength[ends].tolist())


def _windowed_spectra(line: Line, torus: Torus | None, frequencies: HostArray) -> HostArray:
    traces = scipy.fft.irfft(line.spectra)
    count, samples = traces.shape
    lags = Axis(line.first_lag, line.duration / samples, samples)
    length = longest_window(torus, float(line.offsets.max()), lags)
    spectra = np.zeros((len(frequencies), count), np.complex64)
    WindowTransform(CpuBackend(), lags, frequencies, length).add(
        spectra, traces, 0, np.arange(count), sample_windows(torus, line.offsets, lags, (count,))
    )
    return spectra
