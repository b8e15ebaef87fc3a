"""Measuring when a shot's wave reaches each node, so that the torus can follow it."""

import dataclasses
import math
from contextlib import closing

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.estimators.local.bessel_fit import lowest_point
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother
from ifdg_gpu.gradiometry.windowing.spectra import windowed_spectra
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.windowing import LARGEST_DELAY, Shot
from ifdg_gpu.gradiometry.work import Work

_MOST_BINS = 48


class ArrivalFollower:
    """Takes a first look at each shot, through a wide torus round the expected arrival."""

    def __init__(self, work: Work, progress: Progress) -> None:
        survey, guide, time = work.survey, work.survey.guide, work.survey.geometry.time
        assert guide is not None and time is not None
        self._guide, self._progress, period = guide, progress, 1 / guide.frequency
        early, late = ((1 + sign * LARGEST_DELAY) * guide.slowness for sign in (-1, 1))
        wide = Torus(1 / late, 1 / early, guide.delay + period, guide.delay - period, period)
        # The spectrum at steps of 1 / duration holds the envelope of the longest window.
        self._duration = (late - early) * survey.largest_offset() + 4 * period
        self._duration = min(self._duration, 2 * time.span)
        half_band = min(guide.frequency / 2, 0.5 / time.spacing - guide.frequency)
        side = int(np.clip(math.ceil(half_band * self._duration), 2, _MOST_BINS // 2))
        frequencies = guide.frequency + np.arange(-side, side + 1) / self._duration
        self._work = dataclasses.replace(
            work, survey=dataclasses.replace(survey, torus=wide, frequencies=frequencies)
        )
        nodes = survey.geometry.nodes
        self._smoother = Smoother(nodes.positions, max(nodes.spacing, period / guide.slowness / 4))

    def __call__(self, shot: Shot) -> HostArray:
        """Return, for each node, the offset (m) at which the guide has the node's arrival time."""
        work, guide, frequencies = self._work, self._guide, self._work.survey.frequencies
        with closing(windowed_spectra(work, slice(None), [shot], self._progress)) as stream:
            found = next(stream)
        assert found.offsets is not None
        offsets, spectra = found.offsets.ravel(), work.backend.download(found.spectra).T
        spectra = np.nan_to_num(spectra, posinf=0, neginf=0)
        # Each node has one vote, whatever its gain.
        spectra /= np.abs(spectra).max(axis=1, keepdims=True) + np.float32(1e-37)
        expected = guide.delay + guide.slowness * offsets
        turns = (np.outer(expected, frequencies) % 1).astype(np.float32)
        spectra *= np.exp(2j * np.pi * turns) * np.hanning(len(frequencies) + 2)[1:-1]
        size = scipy.fft.next_fast_len(3 * len(frequencies))
        envelopes = np.abs(scipy.fft.fftshift(scipy.fft.ifft(spectra, size), axes=1)) ** 2
        envelopes = self._smoother.sum(envelopes)
        lags = (np.arange(size) - size // 2) * self._duration / size
        delays = lowest_point(lags, -envelopes.T)[0]
        # A mask that jumps from node to node would put its own curvature into the field.
        clarity = (envelopes.max(axis=1) / (envelopes.mean(axis=1) + 1e-30) - 1) ** 2
        shifts = self._smoother.mean(delays, clarity * envelopes.any(axis=1)) / guide.slowness
        limit = LARGEST_DELAY * offsets
        return np.asarray(offsets + np.clip(shifts, -limit, limit)).reshape(found.offsets.shape)
