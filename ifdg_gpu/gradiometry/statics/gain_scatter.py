"""Node gains, from the amplitude of each node against its surroundings."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother
from ifdg_gpu.gradiometry.statics.agreement import Agreement
from ifdg_gpu.gradiometry.statics.comparison import NeighbourComparison

_LEAST_SCATTER, _LEAST_SCATTER_AT_A_PROBE = 0.003, 0.006
_WIDTHS_IN_SPACINGS = (1, 2, 4, 8, 16)


def balance_gains(field: NeighbourComparison) -> HostArray | None:
    """Divide out scattered gains, and return their logarithms; None if they do not scatter.

    They are on (probe, node), or on (1, node) if no probe differs.
    """
    variance, probes = field.agreement.gain_variance(field.predictor, field.usable), field.shape[1]
    # Amplification may rise with frequency at one node as much as it falls at another.
    ends = {0, probes - 1} if probes > 1 else ()
    if variance <= _LEAST_SCATTER**2 and not any(_variance_at(field, probe) for probe in ends):
        return None
    balance = _Octaves(field.nodes, field.usable)
    parts = (own.reshape(field.shape) for own in (field.values, field.spreading, field.trust))
    samples = zip(*(own.transpose(1, 0, 2) for own in parts), strict=True)
    own, wide = np.transpose(
        [balance.levels(np.abs(v) ** 2 * s, t) for v, s, t in samples], (1, 2, 0)
    )

    levels = 0.5 * np.log((own + 1e-30) / (wide + 1e-30))
    # Long waves are focused least, so the lowest probes count most.
    weights = (wide > 0) / np.arange(1, probes + 1)
    mean = (levels * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
    common = balance.gains_within(mean, variance)
    field.values *= np.exp(-common).astype(np.float32)[:, None]
    by_probe = np.tile(common, (field.shape[1], 1))
    for probe in range(len(by_probe) if len(by_probe) > 1 else 0):
        if left := _variance_at(field, probe):
            beyond = levels[:, probe] - common
            by_probe[probe] += (more := balance.gains_within(beyond, left))
            field.values.reshape(field.shape)[:, probe] *= np.exp(-more)[:, None]
    return by_probe if (by_probe != common).any() else common[None]


def _variance_at(field: NeighbourComparison, probe: int) -> float:
    """Return the variance of the gains at one probe, or 0 if it is too small to matter."""
    values, weights = (a.reshape(field.shape)[:, probe] for a in (field.values, field.weights))
    agreement = Agreement.of(values, field.predictor(values.copy()), weights)
    variance = agreement.gain_variance(field.predictor, field.usable)
    return variance if variance > _LEAST_SCATTER_AT_A_PROBE**2 else 0.0


class _Octaves:
    """Splits patterns over the nodes by their scale."""

    def __init__(self, nodes: Nodes, usable: HostArray) -> None:
        self._usable = usable.astype(np.float32)
        self._smoothers = [
            Smoother(nodes.positions, width * nodes.spacing) for width in _WIDTHS_IN_SPACINGS
        ]
        white = np.random.default_rng(0).standard_normal((len(usable), 1 + 20_000 // len(usable)))
        self._white_powers = [self._power(octave) for octave in self._octaves(white)]

    def levels(self, powers: HostArray, weights: HostArray) -> tuple[HostArray, HostArray]:
        """Sum weighted powers (node, sample), and those of the wide surroundings; NaN is none."""
        weights = weights * np.isfinite(powers)
        powers = np.nan_to_num(powers)
        wide = self._smoothers[-1].mean(powers, weights * self._usable[:, None])
        return (weights * powers).sum(1, np.float64), (weights * wide).sum(1, np.float64)

    def gains_within(self, log_amplitudes: HostArray, variance: float) -> HostArray:
        """Return the part of the amplitudes that gains of this variance explain.

        Focusing and interference leave patterns too, and those belong to the wave. Gains are
        white, so each octave of scale is kept only up to the power that they have in it.
        """
        gains = np.zeros(len(log_amplitudes))
        octaves = self._octaves(log_amplitudes[:, None])
        for octave, white in zip(octaves, self._white_powers, strict=True):
            gains += min(variance * white / max(self._power(octave), 1e-30), 1) * octave[:, 0]
        return gains

    def _octaves(self, values: HostArray) -> list[HostArray]:
        # Smoothing again what a smoother leaves keeps wide patterns out of the fine octaves.
        usable = self._usable[:, None]
        means = [
            (m := s.mean(values, usable)) + s.mean(values - m, usable) for s in self._smoothers
        ]
        return [finer - mean for finer, mean in zip([values, *means[:-1]], means, strict=True)]

    def _power(self, octave: HostArray) -> float:
        """Return the mean square, to which a few odd nodes add little."""
        squares = octave[self._usable > 0].ravel() ** 2
        return float(np.minimum(squares, 30 * np.median(squares)).mean())
