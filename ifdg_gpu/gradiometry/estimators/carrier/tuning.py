"""Choosing, from a few shots, how much to smooth and how far to trust the amplitudes."""

import itertools
from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.loops.carrier import FOOT, SHARE
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.carrier.envelopes import (
    Operators,
    ShotEnvelopes,
    carrier_rules,
    separation_levels,
)
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level, Levels
from ifdg_gpu.gradiometry.estimators.carrier.velocity import noise_bias, pure_noise_misfit
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import Look
from ifdg_gpu.gradiometry.windowing.windows import faded

TUNING = np.dtype({"names": ["level", "sites", "share", "floor", "static"], "formats": [*"qqddd"]})
"""The level of smoothing and its number of sites; the share of the envelope's curvature to use; the
least misfit; and the variance that gains leave in the ratio."""

_MOST_NODES, _FEWEST_SITES, _SOUND_SHARE = 3000, 20, 0.9
# What smoothing over sigma is taken to cost the velocity, times (sigma / wavelength)².
_BLUR, _WIDEST_IN_WAVELENGTHS = 0.5, 0.3
# The share of the scatter in gains that balancing leaves, which the curvature takes for geology.
_GAINS_LEFT = 0.15
# Shots that share their diffraction but not their noise, as the two sides of a gather do.
_SHARING = 2
# Of the typical misfit. Sites that fit better than this do not count for more.
_FLOOR, _LEAST_FLOOR = 0.25, 1e-6


class Ratios(NamedTuple):
    planes: HostArray
    """The real and the imaginary part, on (shot, map, 2, site)."""
    prior: HostArray
    """On (shot, map, site): how much each counts by geometry alone."""
    misfit: HostArray
    """The squared imaginary part, which should be 0, averaged over each site's members."""


class _Trial:
    """The envelopes of a first look, at some of the nodes."""

    def __init__(self, look: Look, nodes: HostArray) -> None:
        survey, array = look.survey, look.survey.geometry.nodes
        assert survey.wavenumbers is not None and survey.strengths is not None
        assert survey.geometry.sources is not None
        self.levels = Levels(array.positions[nodes], np.ones(len(nodes), bool), array)
        self.wavenumbers, self._shots = survey.wavenumbers[:, 0], []
        widths = separation_levels(survey.wavenumbers, survey.strengths, array.spacing)
        operators = Operators(CpuBackend(), self.levels, survey.wavenumbers)
        for shot, spectra in zip(look.shots, look.spectra.transpose(1, 2, 0), strict=True):
            field, source = (
                np.ascontiguousarray(spectra[nodes]),
                survey.geometry.sources[shot.source],
            )
            offsets, rules = survey.offsets(shot).ravel()[nodes], carrier_rules(survey, shot.sign)
            traces = np.any([field != 0, faded(rules[FOOT:], offsets[:, None]) > 0], axis=2)
            own = ShotEnvelopes(operators, field, source, (offsets, offsets), *traces)
            own.demodulate(slice(None))
            for row, own_widths in enumerate(widths):
                own.separate(slice(row, row + 1), own_widths, rules)
            self._shots.append((own, rules))

    def ratios(self, number: int, shares: HostArray | float) -> Ratios:
        """Return those at one level."""
        found, maps = [], slice(0, len(self.wavenumbers))
        for own, rules in self._shots:
            rules[SHARE] = shares
            found.append(own.ratios(maps, number, rules))
        prior, real, imag = np.stack(found, axis=2).transpose(1, 0, 2, 3)
        squares = np.minimum(imag * imag, 100)
        misfit = self.levels[number].pooled(*(a.reshape(len(a), -1) for a in (squares, prior)))
        parts = real, imag, prior, misfit.reshape(prior.shape)
        real, imag, prior, misfit = (np.ascontiguousarray(a.transpose(1, 2, 0)) for a in parts)
        return Ratios(np.stack([real, imag], axis=2), prior, misfit)


def tune_carrier(look: Look, statics: Statics, frequencies: HostArray, shots: int) -> HostArray:
    """Return the TUNING of each of `frequencies` (Hz), for a stack of so many shots.

    The imaginary part of the ratio measures its noise. The level chosen is the one at which that
    noise, once stacked, and the blur are least together.
    """
    survey, tuning = look.survey, np.zeros(len(frequencies), TUNING)
    tuning["floor"], heard = 1, statics.usable & look.spectra.any(axis=(0, 1))
    tuning["sites"] = len(heard)
    if not (patch := _middle(survey.geometry.nodes.positions, heard)).size:
        return tuning
    trial = _Trial(look, patch)
    levels, wavenumbers = trial.levels, trial.wavenumbers
    left = _GAINS_LEFT * np.clip(
        statics.log_gains[0, patch], -2 * statics.scatter, 2 * statics.scatter
    )
    table: list[HostArray] = []
    for number in itertools.count():
        level, blur = levels[number], levels.sigma(number) * wavenumbers / (2 * np.pi)
        is_useless = blur.min() > _WIDEST_IN_WAVELENGTHS or len(level.sites) < _FEWEST_SITES
        if table and (is_useless or ((_BLUR * blur**2) ** 2 > np.min(table, axis=0)[0]).all()):
            break
        without, whole = trial.ratios(number, 0), trial.ratios(number, 1)
        stacked = np.maximum(shots * np.mean(without.prior > 0, axis=(0, 2)), 1)
        shares, static = _curvature_shares(level, without, whole, wavenumbers, stacked)
        smooth = level.smoothing @ left
        by_gains = (level.stencils[..., 2] * (smooth[level.members] - smooth[:, None])).sum(axis=1)
        static = np.maximum(static, np.mean(by_gains**2) / wavenumbers**4)
        _, prior, misfit = trial.ratios(number, shares)
        typical = _typical(misfit, prior)
        # A stack weighs down the shots that fit badly. With few, there is none to take their place.
        powers = (misfit / typical[:, None]) ** (1 / stacked[:, None])
        tails = np.average(powers, (0, 2), prior + 1e-20) ** stacked
        cost = (typical * tails / stacked + (static := shares**2 * static)) / 4 + (
            _BLUR * blur**2
        ) ** 2
        pure = np.median(pure_noise_misfit(level, wavenumbers, shares), axis=0)
        cost += noise_bias(typical, typical / pure) ** 2
        # Stencils fail on cables until their nodes are merged, and that outweighs all else.
        cost += max(_SOUND_SHARE - level.is_sound.mean(), 0) + (blur > _WIDEST_IN_WAVELENGTHS)
        table.append(np.array([cost, shares, np.maximum(_FLOOR * typical, _LEAST_FLOOR), static]))

    def between_probes(values: HostArray) -> HostArray:
        return np.asarray(np.interp(np.log(frequencies), np.log(survey.frequencies), values))

    costs, shares, floors, statics_left = np.transpose(table, (1, 0, 2))
    tuning["level"] = np.apply_along_axis(between_probes, 1, np.log(costs + 1e-12)).argmin(axis=0)
    array = Levels(survey.geometry.nodes.positions, statics.usable, survey.geometry.nodes)
    numbers, places = np.unique(tuning["level"], return_inverse=True)
    tuning["sites"] = np.array([len(array.centres(number)[0]) for number in numbers])[places]
    chosen = tuning["level"], np.arange(len(frequencies))
    tuning["share"] = np.apply_along_axis(between_probes, 1, shares)[chosen]
    tuning["static"] = np.apply_along_axis(between_probes, 1, statics_left)[chosen]
    tuning["floor"] = np.exp(np.apply_along_axis(between_probes, 1, np.log(floors)))[chosen]
    return tuning


def _middle(positions: HostArray, usable: HostArray) -> HostArray:
    nodes = np.flatnonzero(usable)
    if len(nodes) < 6:
        return nodes[:0]
    distances = np.abs(positions[nodes] - np.median(positions[nodes], axis=0)).max(axis=1)
    return np.asarray(nodes[distances <= np.sort(distances)[:_MOST_NODES][-1] * (1 + 1e-5)])


def _curvature_shares(
    level: Level, without: Ratios, whole: Ratios, wavenumbers: HostArray, stacked: HostArray
) -> tuple[HostArray, HostArray]:
    """Return each map's best share of the curvature, and the curvature's variance from statics.

    The curvature undoes diffraction, which differs from shot to shot. But it takes up more noise
    than the gradient does, and any gain that is left, which no stack averages out.
    """
    plain, term = without.planes.copy(), whole.planes - without.planes
    floor = _typical(without.misfit, without.prior)[:, None] + _LEAST_FLOOR
    weights = without.prior / (without.misfit + floor) * (np.abs(term).max(axis=2) < 3)
    for part in (plain, term):  # the real part holds the geology too, which all shots share
        mean = (weights * part[:, :, 0]).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
        part[:, :, 0] -= mean
    cross, power = (
        (weights * (part * term).sum(axis=2)).sum(axis=(0, 2), dtype=float)
        / np.maximum(2 * weights.sum(axis=(0, 2), dtype=float), 1e-30)
        for part in (plain, term)
    )
    # No wave curves from one site to the next, if they are well within a wavelength.
    known = weights.any(axis=0)
    rough = (mean - level.pooled(mean.T, known.T).T) ** 2
    static = 3.5 * _typical(rough[None], known[None])  # from the geometric mean
    static = np.maximum(static - power / len(weights), 0)
    static *= np.maximum(1 - 4 * wavenumbers * level.pitch / np.pi, 0)
    gain, noise = np.maximum(-cross, 1e-12), np.maximum(power + cross, 0) / _SHARING
    return gain / (gain + noise + stacked * static), static


def _typical(values: HostArray, weights: HostArray) -> HostArray:
    """Return the geometric mean for each map, from (shot, map, site); 1 if nothing counts."""
    values, weights = (a.transpose(1, 0, 2).reshape(a.shape[1], -1) for a in (values, weights))
    total = weights.sum(axis=1, dtype=float)
    logs = (weights * np.log(values + 1e-12)).sum(axis=1, dtype=float) / np.maximum(total, 1e-30)
    return np.asarray(np.exp(logs))
