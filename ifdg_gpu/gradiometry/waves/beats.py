"""Finding the modes that beat against the strongest one."""

import functools
import math

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother
from ifdg_gpu.gradiometry.waves.ridges import OffsetBeams, follow_ridge, summits
from ifdg_gpu.gradiometry.waves.sample import Sample
from ifdg_gpu.gradiometry.windowing.windows import far_field, turns_of

FEWEST_BEATS = 2.4
"""Along the offsets. With fewer, a mode's peak is pushed away from the strongest one's."""
_MOST_MODES, _FEWEST_FREQUENCIES = 3, 4
# Groups of traces. Half must agree to start a mode. To continue it a few do, as they would by
# chance once in twelve times.
_GROUPS, _AGREEING_TO_CONTINUE = 32, 2.5
# A weaker mode does less harm than taking it out would; a nearer one is not told from geology.
_WEAKEST_MODE, _NEAREST_MODE = 0.025, 0.15
# Rows of nodes repeat a mode at shorter wavelengths, with up to this share of its amplitude.
_LOUDEST_ALIAS = 0.3
_WIDTH_IN_RADIANS = 6


class Envelopes:
    """Splits off what varies slowly once a mode's own phase is taken out."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.offsets = sample, sample.offsets
        self._smoother = functools.cache(lambda sigma: Smoother(sample.positions, sigma))

    def about(self, row: int, wavenumber: float) -> tuple[HostArray, HostArray]:
        """Return the factor that takes out the mode's phase, and how much each trace counts."""
        phases = wavenumber * self.offsets
        weights = (self.sample.spectra[row] != 0) * (far_field(phases) + 1e-3)
        return turns_of(phases), weights.astype(np.float32)

    def width(self, wavenumber: float) -> float:
        """Return that of the Gaussian (m), in steps that a few smoothers can serve."""
        level = round(2 * math.log2(max(_WIDTH_IN_RADIANS / wavenumber / self.sample.spacing, 1.4)))
        return float(self.sample.spacing * 2 ** (level / 2))

    def smooth(self, values: HostArray, weights: HostArray, wavenumber: float) -> HostArray:
        return self._smoother(self.width(wavenumber)).mean(values.T, weights.T).T


def further_ridges(
    envelopes: Envelopes, beams: OffsetBeams, main: HostArray, scores: HostArray
) -> list[HostArray]:
    """Return the wavenumbers of other modes, which are followed in `scores` where `main` ends."""
    sample, trials, is_main = envelopes.sample, beams.wavenumbers, np.isfinite(main)
    groups = _groups(sample)
    binning, scores, starts = beams.binning(groups), scores.copy(), np.zeros(scores.shape, bool)
    for row in np.flatnonzero(is_main).tolist():
        turns, weights = envelopes.about(row, wavenumber := main[row])
        field = sample.spectra[row] * turns
        smooth, power = envelopes.smooth(field, weights, wavenumber), np.abs(field) ** 2
        ripple = power - envelopes.smooth(power, weights, wavenumber)
        parts = ((field - smooth) * smooth.conj(), ripple)
        cross, ripple = (beams(part * weights * turns.conj(), binning) for part in parts)
        passed = -np.expm1(-0.5 * ((trials - wavenumber) * envelopes.width(wavenumber)) ** 2)
        sizes = np.abs(cross.sum(axis=0)) / (np.sum(np.abs(smooth) ** 2 * weights) + 1e-30)
        may_be_alias = trials > wavenumber + np.pi / sample.spacing
        least = np.where(may_be_alias, _LOUDEST_ALIAS, _WEAKEST_MODE)
        is_apart = np.abs(trials / wavenumber - 1) > _NEAREST_MODE
        agreeing = _agreeing(cross, ripple) * (sizes > least) * is_apart
        sizes /= np.maximum(passed, 0.1)
        # Of the peaks on which groups agree, the weak ones are side lobes of the loudest.
        sizes *= agreeing > _AGREEING_TO_CONTINUE
        loudness = sizes / max(sizes.max(), _WEAKEST_MODE)
        scores[row] = loudness * agreeing.max() / _AGREEING_TO_CONTINUE
        starts[row] = loudness * agreeing > groups.max() / 2
    curves = list[HostArray]()
    while len(curves) + 1 < _MOST_MODES and (peaks := summits(scores) * starts).any():
        start = divmod(int(peaks.argmax()), peaks.shape[1])
        curve = follow_ridge(scores, sample.frequencies, beams, start)
        width = np.maximum(_NEAREST_MODE * curve, 3 * np.pi / beams.span)[:, None]
        scores[np.abs(trials - curve[:, None]) < width] = 0
        curve[np.abs(curve - main) * beams.span < 2 * np.pi * FEWEST_BEATS] = np.nan
        if np.count_nonzero(np.isfinite(curve + main)) >= min(_FEWEST_FREQUENCIES, is_main.sum()):
            curves.append(curve)
    return curves


def _groups(sample: Sample) -> HostArray:
    """Number the traces (shot, node) by their source, and by sectors that hold as many nodes."""
    about = (sample.positions - sample.sources[:, None]) @ [1, 1j]
    ahead = np.angle(about.mean(axis=1, keepdims=True) + 1e-3 * sample.spacing)
    azimuths = np.angle(about * np.exp(1j * (0.01 - ahead)))
    sources = np.unique(sample.sources, axis=0, return_inverse=True)[1].reshape(-1, 1)
    sectors = math.ceil(_GROUPS / (sources.max() + 1))
    edges = np.quantile(azimuths, np.arange(1, sectors) / sectors, axis=1) + 1e-6
    return np.asarray(sources * sectors + (azimuths > edges[..., None]).sum(axis=0))


def _agreeing(cross: HostArray, ripple: HostArray) -> HostArray:
    """Return how many groups of traces agree that a second wave runs through the first.

    Such a wave shows equally in its product with the first and in the ripple of their power, with
    one phase for all sources and directions. Faster ground has no ripple, and what is scattered
    differs from group to group.
    """
    whole_cross, whole_ripple = cross.sum(axis=0), ripple.sum(axis=0)
    shared = (whole_cross * whole_ripple.conj() - (cross * ripple.conj()).sum(axis=0)).real
    powers = [np.sum(np.abs(part).astype(float) ** 2, axis=0) for part in (cross, ripple)]
    sizes = np.abs(whole_cross), np.abs(whole_ripple)
    is_equal = 2 * np.minimum(*sizes) > np.maximum(*sizes)
    return np.asarray(is_equal * shared / np.maximum(np.sqrt(powers[0] * powers[1]), 1e-30))
