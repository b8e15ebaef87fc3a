"""Finding dead, noisy and reversed nodes, and the gains of all, from some samples of the field."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.local.agreement import Agreement
from ifdg_gpu.gradiometry.local.gain_balance import GainBalance
from ifdg_gpu.gradiometry.local.kriging import (
    SpectrumChooser,
    Surroundings,
    median_of_known,
)
from ifdg_gpu.gradiometry.local.polarity import minority_polarity

_MOST_PROBES = 8
_ROUNDS = 10
_FALSE_ALARMS = 1e-6
# As shares of a node's power. A node that is off by less is left as it is, or is not left out.
_LEAST_MISFIT, _LEAST_NOISE = 4e-4, 5e-3
_LEAST_GAIN_SCATTER, _LEAST_SCATTER_AT_A_PROBE = 0.003, 0.006
# The share of a prediction that is unknown, past which a node has too few neighbours to be judged.
_MOST_UNKNOWN = 0.2
_LOUD, _DOUBT = 10, 20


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
    return _Screen(nodes, samples, spreading, trust, usable).result(probes, status)


class _Screen:
    def __init__(
        self,
        nodes: Nodes,
        samples: HostArray,
        spreading: HostArray,
        trust: HostArray,
        usable: HostArray,
    ) -> None:
        self._nodes, self._usable, self._shape = nodes, usable, samples.shape
        self._values = values = samples.reshape(len(samples), -1)
        self._spreading = np.tile(spreading.astype(np.float32), samples.shape[1])
        # Most of a small array, and an even sprinkling of a large one whichever way it is listed.
        step = max(1, len(values) // 4000)
        some = np.union1d(few := np.arange(0, len(values), step), len(values) - 1 - few)
        level = median_of_known(np.abs(values[some]) * np.sqrt(self._spreading[some]))
        with np.errstate(over="ignore", invalid="ignore"):
            values *= (1 / np.maximum(np.nan_to_num(level), 1e-37)).astype(np.float32)
            np.clip(parts := values.view(np.float32), -1e12, 1e12, out=parts)
        self._around = Surroundings.of_nodes(nodes)
        self._chooser = SpectrumChooser(self._around, nodes.positions, usable)
        # Samples count by their quality, but none for so much that the others are wasted.
        quality = 1 / (np.nan_to_num(self._choose_spectrum(), nan=1) + 3e-3)
        self._trust = np.tile(trust.astype(np.float32), samples.shape[1])
        self._trust *= (quality / quality.max()).astype(np.float32)
        self._weights = self._spreading * self._trust

    def _choose_spectrum(self) -> HostArray:
        """Return the share of each sample that the best prediction misses."""
        self._spectrum, shares = self._chooser.best(self._values)
        return shares

    def result(self, probes: HostArray, status: HostArray) -> Screening:
        alive = self._usable
        gains, noisy = self._repair_odd_nodes()
        balanced, scatter = np.zeros((1, len(gains))), 0.0
        variance = self._agreement.gain_variance(self._predictor, self._usable)
        # Amplification may rise with frequency at one node as much as it falls at another.
        ends = {0, len(probes) - 1} if len(probes) > 1 else ()
        if variance > _LEAST_GAIN_SCATTER**2 or any(map(self._variance_at, ends)):
            balanced = self._balance(variance)
            scatter = float(np.sqrt(np.mean(balanced[:, self._usable] ** 2)))
            # Scattered gains hid the lesser faults, and made some sound nodes look faulty.
            self._usable = alive
            self._choose_spectrum()
            further, noisy = self._repair_odd_nodes()
            gains *= further
        status[gains < 0], status[noisy] = NodeStatus.REVERSED, NodeStatus.NOISY
        log_gains = (balanced + np.log(np.abs(gains))).astype(np.float32)
        return Screening(status, probes[: len(log_gains)], log_gains, scatter)

    def _variance_at(self, probe: int) -> float:
        """Return the variance of the gains at one probe, or 0 if it is too small to matter."""
        values, weights = (a.reshape(self._shape)[:, probe] for a in (self._values, self._weights))
        agreement = Agreement.of(values, self._predictor(values.copy()), weights)
        variance = agreement.gain_variance(self._predictor, self._usable)
        return variance if variance > _LEAST_SCATTER_AT_A_PROBE**2 else 0.0

    def _repair_odd_nodes(self) -> tuple[HostArray, HostArray]:
        gains, noisy = self._judge_odd_nodes()
        if (gains != 1).any() or noisy.any():
            self._values *= (1 / gains).astype(np.float32)[:, None]
            self._usable = self._usable & ~noisy
            self._compare(self._usable)
        return gains, noisy

    def _compare(self, trusted: HostArray) -> None:
        self._predictor = self._around.predictor(trusted, self._spectrum)
        self._agreement = Agreement.of(self._values, self._predictor(self._values), self._weights)

    def _of_neighbours(self, values: HostArray, nodes: HostArray, quantile: float) -> HostArray:
        """Return a quantile, over each node's neighbours, of values in which NaN is unknown."""
        ordered = np.sort(np.append(values, np.nan)[self._around.members[nodes]], axis=1)
        known = np.count_nonzero(ordered == ordered, axis=1)
        rank = np.rint(quantile * np.maximum(known - 1, 0)).astype(np.int64)
        return np.asarray(ordered[np.arange(len(nodes)), rank])

    def _misfits(self) -> HostArray:
        """Return each node's residual as a share of the power round it; NaN if not judged."""
        agreement, predictor = self._agreement, self._predictor
        judged = agreement.is_tested & self._usable & (predictor.variance < _MOST_UNKNOWN)
        # A standing wave has nulls, where any residual would be large against the node's own power.
        near, logs = predictor.adjacency(), np.log(np.maximum(agreement.predicted, 1e-6))
        typical = np.exp(near @ (logs * judged) / np.maximum(near @ judged.astype(float), 1))
        power = np.maximum(np.minimum(agreement.predicted, typical), 0.3 * typical)
        hardness = (self._spectrum.noise + np.maximum(predictor.variance, 0)) / self._spectrum.noise
        hardness /= np.median(hardness[self._usable])
        return np.where(judged, agreement.missed / power / hardness, np.nan)

    def _find_suspects(self) -> HostArray:
        """Set aside the worst node of each neighbourhood, until the rest agree."""
        power = np.nansum(np.abs(self._values) ** 2 * self._spreading, axis=1, dtype=np.float64)
        power /= np.maximum((np.isfinite(self._values) * self._spreading > 0).sum(axis=1), 1)
        suspects = np.zeros(len(power), bool)
        loud = np.flatnonzero(self._usable & (power > _LOUD * np.median(power[self._usable])))
        around = self._of_neighbours(np.where(self._usable, power, np.nan), loud, 0.5)
        suspects[loud] = power[loud] > _LOUD * around
        for _ in range(_ROUNDS):
            self._compare(self._usable & ~suspects)
            agreement, misfits = self._agreement, np.where(suspects, np.nan, self._misfits())
            typical = np.nan_to_num(median_of_known(misfits))
            is_negative = agreement.gain < -4 * np.sqrt(agreement.unexplained / agreement.freedom)
            is_odd = (misfits > _LEAST_MISFIT) & (misfits > self._tolerance() * typical)
            odd = np.flatnonzero(is_odd | (is_negative & np.isfinite(misfits)))
            worst = odd[misfits[odd] >= self._of_neighbours(misfits, odd, 1)]
            if worst.size == 0:
                break
            suspects[worst] = True
        else:
            self._compare(self._usable & ~suspects)
        return suspects

    def _tolerance(self) -> HostArray:
        """Return how many times the usual residual each node's may be by chance."""
        freedom = np.arange(1, 202)
        ratios = np.maximum(2 * chdtri(freedom, _FALSE_ALARMS) / chdtri(freedom, 0.5), 12)
        return np.asarray(ratios[np.minimum(self._agreement.freedom, 200).astype(np.int64)])

    def _judge_odd_nodes(self) -> tuple[HostArray, HostArray]:
        """Return the gains of the nodes that stand out, 1 elsewhere; and which are noisy."""
        suspects, signs = self._find_suspects(), np.ones(len(self._values))
        if suspects.any():
            suspects, signs = self._try_reversing_groups(suspects)
        agreement, misfits, nodes = self._agreement, self._misfits(), np.flatnonzero(suspects)
        # Where the medium or the source makes a whole patch hard to predict, no node is to blame.
        usual = self._of_neighbours(np.where(suspects, np.nan, misfits), nodes, 0.75)
        gain, unexplained = agreement.gain[nodes], agreement.unexplained[nodes]
        stands_out = misfits[nodes] > np.maximum(self._tolerance()[nodes] * usual, _LEAST_MISFIT)
        # Stations with wide gaps round them are hard to predict, whatever the others show.
        doubt = _DOUBT * self._predictor.variance[nodes]
        stands_out &= unexplained + (gain - 1) ** 2 > doubt
        # What would be left after dividing by the gain, as a misfit and as a share of the power.
        noise = unexplained / np.maximum(gain * gain, 1e-30)
        left = misfits[nodes] * noise / np.maximum(unexplained + (gain - 1) ** 2, 1e-30)
        is_noisy = (
            stands_out
            & (np.minimum(noise, left) > _LEAST_NOISE)
            & (left > self._tolerance()[nodes] * usual)
        )
        # A single sample cannot tell a reversed node with an odd gain from a spike.
        is_noisy |= (
            stands_out & (agreement.freedom[nodes] < 3) & (gain < 0) & (abs(gain + 1) > 0.35)
        )
        error = np.sqrt(unexplained / agreement.freedom[nodes])
        is_reversed = (gain < -4 * error) & (stands_out | (agreement.freedom[nodes] >= 3))
        is_reversed &= np.isfinite(misfits[nodes])
        is_scaled = stands_out & (np.abs(np.abs(gain) - 1) > 3 * error)

        gains, noisy = np.ones(len(suspects)), np.zeros(len(suspects), bool)
        found = np.where(is_scaled, gain, np.where(is_reversed, -1, 1))
        gains[nodes], noisy[nodes] = np.where(is_noisy, 1, found), is_noisy
        self._values *= signs.astype(np.float32)[:, None]
        return gains * signs, noisy

    def _try_reversing_groups(self, suspects: HostArray) -> tuple[HostArray, HostArray]:
        """Return the suspects and the signs, with groups turned over if that leaves less amiss."""
        longest = (self._values * np.sqrt(self._weights)).reshape(self._shape)
        longest = longest[:, : -(-self._shape[1] // 2)].reshape(len(longest), -1)
        turned = minority_polarity(self._around, longest, self._usable)
        if not (turned & ~suspects).any():
            return suspects, np.ones(len(turned))
        before = self._predictor, self._agreement
        amiss = np.nansum(np.minimum(self._misfits(), 1))
        self._values[turned] *= -1
        fewer = self._find_suspects()
        if np.nansum(np.minimum(self._misfits(), 1)) < amiss:
            return fewer, np.where(turned, -1.0, 1.0)
        self._values[turned] *= -1
        self._predictor, self._agreement = before
        return suspects, np.ones(len(turned))

    def _balance(self, variance: float) -> HostArray:
        """Return log gains on (probe, node), or on (1, node) if no probe differs."""
        balance = GainBalance(self._nodes, self._usable)
        powers = np.abs(self._values) ** 2 * self._spreading
        own, wide = (
            part.reshape(self._shape).sum(axis=2, dtype=np.float64)
            for part in balance.levels(powers, self._trust)
        )

        def log_amplitude(own: HostArray, wide: HostArray) -> HostArray:
            return np.asarray(0.5 * np.log((own + 1e-30) / (wide + 1e-30)))

        common = balance.gains_within(log_amplitude(own.sum(axis=1), wide.sum(axis=1)), variance)
        self._values *= np.exp(-common).astype(np.float32)[:, None]
        by_probe = np.tile(common, (self._shape[1], 1))
        for probe in range(len(by_probe) if len(by_probe) > 1 else 0):
            if left := self._variance_at(probe):
                beyond = log_amplitude(own[:, probe], wide[:, probe]) - common
                by_probe[probe] += (more := balance.gains_within(beyond, left))
                self._values.reshape(self._shape)[:, probe] *= np.exp(-more)[:, None]
        return by_probe if (by_probe != common).any() else common[None]
