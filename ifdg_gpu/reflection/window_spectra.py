"""Editing and calibration of sliding windows, whose sources are placed by a beam."""

from itertools import pairwise

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.reflection.band import ramp
from ifdg_gpu.reflection.calibration import Calibration
from ifdg_gpu.reflection.sensors import FEWEST_SHOTS
from ifdg_gpu.reflection.survey import Survey
from ifdg_gpu.reflection.windows import Windows

_BURST = 4.0
"""Times the energy that the other sensors of the group lead one to expect."""
_CALIBRATING_WINDOWS = 16
_LEAST_COSINE, _MOST_FROM_ONE_SIDE = 0.3, 0.5


class WindowSpectra:
    """The first pass over the records, and the spectra that it makes ready for the second."""

    def __init__(self, windows: Windows, survey: Survey) -> None:
        self.windows, self._survey, self._along = windows, survey, survey.sensors.along
        lags = survey.band.samples(2 * survey.rays.times[-1] + survey.wavelet_length)
        self.size = 2 * scipy.fft.next_fast_len((windows.length + lags) // 2, real=True)
        shape = len(self._along), windows.count
        self.offsets, self.energy = np.zeros(shape), np.zeros(shape)
        """Of each sensor's source (m), and of its scaled pressure; that is 0 if it is rejected."""
        self._scales = np.ones((len(self._along), 2))
        self._filters: dict[int, HostArray] = {}

    def prepare(self, group: list[int]) -> None:
        """Place the sources, reject bursts, and calibrate."""
        windows, survey, band = self.windows, self._survey, self._survey.band
        self.offsets[group] = windows.source_places(group, survey) - self._along[group, None]
        parts = (windows.read(group, block, band) for block in windows.blocks(len(group)))
        energy = np.concatenate([np.square(part).sum(axis=3) for part in parts], axis=2)
        logs = np.ma.log(energy)
        gains = np.ma.median(logs - np.ma.median(logs, axis=0), axis=2, keepdims=True)
        usual = np.ma.median(logs - gains, axis=0)
        is_good = (np.abs(logs - gains - usual) < np.log(_BURST)).filled(False).all(axis=1)
        self._scales[group] = np.exp(-(gains[..., 0] + usual.mean(axis=1)).filled(0) / 2)
        self.energy[group] = is_good * energy[:, 0] * self._scales[group, :1] ** 2
        for sensor, good in zip(group, is_good, strict=True):
            if good.sum() < FEWEST_SHOTS:
                continue
            spectra = self._pilot([sensor])[0]
            if found := Calibration.of(spectra[0], spectra[1], self.size, band):
                self._filters[sensor] = found.response(band.frequencies(self.size))
                survey.calibrations[sensor] = found.factor * np.divide(*self._scales[sensor, ::-1])
                survey.edits.update(read=len(good), rejected=int(np.sum(~good)))

    def _cosine(self, offsets: HostArray) -> HostArray:
        height = self._survey.rays.height
        return np.asarray(np.maximum(height / np.hypot(offsets, height), _LEAST_COSINE))

    def overhead(self, sensor: int) -> list[int]:
        """Return the loud windows whose source is most nearly overhead."""
        merit = self.energy[sensor] * self._cosine(self.offsets[sensor]) ** 8
        return list(np.argsort(merit)[-_CALIBRATING_WINDOWS:].tolist())

    def _pilot(self, sensors: list[int]) -> HostArray:
        """Return the spectra of the first sensor's steepest shots, with little else in them."""
        blocks = (range(n, n + 1) for n in self.overhead(sensors[0]))
        traces = scipy.fft.irfft(np.concatenate([self.read(sensors, b) for b in blocks], axis=2))
        return np.asarray(scipy.fft.rfft(traces * self.gate(np.abs(traces[:, 1:]).argmax(axis=3))))

    def gate(self, loudest: HostArray) -> HostArray:
        """Return weights that keep the arrivals at these samples, with their bubbles."""
        band = self._survey.band
        lags = band.interval * (np.arange(self.size, dtype="f4") - loudest[..., None].astype("f4"))
        inside = np.minimum(lags + 4 * band.period, self._survey.wavelet_length - lags)
        return ramp(inside / (2 * band.period))

    def read(self, sensors: list[int], block: range) -> HostArray:
        """Return (sensor, P and Z, window, frequency), calibrated as far as that is known."""
        traces = self.windows.read(sensors, block, self._survey.band)
        is_kept = self.energy[sensors][:, None, block] > 0
        factors = self._scales[sensors][..., None] * is_kept
        factors[:, 1] /= self._cosine(self.offsets[sensors][:, block])
        spectra = scipy.fft.rfft((traces * factors[..., None]).astype(np.float32), self.size)
        for own, sensor in zip(spectra, sensors, strict=True):
            own[1] *= self._filters.get(sensor, 1)
        return np.asarray(spectra)

    def report_standing_source(self) -> None:
        sensor = next(iter(self._filters))
        sines = np.sin(np.arctan(self.offsets[sensor] / self._survey.rays.height))
        energy = np.histogram(sines, 40, (-1, 1), weights=self.energy[sensor])[0]
        if (share := (energy[1:] + energy[:-1]).max() / energy.sum()) > _MOST_FROM_ONE_SIDE:
            warn(
                f"{share:.0%} of the energy comes from one direction, as from a distant survey, so "
                "the section may be only noise. Cut the records into gathers at the shot times."
            )

    def match_polarities(self) -> None:
        """Turn over each sensor whose direct arrival is opposite to its neighbour's."""
        order = sorted(self._filters, key=self._along.__getitem__)
        for pair in pairwise(order):
            first, second = self._pilot(list(pair))[:, 0]
            correlations = scipy.fft.irfft(first.conj() * second, 4 * self.size)
            votes = np.sign(correlations.max(axis=1) + correlations.min(axis=1))
            self._scales[pair[1]] *= -1 if votes.sum() < -np.abs(votes).sum() / 2 else 1
