"""Choosing, from a few shots, how much to smooth and how far to trust the amplitudes."""

import itertools

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.carrier.envelopes import (
    Operators,
    Ratios,
    ShotEnvelopes,
    separation_levels,
)
from ifdg_gpu.gradiometry.estimators.carrier.levels import Level, Levels
from ifdg_gpu.gradiometry.estimators.carrier.velocity import noise_bias, pure_noise_misfit
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import Look

TUNING = np.dtype([("level", np.int64), ("share", float), ("floor", float), ("static", float)])
"""The level of smoothing; the share of the envelope's curvature to use; the least misfit; and the
variance that gains leave in the ratio."""

_MOST_NODES, _FEWEST_SITES, _SOUND_SHARE = 3000, 20, 0.9
# What smoothing over sigma is taken to cost the velocity, times (sigma / wavelength)².
_BLUR, _WIDEST_IN_WAVELENGTHS = 0.5, 0.3
# The share of the scatter in gains that balancing leaves, which the curvature takes for geology.
_GAINS_LEFT = 0.15
# Shots that share their diffraction but not their noise, as the two sides of a gather do.
_SHARING = 2
# Of the typical misfit. Sites that fit better than this do not count for more.
_FLOOR, _LEAST_FLOOR = 0.25, 1e-6


class _Trial:
    """The envelopes of a first look, at some of the nodes."""

    def __init__(self, look: Look, nodes: HostArray) -> None:
        survey, array = look.survey, look.survey.geometry.nodes
        assert survey.wavenumbers is not None and survey.strengths is not None
        assert survey.geometry.sources is not None
        self.levels = Levels(array.positions[nodes], np.ones(len(nodes), bool), array)
        self.wavenumbers, self._fields = survey.wavenumbers[:, 0], []
        widths = separation_levels(survey.wavenumbers, survey.strengths, array.spacing)
        operators = Operators(CpuBackend(), self.levels)
        for shot, spectra in zip(look.shots, look.spectra.transpose(1, 0, 2), strict=True):
            spectra, source = spectra.take(nodes, axis=1), survey.geometry.sources[shot.source]
            weights = survey.weights(shot, True).ravel()[nodes]
            own = ShotEnvelopes(operators, source, weights, spectra.any(axis=0))
            rows = zip(spectra[:, None], survey.wavenumbers[:, None], widths, strict=True)
            self._fields.append((own, np.concatenate([own.envelope(*row) for row in rows])))

    def ratios(self, number: int, shares: HostArray | float) -> Ratios:
        """Return those at one level, with the shots on a first axis."""
        rules = self.wavenumbers, np.broadcast_to(shares, self.wavenumbers.shape)
        each = (own.ratios(field, number, *rules) for own, field in self._fields)
        return Ratios(*map(np.array, zip(*each, strict=True)))


def tune_carrier(look: Look, statics: Statics, frequencies: HostArray, shots: int) -> HostArray:
    """Return the TUNING of each of `frequencies` (Hz), for a stack of so many shots.

    The imaginary part of the ratio measures its noise. The level chosen is the one at which that
    noise, once stacked, and the blur are least together.
    """
    survey, tuning = look.survey, np.zeros(len(frequencies), TUNING)
    tuning["floor"], heard = 1, statics.usable & look.spectra.any(axis=(0, 1))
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
        by_gains = (level.stencils[2] * (smooth[level.members] - smooth)).sum(axis=0)
        static = np.maximum(static, np.mean(by_gains**2) / wavenumbers**4)
        _, prior, misfit = trial.ratios(number, shares)
        typical = _typical(misfit, prior)
        # A stack weighs down the shots that fit badly. With few, there is none to take their place.
        powers = (misfit / typical[:, None]) ** (1 / stacked[:, None])
        tails = np.average(powers, (0, 2), prior + 1e-20) ** stacked
        cost = (typical * tails / stacked + (static := shares**2 * static)) / 4 + (
            _BLUR * blur**2
        ) ** 2
        pure = [
            np.median(pure_noise_misfit(level, *rule))
            for rule in zip(wavenumbers, shares, strict=True)
        ]
        cost += noise_bias(typical, typical / pure) ** 2
        # Stencils fail on cables until their nodes are merged, and that outweighs all else.
        cost += max(_SOUND_SHARE - level.is_sound.mean(), 0) + (blur > _WIDEST_IN_WAVELENGTHS)
        table.append(np.array([cost, shares, np.maximum(_FLOOR * typical, _LEAST_FLOOR), static]))

    def between_probes(values: HostArray) -> HostArray:
        return np.asarray(np.interp(np.log(frequencies), np.log(survey.frequencies), values))

    costs, shares, floors, statics_left = np.transpose(table, (1, 0, 2))
    tuning["level"] = np.apply_along_axis(between_probes, 1, np.log(costs + 1e-12)).argmin(axis=0)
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
    plain, term = without.planes[:, :, :2].copy(), (whole.planes - without.planes)[:, :, :2]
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
    rough = [(own - level.pooled(own, k)) ** 2 for own, k in zip(mean, known, strict=True)]
    static = 3.5 * _typical(np.array(rough)[None], known[None])  # from the geometric mean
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
