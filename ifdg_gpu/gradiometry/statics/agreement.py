"""How well each node agrees with what its neighbours predict."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.neighbours.kriging import Predictor, median_of_known

_TINY = 1e-30
_NODES_AT_ONCE = 2048  # their temporaries stay in the cache


@dataclass(frozen=True)
class Agreement:
    """Weighted sums over samples, of the prediction p and the residual r = value - p."""

    predicted: HostArray
    """Of |p|²."""
    in_phase: HostArray
    """Of Re(conj(p) r)."""
    missed: HostArray
    """Of |r|²."""
    own: HostArray
    """Of |value|²."""
    samples: HostArray
    """The effective number of samples."""

    @classmethod
    def of(cls, values: HostArray, prediction: HostArray, weights: HostArray) -> "Agreement":
        """All are on (node, sample). Samples where either is NaN do not count."""
        sums = np.empty((5, len(values)))
        for low in range(0, len(values), _NODES_AT_ONCE):
            part = slice(low, low + _NODES_AT_ONCE)
            residual = values[part] - prediction[part]
            lost = np.isnan(residual)
            residual[lost] = 0
            predicted, weight = np.where(lost, 0, prediction[part]), weights[part] * ~lost
            own = np.where(lost, 0, values[part])
            pairs = (predicted, predicted), (predicted, residual), (residual, residual), (own, own)
            sums[:4, part] = [np.einsum("ns,ns->n", (a.conj() * b).real, weight) for a, b in pairs]
            squares = np.einsum("ns,ns->n", weight, weight)
            sums[4, part] = np.einsum("ns->n", weight) ** 2 / np.maximum(squares, _TINY)
        return cls(*sums)

    @property
    def is_tested(self) -> HostArray:
        return np.asarray(self.predicted > _TINY)

    @property
    def gain(self) -> HostArray:
        """The real factor on the prediction that fits best."""
        return np.asarray(1 + self.in_phase / np.maximum(self.predicted, _TINY))

    @property
    def unexplained(self) -> HostArray:
        """What that factor leaves, as a share of the predicted power."""
        # Both are exact. That of the smaller numbers loses less, as for a faint node, to rounding.
        gain, power = self.gain, np.maximum(self.predicted, _TINY)
        shares = self.own / power - gain**2, self.missed / power - (gain - 1) ** 2
        return np.asarray(np.maximum(np.where(gain < 0.5, *shares), 0))

    @property
    def freedom(self) -> HostArray:
        return np.asarray(np.maximum(2 * self.samples - 1, 1))

    def gain_variance(self, predictor: Predictor, usable: HostArray) -> float:
        """Return the variance of the gains from node to node, or 0 if noise could explain it."""
        tested = self.is_tested & usable
        if np.count_nonzero(tested) < 8:
            return 0.0
        # Against the neighbours' mean, which takes off what the medium does to the prediction.
        near, gain = predictor.adjacency(), np.where(tested, self.gain, 0)
        gap = (gain - (near @ gain) / np.maximum(near @ tested.astype(float), 1))[tested]
        scale, freedom = 1 + 0.5 * predictor.noise_gain[tested], self.freedom[tested]
        found = median_of_known(gap**2 / scale) / chdtri(1, 0.5)
        typical = freedom * (1 - 2 / (9 * freedom)) ** 3  # the median of chi-squared
        by_noise = median_of_known(self.unexplained[tested] / scale / typical)
        chance = 2 + 8 / np.sqrt(len(gap))
        return float(found - by_noise) if found > chance * by_noise else 0.0
