"""Turning a requested band into the list of frequencies to map."""

import math

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.settings import MAX_FREQUENCIES, Settings

_MOST_BY_DEFAULT = 80


def check_band(settings: Settings, time: Axis) -> None:
    """Refuse frequencies that the time axis cannot hold."""
    nyquist = 0.5 / time.spacing
    for frequency in filter(None, settings.band):
        if frequency >= nyquist * (1 - 1e-9):
            raise InputError(
                f"The band reaches {frequency:g} Hz, and the Nyquist frequency of data sampled "
                f"every {time.spacing:g} s is {nyquist:g} Hz. Stay below that."
            )
        if frequency * time.span < 1:
            raise InputError(
                f"The band reaches down to {frequency:g} Hz, and the {time.span:g} s of record "
                "hold less than one period of that. Raise it, or check that it is in Hz."
            )


def _steps(fmin: float, fmax: float, df: float) -> HostArray:
    if (fmax - fmin) / df >= MAX_FREQUENCIES:
        raise InputError(
            f"df = {df:g} Hz gives over {MAX_FREQUENCIES:,} frequencies, the limit. Raise it."
        )
    return fmin + df * np.arange(math.floor((fmax - fmin) / df + 1e-6) + 1)


def frequencies_for_traces(settings: Settings, band: tuple[float, float], time: Axis) -> HostArray:
    """Return the frequencies (Hz); without df, as fine as the record resolves, up to 80."""
    if (listed := settings.listed_frequencies) is not None:
        return listed
    if settings.df is not None:
        values = _steps(*band, settings.df)
    else:
        count = math.ceil((band[1] - band[0]) * time.span - 1e-6) + 1
        values = np.linspace(*band, min(count, _MOST_BY_DEFAULT))
    # So that cube.sel(frequency=0.3) finds what would otherwise be 0.30000000000000004.
    return np.array([float(f"{value:.12g}") for value in values])


def bins_of_spectra(settings: Settings, stored: HostArray) -> HostArray:
    """Return the indices of the stored frequencies to map, from the lowest up."""
    held = (
        f"The spectra hold {stored.size} frequencies from {stored.min():g} to {stored.max():g} Hz"
    )
    if (listed := settings.listed_frequencies) is not None:
        bins = np.array([np.abs(stored - value).argmin() for value in listed])
        if (absent := np.abs(stored[bins] - listed) > 1e-4 * listed).any():
            raise InputError(
                f"{held}, and {listed[absent][0]:g} Hz is not one. Give fmin and fmax."
            )
        return bins
    low, high = settings.fmin or 0.0, settings.fmax or math.inf
    bins = np.flatnonzero((stored > low * (1 - 1e-6)) & (stored <= high * (1 + 1e-6)))
    if bins.size == 0:
        raise InputError(f"{held}, and none is in the band. Choose a band among them, above 0 Hz.")
    if settings.df is not None:
        wanted = _steps(stored[bins].min(), stored[bins].max(), settings.df)
        bins = np.unique([bins[np.abs(stored[bins] - value).argmin()] for value in wanted])
    if bins.size > MAX_FREQUENCIES:
        raise InputError(f"{held}; the limit is {MAX_FREQUENCIES:,}. Give a narrower band or df.")
    return np.asarray(bins[np.argsort(stored[bins])])
