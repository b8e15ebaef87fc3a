"""Virtual shot gathers of one dispersive mode, from maps of its phase velocity."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid
from ifdg_gpu.execution.overlap import in_parallel
from ifdg_gpu.simulation.helmholtz import solve_helmholtz

# In periods of the peak frequency: how long before its arrival a zero-phase wavelet begins.
_PRECURSOR = 2.0


def ricker_spectrum(frequency: HostArray, peak_frequency: float) -> HostArray:
    ratio = (frequency / peak_frequency) ** 2
    return np.asarray(ratio * np.exp(1 - ratio))


def membrane_gathers(
    velocity: Callable[[float], HostArray],
    grid: Grid,
    sources: HostArray,
    time: Axis,
    peak_frequency: float,
    extra_field: Callable[[float], HostArray] | None = None,
) -> xr.Dataset:
    """Return the two-sided correlations that evenly lit noise with a Ricker spectrum would give.

    Parameters
    ----------
    velocity
        Gives the phase velocity (m/s) on (y, x) at a frequency (Hz).
    grid
        With the same spacing both ways.
    sources
        Rows of node indices (y, x).
    time
        Lags (s), symmetric about zero and long enough for the wave to leave the grid.
    peak_frequency
        Of the wavelet (Hz).
    extra_field
        Gives another outgoing field on (source, y, x) to add at a frequency.
    """
    lead, half = math.ceil(_PRECURSOR / peak_frequency / time.step), time.size // 2
    samples = lead + half + 1
    frequencies = np.fft.rfftfreq(samples, time.step)
    wavelet = ricker_spectrum(frequencies, peak_frequency)
    frequencies, wavelet = frequencies[wavelet > 2e-4], wavelet[wavelet > 2e-4]

    def field(frequency: float) -> HostArray:
        wave = solve_helmholtz(2 * np.pi * frequency / velocity(frequency), grid.spacing, sources)
        return wave if extra_field is None else wave + extra_field(frequency).astype(np.complex64)

    fields = in_parallel(field, frequencies.tolist(), CpuBackend())

    # Only the outgoing half is solved for, which halves the frequencies; the rest is its mirror.
    lags = time.step * np.arange(-lead, half + 1)
    synthesis = wavelet[:, None] * np.exp(2j * np.pi * frequencies[:, None] * lags) / samples
    amplitude = np.zeros((len(sources), *grid.shape, time.size), np.float32)
    for source, gather in enumerate(amplitude):
        spectra = np.stack([field[source] for field in fields], axis=-1)
        outgoing = (spectra @ synthesis.astype(np.complex64)).real
        gather[..., half - lead :] += outgoing
        gather[..., :samples] += outgoing[..., ::-1]
    metres = {"units": "m"}
    coordinates = {
        "y": ("y", grid.y.values, metres),
        "x": ("x", grid.x.values, metres),
        "time": ("time", time.values, {"units": "s"}),
        "source_y": ("source", grid.y.values[sources[:, 0]], metres),
        "source_x": ("source", grid.x.values[sources[:, 1]], metres),
    }
    return xr.Dataset({"amplitude": (("source", "y", "x", "time"), amplitude)}, coordinates)
