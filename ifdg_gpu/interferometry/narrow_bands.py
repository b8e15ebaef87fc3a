"""Continuous records as spectra of overlapping windows, in narrow bands round some frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import xarray as xr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import HostArray, loaded
from ifdg_gpu.datasets.axes import checked_frequencies
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.records import sample_interval
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.interferometry.settings import MAX_WINDOW_SAMPLES

MAX_BANDS = 1000
NO_WINDOWS = (
    "No window is free of gaps and has power in the bands. Check the frequencies and the "
    "component, or take a shorter window."
)
# A bin of so long a window is blurred over 0.5 % of its frequency, and so of its wavenumber.
PERIODS_A_WINDOW = 120
_FEWEST_PERIODS = 8  # with fewer, the taper leaks an offset into the band
_MOST_WINDOWS_A_BLOCK = 16
_BATCH_VALUES = 1_000_000  # samples transformed at once, which stay near the cache
_BURST_POWER = 10  # times a station's usual share; Gaussian noise never gets there
# A second taper keeps 0.73 of a band's own power, and almost none of what leaks in from others.
_LEAST_KEPT_BY_TAPER = 0.3


class BandSpectra(NamedTuple):
    values: HostArray
    """On (window, bin, station), with the array's typical power 1 in each window; else 0."""
    known: HostArray
    """On (window, station): free of gaps and bursts."""


@dataclass(frozen=True)
class NarrowBands:
    amplitude: xr.Variable
    """One component, on station and time."""
    step: float
    frequencies: HostArray
    length: int
    """Of a window, in samples. Windows overlap by half."""
    bins: list[slice]
    samples: int
    first_sample: int = 0
    """The length of the whole records, and where `amplitude` starts in them."""

    @classmethod
    def of(
        cls,
        records: xr.Dataset,
        frequencies: Sequence[float] | HostArray,
        bandwidth: float,
        window: float | None,
        periods: float = PERIODS_A_WINDOW,
    ) -> "NarrowBands":
        """`bandwidth` is a share of the frequency. Without `window` (s), it holds `periods`."""
        centres, step = checked_frequencies(frequencies, MAX_BANDS), sample_interval(records)
        duration, lowest = records.sizes["time"] * step, float(centres[0])
        if not 0 < bandwidth <= 1:
            raise InputError(f"The bandwidth is {bandwidth}; give a share such as 0.1, up to 1.")
        if window is not None and not 0 < window <= duration:
            raise InputError(
                f"The window is {window:g} s, and the records last {duration:g} s. Give a window "
                "above 0 that they hold."
            )
        shortest = _FEWEST_PERIODS / lowest
        seconds = window or min(periods / lowest, max(duration / 3, min(shortest, duration)))
        if seconds < shortest * (1 - 1e-6):
            raise InputError(
                f"A window of {seconds:g} s holds fewer than {_FEWEST_PERIODS} periods of "
                f"{lowest:g} Hz. Raise the frequency, or take longer records and windows."
            )
        if (length := round(seconds / step)) > MAX_WINDOW_SAMPLES:
            raise InputError(f"A window holds at most {MAX_WINDOW_SAMPLES:,} samples. Shorten it.")
        length = scipy.fft.prev_fast_len(length, real=True)
        middle = centres * length * step
        half = np.maximum(bandwidth / 2 * middle, 1.5)
        low, high = np.ceil(middle - half).astype(int), np.floor(middle + half).astype(int) + 1
        if high.max() > length // 2:
            raise InputError(
                f"The band round {centres[-1]:g} Hz reaches the records' Nyquist frequency, "
                f"{0.5 / step:g} Hz. Stay below that."
            )
        bins = [slice(*ends) for ends in zip(low.tolist(), high.tolist(), strict=True)]
        amplitude = records["amplitude"].variable
        return cls(amplitude, step, centres, length, bins, amplitude.sizes["time"])

    @property
    def window_count(self) -> int:
        return (self.samples - self.length) // (self.length // 2) + 1

    @property
    def blocks(self) -> list[range]:
        """The windows that are read at once."""
        # A block's samples are held for one station at a time, however long its windows are.
        most = int(np.clip(4 * _BATCH_VALUES // self.length, 2, _MOST_WINDOWS_A_BLOCK))
        size = math.ceil((count := self.window_count) / math.ceil(count / most))
        return [range(n, min(n + size, count)) for n in range(0, count, size)]

    @property
    def sample_bytes(self) -> int:
        return 4 * self.samples * int(self.amplitude.sizes["station"])

    def block_bytes(self, band: int) -> int:
        """Return the size of one band's spectra of a block."""
        return 8 * len(self.blocks[0]) * len(self.ratios(band)) * self.amplitude.sizes["station"]

    def ratios(self, band: int) -> HostArray:
        """Return the frequencies of a band's bins over that of its centre."""
        bins = np.arange(self.bins[band].start, self.bins[band].stop)
        return np.asarray(bins / (self.length * self.step * self.frequencies[band]))

    def _span(self, windows: range) -> slice:
        start = windows.start * (hop := self.length // 2) - self.first_sample
        return slice(start, start + (len(windows) - 1) * hop + self.length)

    def only(self, blocks: range) -> "NarrowBands":
        """Return bands that hold just these blocks, to send away."""
        span = self._span(range(self.blocks[blocks[0]].start, self.blocks[blocks[-1]].stop))
        return replace(self, amplitude=self.amplitude.isel(time=span), first_sample=span.start)

    def read(
        self, backend: Backend, block: range, bands: Sequence[int], progress: Progress
    ) -> list[BandSpectra]:
        """Return the spectra of some bands. `progress` is told the bytes of the records used."""
        hop, stations = self.length // 2, int(self.amplitude.sizes["station"])
        span = self._span(block)
        wanted = np.concatenate([np.r_[self.bins[band]] for band in bands])
        spectra = np.empty((len(block), len(wanted), stations), np.complex64)
        taper = np.sin(np.pi * np.arange(self.length) / self.length) ** 2 / self.length
        taper, bins = backend.upload(taper.astype(np.float32)), backend.upload(wanted)
        batch = max(1, _BATCH_VALUES // (len(block) * self.length))

        def transform(first: int) -> None:
            part = self.amplitude.isel(station=slice(first, first + batch), time=span)
            samples = loaded(part).to_numpy().transpose(part.get_axis_num(["station", "time"]))
            windows = np.lib.stride_tricks.sliding_window_view(samples, self.length, 1)[:, ::hop]
            with np.errstate(invalid="ignore", over="ignore"):
                # A digitiser's offset goes first and exactly, or it would use up float32's digits.
                kind = np.result_type(samples.dtype, np.float32)
                windows = np.subtract(windows, windows[..., :1], dtype=kind)
                with backend.streamed(np.ascontiguousarray(windows, np.float32)) as arrived:
                    found = backend.rfft(arrived * taper, self.length)[..., bins]
            spectra[..., first : first + batch] = backend.download(found).transpose(1, 2, 0)
            progress(self.sample_bytes * len(samples) * len(block) // stations // self.window_count)

        with thread_pool(usable_cores(), backend) as pool:
            list(pool.map(transform, range(0, stations, batch)))
            ends = np.cumsum([len(self.ratios(band)) for band in bands])[:-1]
            return list(pool.map(_levelled, np.split(spectra, ends, axis=1)))


def _levelled(spectra: HostArray) -> BandSpectra:
    """Even out the windows by one factor for the array, which keeps relative amplitudes."""
    spectra = np.where(np.isfinite(spectra).all(axis=1, keepdims=True), spectra, 0).astype(complex)
    power = np.ma.masked_equal(np.mean(np.abs(spectra) ** 2, axis=1), 0)
    level = np.ma.median(power, axis=1, keepdims=True)
    relative = power / level
    known = np.ma.filled(relative <= _BURST_POWER * np.ma.median(relative, axis=0), False)
    spectra *= known[:, None] / np.sqrt(np.ma.filled(level, 1))[..., None]
    tapered = np.mean(np.abs(np.diff(spectra, 2, axis=1) / 4) ** 2, axis=1)
    kept = np.ma.median(np.ma.masked_where(~known, tapered / relative))
    if not np.ma.filled(kept >= _LEAST_KEPT_BY_TAPER, False):
        known[:], spectra[:] = False, 0
    return BandSpectra(spectra.astype(np.complex64), known)
