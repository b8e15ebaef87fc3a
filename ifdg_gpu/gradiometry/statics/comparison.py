"""Comparing each node with its neighbours, while faults are found and repaired."""

import numpy as np
from scipy.special import chdtri

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.neighbours.kriging import SpectrumChooser, Surroundings, median_of_known
from ifdg_gpu.gradiometry.statics.agreement import Agreement

_FALSE_ALARMS = 1e-6
# The share of a prediction that is unknown, past which a node has too few neighbours to be judged.
_MOST_UNKNOWN = 0.2


class NeighbourComparison:
    """Samples (node, probe x sample) as repaired so far, against their neighbours' prediction."""

    def __init__(
        self,
        nodes: Nodes,
        samples: HostArray,
        spreading: HostArray,
        trust: HostArray,
        usable: HostArray,
    ) -> None:
        self.nodes, self.usable, self.shape = nodes, usable, samples.shape
        self.values = values = samples.reshape(len(samples), -1)
        self.spreading = np.tile(spreading.astype(np.float32), samples.shape[1])
        # Most of a small array, and an even sprinkling of a large one whichever way it is listed.
        step = max(1, len(values) // 4000)
        some = np.union1d(few := np.arange(0, len(values), step), len(values) - 1 - few)
        level = median_of_known(np.abs(values[some]) * np.sqrt(self.spreading[some]))
        with np.errstate(over="ignore", invalid="ignore"):
            values *= (1 / np.maximum(np.nan_to_num(level), 1e-37)).astype(np.float32)
            np.clip(parts := values.view(np.float32), -1e12, 1e12, out=parts)
        self.around = Surroundings.of_nodes(nodes)
        self._chooser = SpectrumChooser(self.around, nodes.positions, usable)
        # Samples count by their quality, but none for so much that the others are wasted.
        quality = 1 / (np.nan_to_num(self.choose_spectrum(), nan=1) + 3e-3)
        self.trust = trust.astype(np.float32, order="C").reshape(len(values), -1)
        self.trust *= (quality / quality.max()).astype(np.float32)
        self.weights = self.spreading * self.trust

    def choose_spectrum(self) -> HostArray:
        """Return the share of each sample that the best prediction misses."""
        self.spectrum, shares = self._chooser.best(self.values)
        return shares

    def compare(self, trusted: HostArray) -> None:
        self.predictor = self.around.predictor(trusted, self.spectrum)
        self.agreement = Agreement.of(self.values, self.predictor(self.values), self.weights)

    def of_neighbours(self, values: HostArray, nodes: HostArray, quantile: float) -> HostArray:
        """Return a quantile, over each node's neighbours, of values in which NaN is unknown."""
        ordered = np.sort(np.append(values, np.nan)[self.around.members[nodes]], axis=1)
        known = np.count_nonzero(ordered == ordered, axis=1)
        rank = np.rint(quantile * np.maximum(known - 1, 0)).astype(np.int64)
        return np.asarray(ordered[np.arange(len(nodes)), rank])

    def misfits(self) -> HostArray:
        """Return each node's residual as a share of the power round it; NaN if not judged."""
        agreement, predictor = self.agreement, self.predictor
        judged = agreement.is_tested & self.usable & (predictor.variance < _MOST_UNKNOWN)
        # A standing wave has nulls, where any residual would be large against the node's own power.
        near, logs = predictor.adjacency(), np.log(np.maximum(agreement.predicted, 1e-6))
        typical = np.exp(near @ (logs * judged) / np.maximum(near @ judged.astype(float), 1))
        power = np.maximum(np.minimum(agreement.predicted, typical), 0.3 * typical)
        hardness = (self.spectrum.noise + np.maximum(predictor.variance, 0)) / self.spectrum.noise
        hardness /= np.median(hardness[self.usable])
        return np.where(judged, agreement.missed / power / hardness, np.nan)

    def amiss(self) -> float:
        """Return how much of the field its neighbours fail to predict, with none left out."""
        self.compare(self.usable)
        shares = self.agreement.missed / np.maximum(self.agreement.predicted, 1e-30)
        return float(np.minimum(shares, 1) @ (self.agreement.is_tested & self.usable))

    def tolerance(self) -> HostArray:
        """Return how many times the usual residual each node's may be by chance."""
        freedom = np.arange(1, 202)
        ratios = np.maximum(2 * chdtri(freedom, _FALSE_ALARMS) / chdtri(freedom, 0.5), 12)
        return np.asarray(ratios[np.minimum(self.agreement.freedom, 200).astype(np.int64)])
