"""Following the dominant arrival across offset and frequency, to put a torus round it.

Nothing here has a scale of its own: lengths of time follow from periods and bandwidths.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.windowing.torus import Torus

_BANDS_AN_OCTAVE = 3
_RELATIVE_BANDWIDTH = 0.2
_OFFSET_BINS = 32
# Paths that the pilot lines did not take may be this much faster or slower.
_SLOWNESS_MARGIN = 0.03


@dataclass(frozen=True)
class Line:
    """Traces along lines of nodes through one source, as spectra of one side's lags."""

    offsets: HostArray
    """In m."""
    spectra: HostArray
    """On (trace, bin), each trace scaled to unit energy. Bin n is at n / duration Hz."""
    first_lag: float
    duration: float

    @property
    def frequencies(self) -> HostArray:
        return np.arange(self.spectra.shape[1]) / self.duration


@dataclass(frozen=True)
class Ridge:
    """Where the envelope of a narrow band peaks: at delay + slowness x offset."""

    frequency: float
    delay: float
    slowness: float
    power: float

    def lag(self, offset: float) -> float:
        return self.delay + self.slowness * offset


@dataclass(frozen=True)
class Arrival:
    """The dominant mode, followed from its strongest band for as long as it is continuous."""

    strongest: Ridge
    ridges: list[Ridge]
    half_duration: float
    """Of the pulse before any dispersion (s)."""
    reach: float
    """The largest offset that it was measured at (m)."""

    def torus(self, fmin: float, fmax: float) -> Torus:
        """Return a torus that holds this arrival between two frequencies (Hz)."""
        # A ridge that spans few envelope widths has a poor slope, which would not extrapolate.
        ridges = [
            ridge
            for ridge in self.ridges
            if fmin / 1.15 <= ridge.frequency <= fmax * 1.15
            and ridge.slowness * self.reach > 3 * _envelope_width(ridge.frequency)
        ]
        ridges.append(self.strongest)
        near, far = ([ridge.lag(offset) for ridge in ridges] for offset in (0.0, self.reach))
        fastest = (min(far) - min(near)) / self.reach * (1 - _SLOWNESS_MARGIN)
        slowest = (max(far) - max(near)) / self.reach * (1 + _SLOWNESS_MARGIN)
        margin = max(self.half_duration, 0.75 / fmin)
        return Torus(
            inner_velocity=1 / max(slowest, fastest),
            outer_velocity=1 / min(slowest, fastest),
            inner_time=max(near) + margin,
            outer_time=min(near) - margin,
            taper=max(1 / fmin, 0.75 * margin),
        )


def _envelope_width(frequency: float) -> float:
    return 1 / (2 * np.pi * _RELATIVE_BANDWIDTH * frequency)


def follow_arrival(line: Line, fmin: float | None, fmax: float | None) -> Arrival | None:
    """Return the strongest travelling arrival between two frequencies (Hz), if there is one."""
    power = np.asarray(np.mean(np.abs(line.spectra) ** 2, axis=0), np.float64)
    low = max((fmin or 0) / 1.15, 2 / line.duration)
    high = min((fmax or math.inf) * 1.15, line.frequencies[-1])
    if not low < high:
        return None
    steps = np.arange(*(math.ceil(_BANDS_AN_OCTAVE * math.log2(f)) for f in (low, high)))
    ridges = [_find_ridge(line, power, 2 ** (step / _BANDS_AN_OCTAVE)) for step in steps.tolist()]
    found = [index for index, ridge in enumerate(ridges) if ridge is not None]
    if not found:
        return None
    anchor = max(found, key=lambda index: ridges[index].power)  # type: ignore[union-attr]
    strongest = ridges[anchor]
    assert strongest is not None

    # Offsets that the wave does not reach within the record say nothing.
    arrives_by_end = (line.first_lag + line.duration - strongest.delay) / strongest.slowness
    reach = min(float(line.offsets.max()), arrives_by_end)
    followed = [strongest]
    for onward in (ridges[anchor + 1 :], ridges[:anchor][::-1]):
        last = strongest
        for ridge in onward:
            if ridge is None or not _same_mode(last, ridge, reach):
                break
            followed.append(last := ridge)
    return Arrival(strongest, followed, 1 / _bandwidth(line, power, strongest.frequency), reach)


def _same_mode(one: Ridge, other: Ridge, reach: float) -> bool:
    allowed = 0.25 * one.slowness * reach + _envelope_width(other.frequency)
    return all(abs(one.lag(offset) - other.lag(offset)) <= allowed for offset in (0.0, reach))


def _bandwidth(line: Line, power: HostArray, frequency: float) -> float:
    """Return the width (Hz), at half amplitude, of the spectral hill that `frequency` is on."""
    centre = round(frequency * line.duration)
    smooth = scipy.ndimage.uniform_filter1d(power, 1 + 2 * (centre // 20))
    nearby = slice(max(1, centre // 3), 3 * centre)
    hills, _ = scipy.ndimage.label(smooth > min(smooth[nearby].max() / 4, smooth[centre] * 0.99))
    summit = nearby.start + int(np.argmax(smooth[nearby] * (hills[nearby] == hills[centre])))
    hills, _ = scipy.ndimage.label(smooth > smooth[summit] / 4)
    return max(int(np.count_nonzero(hills == hills[summit])), 2) / line.duration


def _find_ridge(line: Line, power: HostArray, frequency: float) -> Ridge | None:
    departure = (line.frequencies - frequency) / (_RELATIVE_BANDWIDTH * frequency)
    band = np.flatnonzero(np.abs(departure) < 3)
    gain = np.exp(-0.5 * departure[band] ** 2).astype(np.float32)
    band_power = float(power[band] @ gain**2)
    if band_power < 1e-8 * power.sum():
        return None
    offsets, envelopes = _binned_envelopes(line, band, gain)
    if len(offsets) < 3:
        return None
    step, width = line.duration / envelopes.shape[1], _envelope_width(frequency)
    lags = line.first_lag + step * np.arange(envelopes.shape[1])

    def along(delay: HostArray, slowness: HostArray) -> HostArray:
        """Return the mean envelope on each line. Off the record it is 1, as in noise."""
        rows = zip(offsets, envelopes, strict=True)
        values = [np.interp(delay + slowness * r, lags, row, left=1, right=1) for r, row in rows]
        return np.asarray(np.mean(values, axis=0))

    # Of the lines through any two peaks, take the one that gathers the most energy.
    peaks = lags[envelopes.argmax(axis=1)]
    near, far = np.array(list(itertools.combinations(range(len(offsets)), 2))).T
    slopes = (peaks[far] - peaks[near]) / (offsets[far] - offsets[near])
    delays = peaks[near] - slopes * offsets[near]
    scores = np.where(slopes * np.ptp(offsets) > width / 2, along(delays, slopes), 0)
    best = int(np.argmax(scores))
    delay, slowness, contrast = delays[best], slopes[best], float(scores[best]) - 1
    if contrast < max(0.4, 7 / math.sqrt(len(line.offsets))):
        return None

    # Then fit the envelopes' centroids near it, away from the record's ends, which cut the pulse.
    for _ in range(3):
        expected = delay + slowness * offsets
        whole = (expected > lags[0] + 2 * width) & (expected < lags[-1] - 2 * width)
        if np.count_nonzero(whole) < 3:
            break
        spread = 1.5 * width + slowness * np.ptp(offsets) / _OFFSET_BINS
        focus = np.exp(-0.5 * ((lags - expected[whole, None]) / spread) ** 2)
        mass = envelopes[whole] ** 2 * focus + 1e-30
        centroids = mass @ lags / mass.sum(axis=1)
        slowness, delay = np.polyfit(offsets[whole], centroids, 1, w=mass.sum(axis=1) ** 0.25)
    if slowness * np.ptp(offsets) <= width / 2:
        return None
    return Ridge(frequency, float(delay), float(slowness), band_power * min(contrast, 1))


def _binned_envelopes(line: Line, band: HostArray, gain: HostArray) -> tuple[HostArray, HostArray]:
    """Return the offsets of bins of traces, and their squared envelopes, each with a mean of 1."""
    place = (line.offsets - line.offsets.min()) / np.ptp(line.offsets)
    bins = np.minimum(place * _OFFSET_BINS + 1e-6, _OFFSET_BINS - 1).astype(np.int64)
    size = scipy.fft.next_fast_len(max(3 * len(band), 64))
    offsets, envelopes = [], []
    for number in np.unique(bins):
        members = np.flatnonzero(bins == number)
        energy = np.abs(scipy.fft.ifft(line.spectra[np.ix_(members, band)] * gain, size)) ** 2
        envelopes.append(np.mean(energy / (energy.mean(axis=1, keepdims=True) + 1e-35), axis=0))
        offsets.append(line.offsets[members].mean())
    return np.array(offsets), np.array(envelopes, np.float64)
