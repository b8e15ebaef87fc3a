"""Finding dead, noisy and reversed nodes, and the gains of all, from some samples of the field."""

from dataclasses import dataclass

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.statics.comparison import NeighbourComparison
from ifdg_gpu.gradiometry.statics.gain_scatter import balance_gains
from ifdg_gpu.gradiometry.statics.odd_nodes import repair_odd_nodes

_MOST_PROBES = 8


@dataclass(frozen=True)
class Screening:
    status: HostArray
    """A `NodeStatus` for each node."""
    probes: HostArray
    """Rising frequencies (Hz); a single one if the gains are alike at all."""
    log_gains: HostArray
    """On (probe, node)."""
    scatter: float = 0.0
    """The standard deviation of the gains that were balanced, as a share."""

    @classmethod
    def clean(cls, count: int) -> "Screening":
        return cls(np.zeros(count, np.int8), np.ones(1), np.zeros((1, count), np.float32))

    @property
    def usable(self) -> HostArray:
        return np.isin(self.status, (NodeStatus.GOOD, NodeStatus.REVERSED))

    @property
    def changes_samples(self) -> bool:
        return bool(self.log_gains.any() or (self.status > NodeStatus.DEAD).any())

    def gains(self, frequency: float) -> HostArray:
        """Return each node's gain, which is negative if it is reversed and NaN if it is noisy."""
        place = float(np.interp(frequency, self.probes, np.arange(len(self.probes))))
        below, above = self.log_gains[[int(place), int(np.ceil(place))]]
        gains = np.exp(below + (above - below) * np.float32(place % 1))
        gains[self.status == NodeStatus.REVERSED] *= -1
        gains[self.status == NodeStatus.NOISY] = np.nan
        return np.asarray(gains)

    def stated_gains(self, frequency: float) -> HostArray:
        """Return the gains for the cube, in which a node that was left out has none."""
        return np.where(self.usable, self.gains(frequency), np.float32(np.nan))


def probe_numbers(count: int) -> HostArray:
    """Return which of so many frequencies to screen at."""
    return np.unique(np.rint(np.linspace(0, count - 1, _MOST_PROBES)).astype(np.int64))


def screen_nodes(
    nodes: Nodes,
    probes: HostArray,
    samples: HostArray,
    spreading: HostArray,
    trust: HostArray,
    repair: bool,
) -> Screening:
    """Screen from complex `samples` (node, probe, sample), which are overwritten.

    On (node, sample), `spreading` is the factor on the power that undoes geometric spreading, and
    `trust` runs up to 1, from 0 where nothing is due.
    Without `repair`, only dead nodes are looked for.
    """
    samples = np.ascontiguousarray(samples)
    expected = np.broadcast_to(trust[:, None] > 0, samples.shape)
    present = np.isfinite(samples) & (samples != 0) & expected
    held = present.any(axis=0)
    due, came = (np.count_nonzero(mask & held, axis=(1, 2)) for mask in (expected, present))
    status = np.where(2 * came < due, NodeStatus.DEAD, NodeStatus.GOOD).astype(np.int8)
    usable = (status == NodeStatus.GOOD) & (came > 0)
    if not repair or np.count_nonzero(usable) < 6:
        return Screening(status, np.ones(1), np.zeros((1, len(status)), np.float32))
    samples[~present] = np.nan
    field = NeighbourComparison(nodes, samples, spreading, trust, usable)
    gains, noisy = repair_odd_nodes(field)
    log_gains, scatter = np.zeros((1, len(gains))), 0.0
    if (balanced := balance_gains(field)) is not None:
        log_gains, scatter = balanced, float(np.sqrt(np.mean(balanced[:, field.usable] ** 2)))
        # Scattered gains hid the lesser faults, and made some sound nodes look faulty.
        field.usable = usable
        field.choose_spectrum()
        further, noisy = repair_odd_nodes(field)
        gains *= further
    status[gains < 0], status[noisy] = NodeStatus.REVERSED, NodeStatus.NOISY
    log_gains = (log_gains + np.log(np.abs(gains))).astype(np.float32)
    return Screening(status, probes[: len(log_gains)], log_gains, scatter)
