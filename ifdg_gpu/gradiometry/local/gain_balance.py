"""Node gains, from the amplitude of each node against its surroundings."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.local.kriging import median_of_known
from ifdg_gpu.gradiometry.local.smoothing import Smoother

_WIDTHS_IN_SPACINGS = (1, 2, 4, 8, 16)
# The variance of the gains is only estimated, and too little correction does more harm.
_BENEFIT_OF_DOUBT = 1.5


class GainBalance:
    def __init__(self, nodes: Nodes, usable: HostArray) -> None:
        self._usable = usable.astype(np.float32)
        self._smoothers = [
            Smoother(nodes.positions, width * nodes.spacing) for width in _WIDTHS_IN_SPACINGS
        ]
        white = np.random.default_rng(0).standard_normal((len(usable), 1 + 20_000 // len(usable)))
        self._white_powers = [self._typical_power(octave) for octave in self._octaves(white)]

    def levels(self, powers: HostArray, weights: HostArray) -> tuple[HostArray, HostArray]:
        """Return weighted powers (node, sample) and those of the wide surroundings; NaN is none."""
        weights = weights * np.isfinite(powers)
        powers = np.nan_to_num(powers)
        wide = self._smoothers[-1].mean(powers, weights * self._usable[:, None])
        return weights * powers, weights * wide

    def gains_within(self, log_amplitudes: HostArray, variance: float) -> HostArray:
        """Return the part of the amplitudes that gains of this variance explain.

        Focusing and interference leave patterns too, and those belong to the wave. Gains are
        white, so each octave of scale is kept only up to the power that they have in it.
        """
        gains = np.zeros(len(log_amplitudes))
        for octave, white in zip(
            self._octaves(log_amplitudes[:, None]), self._white_powers, strict=True
        ):
            share = _BENEFIT_OF_DOUBT * variance * white / max(self._typical_power(octave), 1e-30)
            gains += min(share, 1) * octave[:, 0]
        return gains

    def _octaves(self, values: HostArray) -> list[HostArray]:
        means = [smoother.mean(values, self._usable[:, None]) for smoother in self._smoothers]
        return [finer - mean for finer, mean in zip([values, *means[:-1]], means, strict=True)]

    def _typical_power(self, octave: HostArray) -> float:
        return float(median_of_known(octave[self._usable > 0].ravel() ** 2))
