"""Finding dead, noisy and reversed nodes, and the gains of all, from some samples of the field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.loops.carrier import shift_phase
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.statics.blocks import gross_faults
from ifdg_gpu.gradiometry.statics.comparison import NeighbourComparison
from ifdg_gpu.gradiometry.statics.gain_scatter import balance_gains
from ifdg_gpu.gradiometry.statics.odd_nodes import repair_odd_nodes
from ifdg_gpu.gradiometry.windowing.first_look import Look
from ifdg_gpu.gradiometry.windowing.survey import Survey

# That a sound node is missing so often, where traces are missing all over.
_CHANCE_OF_SEEMING_DEAD = 1e-5
_VALUES_FOR_GROSS_FAULTS = 1_000_000
DOUBTFUL_TRUST = 1e-3
"""Of a trace whose window cuts the pulse. Its envelope shows only gross faults."""


@dataclass(frozen=True)
class Statics:
    status: HostArray
    """A `NodeStatus` for each node."""
    probes: HostArray
    """Rising frequencies (Hz); a single one if the gains are alike at all."""
    log_gains: HostArray
    """On (probe, node)."""
    clocks: HostArray
    """How late each node's traces are (s)."""
    is_unheard: HostArray
    """Whether the samples lacked all of a node's traces, though some were due."""
    scatter: float = 0.0
    """The standard deviation of the gains that were balanced, as a share."""

    @classmethod
    def none(cls, count: int) -> "Statics":
        gains = np.ones(1), np.zeros((1, count), np.float32)
        return cls(np.zeros(count, np.int8), *gains, np.zeros(count), np.zeros(count, bool))

    @cached_property
    def usable(self) -> HostArray:
        return np.isin(self.status, (NodeStatus.GOOD, NodeStatus.REVERSED))

    def gains(self, frequency: float) -> HostArray:
        """Return each node's gain, which is negative if it is reversed and NaN if left out."""
        place = float(np.interp(frequency, self.probes, np.arange(len(self.probes))))
        below, above = self.log_gains[[int(place), int(np.ceil(place))]]
        gains = np.exp(below + (above - below) * np.float32(place % 1))
        gains[self.status == NodeStatus.REVERSED] *= -1
        return np.where(self.usable, gains, np.float32(np.nan))

    def correction(self, backend: Backend, survey: Survey) -> Callable[[Array, int], None]:
        """Return what corrects spectra (frequency, node) of one sign in place; noisy nodes to 0."""
        if not (self.log_gains.any() or self.clocks.any() or self.status.max() > NodeStatus.DEAD):
            return lambda spectra, sign: None
        frequencies, is_dead = survey.frequencies, self.status == NodeStatus.DEAD
        distinct = frequencies[: None if len(self.probes) > 1 else 1]
        factors = np.array([np.where(is_dead, 1, 1 / self.gains(f)) for f in distinct], np.float32)
        scale = backend.upload(factors.T if survey.by_node else factors)
        clocks = backend.upload(self.clocks)
        rates = {sign: backend.upload(2 * np.pi * sign * frequencies) for sign in (1, -1)}

        def correct(spectra: Array, sign: int) -> None:
            if survey.by_node:
                shift_phase(backend, spectra.T, scale, clocks, rates[sign], slice(None))
            else:
                shift_phase(backend, spectra, scale, rates[sign], clocks, slice(None))

        return correct

    def applied(self, look: Look) -> Look:
        spectra = look.spectra.transpose(1, 0, 2).copy()
        correct = self.correction(CpuBackend(), replace(look.survey, wavenumbers=None))
        for shot, own in zip(look.shots, spectra, strict=True):
            correct(own, shot.sign)
        return look._replace(spectra=spectra.transpose(1, 0, 2))


def screen_nodes(
    nodes: Nodes,
    probes: HostArray,
    samples: HostArray,
    spreading: HostArray,
    trust: HostArray,
    repair: bool,
    coherent_within: float = 0,
) -> Statics:
    """Screen from complex `samples` (node, probe, sample), which are overwritten.

    `spreading` (node, sample) is the factor on the power that undoes geometric spreading. `trust`
    (node, probe or 1, sample) runs up to 1, from 0 where nothing is due.
    Sound nodes are known to move together within `coherent_within` (m); envelopes do so at any
    distance. Without `repair`, only dead nodes are looked for.
    """
    count, trust = nodes.node_count, np.broadcast_to(trust, samples.shape)
    present = np.isfinite(samples) & (samples != 0) & (trust > 0)
    due, came = ((mask & present.any(axis=0)).any(1).sum(1) for mask in (trust > 0, present))
    rate = came.sum() / max(due[came > 0].sum(), 1)
    is_dead = (2 * came < rate * due) & (bdtr(came, due, rate) < _CHANCE_OF_SEEMING_DEAD)
    status = np.where(is_dead, NodeStatus.DEAD, NodeStatus.GOOD).astype(np.int8)
    found = replace(Statics.none(count), status=status, is_unheard=(came == 0) & (due > 0))
    if not repair or np.count_nonzero(usable := ~is_dead & (came > 0)) < 6:
        return found
    samples[~present] = np.nan
    # Gross faults are plain in a few samples.
    some = np.s_[:, :: max(1, min(samples.size // _VALUES_FOR_GROSS_FAULTS, samples[0].size // 24))]
    gains, deaf = gross_faults(
        nodes,
        samples[some] * np.sqrt(spreading)[:, None],
        trust[some] * usable[:, None, None],
        coherent_within,
    )
    usable, trust = usable & ~deaf, trust * (trust > 2 * DOUBTFUL_TRUST * np.isinf(coherent_within))

    def compared(gains: HostArray) -> NeighbourComparison:
        corrected = np.divide(samples, gains.astype(np.float32)[:, None, None], order="C")
        corrected[~(trust > 0)] = np.nan
        return NeighbourComparison(nodes, corrected, spreading, trust, usable)

    # A repair stands only if the field is then easier to predict.
    plain = compared(np.ones(count)).amiss() if (gains != 1).any() else None
    field = compared(gains)
    if plain is not None and plain <= field.amiss():
        field = compared(gains := np.ones(count))
    odd, noisy = repair_odd_nodes(field)
    log_gains, scatter = np.zeros((1, count)), 0.0
    if (balanced := balance_gains(field)) is not None:
        log_gains, scatter = balanced, float(np.sqrt(np.mean(balanced[:, field.usable] ** 2)))
        # Scattered gains hid the lesser faults, and made some sound nodes look faulty.
        field.usable = usable
        field.choose_spectrum()
        further, noisy = repair_odd_nodes(field)
        odd *= further
    status[gains * odd < 0], status[noisy | deaf] = NodeStatus.REVERSED, NodeStatus.NOISY
    log_gains = (log_gains + np.log(np.abs(gains * odd))).astype(np.float32)
    return replace(found, probes=probes[: len(log_gains)], log_gains=log_gains, scatter=scatter)
