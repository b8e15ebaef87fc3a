"""Interferometry of continuous records, in which the shots' times and places are unknown.

The loudest downgoing arrival of each window is correlated with the other sensors, and divided by
its own power. The beam's place for its source gives the obliquity and the taper.
"""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.reflection.band import ramp
from ifdg_gpu.reflection.midpoints import MidpointStack, Pair, offset_taper
from ifdg_gpu.reflection.section import MOST_ROWS_SHOWN
from ifdg_gpu.reflection.sensors import FEWEST_SHOTS
from ifdg_gpu.reflection.survey import Survey
from ifdg_gpu.reflection.window_spectra import WindowSpectra
from ifdg_gpu.reflection.windows import Windows

# Sensors share a beam over this share of the water depth, where a shot's wave is nearly plane.
_GROUP_LENGTH, _SMALLEST_GROUP, _LARGEST_GROUP = 1 / 3, 3, 24
# The energy along the line is counted in so many bins, and smoothed over so many.
_BINS, _SMOOTHED_BINS = 400, 6
_QUIET = 0.02
"""A window with less than this share of an overhead shot's energy holds no shot."""


def image_by_windows(windows: Windows, survey: Survey) -> xr.Dataset:
    along = survey.sensors.along
    if len(np.unique(along)) < _SMALLEST_GROUP:
        raise InputError("Without shot times, three sensors or more are needed to place the shots.")
    count = max(np.ptp(along) / (_GROUP_LENGTH * survey.rays.height), len(along) / _LARGEST_GROUP)
    count = min(math.ceil(count), len(along) // _SMALLEST_GROUP)
    groups = [part.tolist() for part in np.array_split(np.argsort(along), count)]
    spectra = WindowSpectra(windows, survey)
    for group in groups:
        spectra.prepare(group)
    survey.report_losses()
    spectra.report_standing_source()
    spectra.match_polarities()
    correlator = _Correlator(spectra, survey)
    for group in groups:
        correlator.add([sensor for sensor in group if sensor in survey.calibrations])
    chosen = {"max_offset": survey.max_offset, "window": windows.length * windows.interval}
    return correlator.stack.section.dataset(chosen)


class _Correlator:
    def __init__(self, spectra: WindowSpectra, survey: Survey) -> None:
        self._spectra, self._survey, self.stack = spectra, survey, MidpointStack(survey)

    def add(self, group: list[int]) -> None:
        """Stack the pairs whose virtual source is in the group."""
        visited = {n: shots for n in group if len(shots := self._visited(n)) >= FEWEST_SHOTS}
        usable = self._survey.calibrations
        partners = {n: [m for m in self.stack.partners(n) if m in usable] for n in visited}
        if not (sensors := sorted(set().union(*partners.values()))):
            return
        summed = scipy.fft.rfft(self._reflections(self._sums(list(visited), sensors)))
        for (source, shots), spectra in zip(visited.items(), summed, strict=True):
            held = np.full(len(shots), np.inf)
            pairs = [Pair(n, spectra[sensors.index(n)], shots, held) for n in partners[source]]
            self.stack.add(source, pairs)
            if (receiver := self.stack.shown_partner(source, partners[source])) is not None:
                self._show(source, receiver)

    def _visited(self, source: int) -> HostArray:
        """Return the distinct offsets (m) of the shots."""
        offsets, energy = self._spectra.offsets[source], self._spectra.energy[source]
        is_loud = energy > _QUIET * np.median(energy[self._spectra.overhead(source)])
        return np.unique(offsets[is_loud & (np.abs(offsets) <= self._survey.max_offset)])

    def _weights(self, source: int) -> HostArray:
        """Return the length of line (m) that each window stands for, times its taper.

        Windows share it by their energy, so a source that stays in one place does not pile up.
        """
        offsets, reach = self._spectra.offsets[source], self._survey.max_offset
        energy, width = self._spectra.energy[source] * (np.abs(offsets) < reach), 2 * reach / _BINS
        bins = ((offsets + reach) / width).clip(0, _BINS).astype(int)
        density = np.bincount(bins, energy, _BINS + 1) / width
        density = scipy.ndimage.gaussian_filter1d(density, _SMOOTHED_BINS)
        taper = offset_taper(offsets, self._visited(source), reach)
        return np.asarray(taper * energy / (density[bins] + 1e-300), np.float32)

    def _inverse(self, spectra: Array) -> Array:
        """Return the filters that deconvolve the loudest downgoing arrivals of virtual sources."""
        backend, size = self._survey.backend, self._spectra.size
        down = backend.irfft(spectra.mean(axis=1), size)
        gate = self._spectra.gate(backend.download(abs(down).argmax(axis=-1)))
        return self._survey.inverse(backend.rfft(down * backend.upload(gate), size), size)

    def _sums(self, sources: list[int], sensors: list[int]) -> HostArray:
        """Return the weighted sums of correlations, on (P and Z, source, sensor, frequency)."""
        backend, weights = self._survey.backend, np.array([self._weights(n) for n in sources])
        read = sorted({*sources, *sensors})
        own, others = (
            backend.upload(np.searchsorted(read, listed)) for listed in (sources, sensors)
        )
        shape = 2, self._spectra.size // 2 + 1, len(sources), len(sensors)
        totals = backend.xp.zeros(shape, np.complex64)
        for block in self._spectra.windows.blocks(len(read)):
            if weights[:, block].any():
                spectra = backend.upload(self._spectra.read(read, block))
                weighted = self._inverse(spectra[own]) * backend.upload(weights[:, block, None])
                totals += weighted.transpose(2, 0, 1) @ spectra[others].transpose(1, 3, 2, 0)
        return backend.download(totals).transpose(0, 2, 3, 1)

    def _reflections(self, both: HostArray) -> HostArray:
        """Take the downgoing wavelet out of correlations (P and Z, ..., frequency)."""
        survey, size = self._survey, self._spectra.size
        pressure, velocity = scipy.fft.irfft(both, size)
        lags = scipy.fft.fftfreq(size, 1 / (size * survey.band.interval))
        gate = ramp((survey.wavelet_length - lags) / (2 * survey.band.period))
        return survey.reflected(pressure, velocity, gate * (pressure + velocity) / 2)

    def _show(self, source: int, receiver: int) -> None:
        backend, offsets = self._survey.backend, self._spectra.offsets[source]
        numbers = np.flatnonzero(self._weights(source))
        loudest_first = numbers[np.argsort(-self._spectra.energy[source, numbers])]
        shown = loudest_first[np.unique(offsets[loudest_first], return_index=True)[1]]
        traces = []
        for number in (shown := shown[:MOST_ROWS_SHOWN]).tolist():
            spectra = backend.upload(
                self._spectra.read([source, receiver], range(number, number + 1))
            )
            both = backend.download(self._inverse(spectra[:1]) * spectra[1])
            traces.append(self._reflections(both[:, 0]))
        if len(traces) > 1:
            self.stack.show((source, receiver), np.array(traces), offsets[shown])
