"""Finding the modes that travel out from the sources, and the sides of the lags that hold them."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.gradiometry.neighbours.polarity import coherent_links, reversed_nodes
from ifdg_gpu.gradiometry.waves.beats import Envelopes, further_ridges
from ifdg_gpu.gradiometry.waves.curves import Mode
from ifdg_gpu.gradiometry.waves.ridges import (
    GROUP_OVER_PHASE_SLOWNESS,
    OffsetBeams,
    follow_ridge,
    noise_levels,
    summits,
)
from ifdg_gpu.gradiometry.waves.sample import Sample, ladder, read_sample
from ifdg_gpu.gradiometry.windowing.survey import Survey, offset_range
from ifdg_gpu.gradiometry.windowing.torus import pass_band
from ifdg_gpu.gradiometry.windowing.windows import turns_of

# Shares of the wave's power: on the weaker side, and coming in toward the source.
_WEAKEST_SIDE, _MOST_INCOMING = 0.1, 0.25
# Of its best. Where there is no signal, what leaks from other frequencies draws faint ridges.
_FAINTEST_RIDGE = 0.05
# In a window, with its tapers. A pulse's own length is about two.
_FEWEST_PERIODS = 3


class Waves(NamedTuple):
    modes: list[Mode]
    """From the slowest up."""
    signs: tuple[int, ...]
    is_outgoing: bool = False
    """False if the traces hold an incoming wave too, as whole correlations do."""
    offsets: tuple[float, float] = (0, 0)
    """The least and the greatest (m) at which the record holds the strongest mode."""
    typical_offset: float = 0
    """A quarter of those traces are further off (m)."""
    span: float = 0
    """The range of offsets in one gather (m)."""


def scan_waves(survey: Survey, band: tuple[float | None, float | None] = (None, None)) -> Waves:
    """Find the strongest mode within a band (Hz), and those that travel with it."""
    if (time := survey.geometry.time) is not None:
        survey = dataclasses.replace(survey, frequencies=ladder(time, *band))
    if not survey.frequencies.size or (sample := read_sample(survey)) is None:
        return Waves([], survey.signs[:1])
    beams, frequencies = OffsetBeams(sample.offsets, sample.spacing), sample.frequencies
    to_start, to_continue = noise_levels(len(sample.signs) // len(survey.signs))
    in_band = ((band[0] or 0) / 1.15 <= frequencies) & (frequencies <= 1.15 * (band[1] or np.inf))
    sample, powers = _with_one_polarity(sample, beams, loudness := sample.levels * in_band)
    peaks = summits(powers) * (powers > to_start)
    # Where the nodes alias a plane wave, the longest of its equal peaks is taken for it.
    columns = np.argmax(peaks >= 0.8 * peaks.max(axis=1, keepdims=True), axis=1)
    resolution = np.minimum(beams.wavenumbers[columns] * beams.span / (4 * np.pi), 1)
    if not (merits := peaks.max(axis=1) * loudness * resolution**2).any():
        return Waves([], survey.signs[:1])
    row = int(merits.argmax())
    scores = powers / (least := max(to_continue, _FAINTEST_RIDGE * powers[row].max()))
    main = follow_ridge(scores, frequencies, beams, (row, int(columns[row])))

    sample = sample.on_sides(signs := _sides(sample, main, loudness))
    going, coming = (_gathered(sample, sign * main) @ loudness for sign in (1, -1))
    strongest = _measured(envelopes := Envelopes(sample), main, None)
    beams = OffsetBeams(envelopes.offsets, sample.spacing)
    nearest, farthest = offset_range(dataclasses.replace(survey.geometry, sources=sample.sources))
    if time is not None:
        arrived = _reach(strongest, nearest, max(time.high, -time.low))
        farthest = min(farthest, float(strongest.at(arrived, frequencies[row])))
        farthest = max(farthest, nearest + sample.spacing)
        # A pulse that the record's end cuts would bend the curve, and pass for a second mode.
        is_loud = strongest.amplitudes >= strongest.amplitudes.max() / 2
        whole = np.min((arrived - strongest.pulse_length / strongest.slownesses)[is_loud])
        if (is_cut := envelopes.offsets > max(whole, (nearest + farthest) / 2)).any():
            sample.spectra[:, is_cut] = 0
            scores = (powers := beams.powers(sample.spectra)) / least
            near = np.abs(beams.wavenumbers / main[row] - 1) < 0.2
            if (peaks := summits(powers)[row] * near).any():
                main = follow_ridge(scores, frequencies, beams, (row, int(peaks.argmax())))
                strongest = _measured(envelopes, main, None)
    is_whole = np.ones(len(frequencies), bool)
    if survey.torus is not None:  # where it cuts the wave, its edges would pass for another mode
        start, end = pass_band(survey.torus, np.median(sample.offsets))
        is_whole = frequencies * (end - start + 2 * (survey.torus.taper or 0)) > _FEWEST_PERIODS
    further = further_ridges(
        envelopes, beams, np.where(is_whole, main, np.nan), scores * is_whole[:, None]
    )
    modes = [strongest, *(_measured(envelopes, curve, main) for curve in further)]
    order = np.argsort([-np.nanmedian(curve / main) for curve in (main, *further)])
    heard = np.append(envelopes.offsets[sample.spectra[row] != 0], nearest)
    typical = float(np.quantile(heard, 0.75))
    span = min(beams.span, farthest - nearest)
    is_outgoing, offsets = bool(coming <= _MOST_INCOMING * going), (nearest, farthest)
    return Waves([modes[n] for n in order], signs, is_outgoing, offsets, typical, span)


def _reach(mode: Mode, nearest: float, last_lag: float) -> HostArray:
    """Return the offset (m) at which each of its frequencies arrives at the last lag (s).

    Traces that end too soon make the arrivals seem early, but leave the slope of the curve alone.
    """
    start, slownesses = mode.delays + mode.slownesses * nearest, mode.slownesses
    if len(mode.frequencies) > 2:
        slopes = np.gradient(mode.wavenumbers, 2 * np.pi * mode.frequencies)
        slownesses = np.maximum(slownesses, scipy.ndimage.median_filter(slopes, 5, mode="nearest"))
    return np.asarray(nearest + (last_lag - start) / slownesses)


def _sides(sample: Sample, wavenumbers: HostArray, loudness: HostArray) -> tuple[int, ...]:
    """Return the signs of the lags that hold the wave; only one if the sides are copies."""
    signs = list(dict.fromkeys(sample.signs.tolist()))
    powers = [_gathered(sample.on_sides((sign,)), wavenumbers) @ loudness for sign in signs]
    loudest, least = sample.spectra[loudness.argmax()], _WEAKEST_SIDE * max(powers)
    causal, acausal = loudest[::2], loudest[1::2]
    if len(signs) == 2 and np.median(np.abs(causal - acausal)[causal != 0]) < 1e-3:
        return (1,)
    return tuple(sign for sign, power in zip(signs, powers, strict=True) if power >= least)


def _gathered(sample: Sample, wavenumbers: HostArray) -> HostArray:
    """Return the power, beyond that of noise, that adds up along offset at each frequency."""
    found, offsets = np.zeros(len(wavenumbers)), sample.offsets
    for row in np.flatnonzero(np.isfinite(wavenumbers)):
        sums = (sample.spectra[row] * turns_of(wavenumbers[row] * offsets)).sum(axis=1)
        found[row] = np.sum(np.abs(sums) ** 2) - np.sum(np.abs(sample.spectra[row]) ** 2)
    return np.asarray(np.maximum(found, 0))


def _with_one_polarity(
    sample: Sample, beams: OffsetBeams, weights: HostArray
) -> tuple[Sample, HostArray]:
    """Return the sample and its powers, with reversed nodes turned over if they hide the wave.

    Lines of them scatter the wave's peak, but not that of its square, at twice the wavenumber.
    """
    powers, rows = beams.powers(sample.spectra), np.argsort(-weights)[:4]
    spectra = sample.spectra[rows]
    squared = summits(beams.powers(spectra * spectra / np.maximum(np.abs(spectra), 1e-30)))
    if not squared.max(axis=1).sum() > 1.5 * (before := powers[rows].max(axis=1).sum()):
        return sample, powers
    wavenumbers = beams.wavenumbers[squared.argmax(axis=1)] / 2
    envelopes = spectra * turns_of(wavenumbers[:, None, None] * sample.offsets)
    envelopes = np.ascontiguousarray(envelopes.reshape(-1, len(sample.positions)).T)
    links = coherent_links(Stations(sample.positions), envelopes, np.inf)
    signs = np.where(reversed_nodes(links, len(envelopes)), -1, 1).astype(np.float32)
    if not beams.powers(spectra * signs).max(axis=1).sum() > 1.5 * before:
        return sample, powers
    sample = dataclasses.replace(sample, spectra=sample.spectra * signs, timed=sample.timed * signs)
    return sample, beams.powers(sample.spectra)


def _measured(envelopes: Envelopes, curve: HostArray, strongest: HostArray | None) -> Mode:
    """Find when a mode arrives. Its smooth envelope picks it out of the plain and timed spectra."""
    sample, offsets, rows = envelopes.sample, envelopes.offsets, np.flatnonzero(np.isfinite(curve))
    middle, found = offsets.mean(), []
    for row in rows.tolist():
        fields = [sample.spectra[row], sample.timed[row]]
        if strongest is not None and np.isfinite(other := strongest[row]):
            turns, weights = envelopes.about(row, other)
            fields = [v - envelopes.smooth(v * turns, weights, other) / turns for v in fields]
        turns, weights = envelopes.about(row, curve[row])
        smooth = envelopes.smooth(fields[0] * turns, weights, curve[row])
        plain, timed = ((v * turns * smooth.conj()).real.astype(float) * weights for v in fields)
        total = max(plain.sum(), 1e-30)
        centre, lag = np.sum(plain * offsets) / total, timed.sum() / total
        along = offsets - centre
        slope = np.sum(along * (timed - lag * plain)) / max(np.sum(along * along * plain), 1e-30)
        phase_slowness = curve[row] / (2 * np.pi * sample.frequencies[row])
        slope = phase_slowness * np.clip(slope / phase_slowness, *GROUP_OVER_PHASE_SLOWNESS)
        share = total / max(np.sum(np.abs(sample.spectra[row]) ** 2 * weights), 1e-30)
        found.append((lag + slope * (middle - centre), slope, share))
    lags, slopes, shares = scipy.ndimage.median_filter(np.array(found), (3, 1), mode="nearest").T
    amplitudes = sample.levels[rows] * np.sqrt(shares)
    delays = lags - slopes * middle
    return Mode(sample.frequencies[rows], curve[rows], delays, slopes, shares, amplitudes)
