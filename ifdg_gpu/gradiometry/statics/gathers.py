"""The statics of a survey, from a first look at its gathers."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.neighbours.kriging import median_of_known
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import FIT_SIZE
from ifdg_gpu.gradiometry.statics.clocks import clock_errors
from ifdg_gpu.gradiometry.statics.screening import DOUBTFUL_TRUST, Statics, screen_nodes
from ifdg_gpu.gradiometry.windowing.first_look import FEWEST_SOURCES, FirstLook, Look
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey
from ifdg_gpu.gradiometry.windowing.torus import GATE_TAPER, pass_band
from ifdg_gpu.gradiometry.windowing.windows import far_field, turns_of

# Maps that should cover each node: to find faults, and to measure them once they are found. A small
# array can afford more.
_MAPS_TO_SCREEN, _MAPS_TO_MEASURE, _VALUES_TO_MEASURE = 16, (80, 400), 600_000
# Screening holds about ten copies of its samples.
_VALUES_TO_SCREEN, _FEWEST_PROBES = 2_000_000, 3
_SOURCE_SPACINGS = 2.5
_TRACES_TO_TUNE = 400


def find_statics(first_look: FirstLook, repair: bool) -> Statics:
    """What a few gathers show is measured on more. Without `repair`, that is only dead nodes."""
    statics, seen = Statics.none(first_look.survey.geometry.nodes.node_count), 0
    for cover in (FEWEST_SOURCES, _measuring_cover(first_look)):
        look = first_look(max(cover, _cover(first_look, _MAPS_TO_SCREEN)))
        if look.shots and not seen:  # a large array shows its faults at a few frequencies
            look = look.thinned(max(_VALUES_TO_SCREEN // look.spectra[0].size, _FEWEST_PROBES))
        if look.spectra.size == seen:
            break
        statics, seen = _screen(look, repair), look.spectra.size
        if not (statics.scatter or statics.clocks.any() or NodeStatus.NOISY in statics.status):
            break
    return statics


def _measuring_cover(first_look: FirstLook) -> int:
    """Return how many sources should cover each node to measure its statics."""
    affordable = _VALUES_TO_MEASURE // first_look.survey.geometry.nodes.node_count
    return _cover(first_look, int(np.clip(affordable, *_MAPS_TO_MEASURE)))


def _cover(first_look: FirstLook, maps: int) -> int:
    each = len(first_look.survey.signs) * len(first_look.probes)
    return max(FEWEST_SOURCES, math.ceil(maps / each))


def _screen(look: Look, repair: bool) -> Statics:
    """The spectra are overwritten."""
    survey, samples, frequencies = look.survey, look.spectra, look.survey.frequencies
    weights = np.array([_weights(survey, shot) for shot in look.shots])
    spreading, trust, coherent_within = weights[:, 0], weights[:, 1][None], 0.0
    if survey.wavenumbers is not None:  # envelopes can be compared however short the wave is
        offsets = np.array([survey.geometry.offsets(shot.source) for shot in look.shots])
        offsets = offsets.reshape(len(offsets), -1)
        trust = np.repeat(trust, len(samples), axis=0)
        for probe, wavenumber in enumerate(survey.wavenumbers[:, 0]):
            samples[probe] *= np.sqrt(spreading) * turns_of(phases := wavenumber * offsets)
            trust[probe] *= far_field(phases).astype(np.float32)
        spreading, coherent_within = np.ones_like(spreading), np.inf
    elif survey.expected is not None:  # two radians of the shortest wave that is compared
        coherent_within = float(np.nan_to_num(2 / survey.expected[(len(frequencies) - 1) // 2]))
    clocks = np.zeros(samples.shape[2])
    if repair and len(survey.signs) == 2:
        clocks = _clocks(frequencies, samples, spreading, trust)
        delays = np.array([shot.sign for shot in look.shots])[:, None] * clocks
        for probe in range(len(samples) if clocks.any() else 0):
            samples[probe] *= turns_of(2 * np.pi * frequencies[probe] * delays)
    by_node = samples.transpose(2, 0, 1), spreading.T, trust.transpose(2, 0, 1)
    found = screen_nodes(survey.geometry.nodes, frequencies, *by_node, repair, coherent_within)
    return dataclasses.replace(found, clocks=clocks * found.usable)


def _clocks(
    frequencies: HostArray, samples: HostArray, spreading: HostArray, trust: HostArray
) -> HostArray:
    cross = np.empty_like(samples[:, ::2])
    for probe, trusted in enumerate(np.broadcast_to(trust, samples.shape)):
        sizes = np.abs(samples[probe]) * np.sqrt(spreading)
        usual = median_of_known(np.where(sizes * trusted > 0, sizes, np.nan).T)[:, None]
        even = samples[probe] * (np.sqrt(spreading * trusted) / np.where(usual > 0, usual, np.inf))
        cross[probe] = even[::2] * even[1::2].conj()
    return clock_errors(frequencies, cross)


def _weights(survey: Survey, shot: Shot) -> HostArray:
    """Return the spreading and the trust of `screen_nodes`, as two rows."""
    trust, offsets = survey.weights(shot, True), survey.geometry.offsets(shot.source)
    if offsets is None:
        return np.ones((2, trust.size), np.float32)
    near = _SOURCE_SPACINGS * survey.geometry.nodes.spacing
    if survey.wavenumbers is not None:
        spreading, trust = offsets, trust * (offsets > near / 5)
        if survey.gates is not None:  # near lag zero, the window cuts the pulse
            clear = pass_band(gate := survey.gates[0], offsets)[0] / gate.taper * GATE_TAPER + 0.5
            trust = trust * np.where(clear > 0.7, np.minimum(clear, 1) ** 4, DOUBTFUL_TRUST)
    else:
        # The robust weight is the offset times the fade near lag zero and the record's end.
        trust = trust / np.maximum(offsets / offsets.max(), 1e-9)
        trust = np.maximum(trust, DOUBTFUL_TRUST * survey.weights(shot, False))
        is_smooth = survey.takes_both_sides or trust.size <= 2 * FIT_SIZE
        spreading, trust = np.maximum(offsets, near), trust * (is_smooth | (offsets > near))
    return np.array([spreading.ravel() / offsets.max(), trust.ravel()], np.float32)


def for_each_frequency(
    first_look: FirstLook, statics: Statics, choose: Callable[[HostArray], Sequence[float]]
) -> HostArray:
    """Return rows of what `choose` makes of corrected samples (shot, node); NaN is unknown."""
    resources, chosen = first_look.resources, list[Sequence[float]]()
    # The few nodes of a small array need many sources.
    cover = max(FEWEST_SOURCES, _TRACES_TO_TUNE // first_look.survey.geometry.nodes.node_count)
    for band in resources.budget.passes(len(first_look.survey.frequencies)):
        look = statics.applied(first_look(cover, np.arange(band.start, band.stop)))
        trusted = np.array([_weights(look.survey, shot)[1] > 0 for shot in look.shots], bool)
        known = (look.spectra != 0) & statics.usable & trusted.reshape(look.spectra.shape[1:])
        peaks = np.abs(look.spectra).max(axis=2, where=known, initial=1e-37, keepdims=True)
        chosen += resources.map(choose, np.where(known, look.spectra * (1 / peaks), np.nan))
    return np.array(chosen)
