"""The covariances of one narrow band of noise, summed over windows."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.stations import add_covariances
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import Neighbourhoods
from ifdg_gpu.interferometry.narrow_bands import BandSpectra

PARTS = 3
# A weak bin may hold only what leaks from its neighbours, so it is not raised without limit.
_WATER_LEVEL = 0.1
# Neighbouring bins and overlapping windows share their data.
_INDEPENDENT_SHARE = 0.5


def weighted_samples(band: BandSpectra, ratios: HostArray, in_time: bool) -> HostArray:
    """Return (window, bin, station) as each method weighs it.

    In time, the records pass a Hann band-pass. In frequency, every bin counts alike.
    """
    if in_time:
        gain = np.hanning(len(ratios) + 2)[1:-1, None]
    else:
        power = np.median(
            np.mean(np.abs(band.values) ** 2, axis=0)[:, band.known.any(axis=0)], axis=1
        )
        gain = 1 / np.sqrt(power + _WATER_LEVEL * power.mean() + 1e-30)[:, None]
    return np.asarray(band.values * gain.astype(np.float32))


def plane_count(members: int) -> int:
    """Return the planes of a band's sums: its samples, its fold, and the covariances."""
    return 2 + PARTS * members * (members + 1) // 2


class BandStack:
    """Each bin has its own wavenumber, so one covariance for the band would blur the wave.

    The misfit is smooth in the wavenumber, however. So each bin is shared out between three
    frequencies with the weights that interpolate a parabola, and three covariances do for all.
    """

    def __init__(
        self, backend: Backend, neighbourhoods: Neighbourhoods, ratios: HostArray, sums: Array
    ) -> None:
        """`sums` are on (plane, node), and may have planes to spare."""
        self._backend, self._neighbourhoods = backend, neighbourhoods
        self._members = backend.upload(neighbourhoods.members)
        (count, nodes) = neighbourhoods.members.shape
        self._knots = ratios.mean() + ratios.std() * np.array([-1.4, 0, 1.4])
        powers = [np.vander(each - ratios.mean(), PARTS) for each in (self._knots, ratios)]
        self._shares = np.linalg.solve(powers[0].T, powers[1].T).astype(np.float32)
        self._totals, self._sums = sums[:2], sums[2 : plane_count(count)].reshape(PARTS, -1, nodes)

    def add(self, samples: HostArray, known: HostArray, filled: HostArray) -> None:
        """Add samples (window, bin, station) at the `known` nodes whose members all have values."""
        backend = self._backend
        whole = known & (known | filled)[:, self._neighbourhoods.members].all(axis=1)
        flat = backend.upload(samples.reshape(-1, samples.shape[-1]))
        power = np.sum(np.abs(samples) ** 2, axis=(0, 2), dtype=np.float64)
        bins = power.sum() ** 2 / max(np.sum(power * power), 1e-300)
        totals = np.outer([max(_INDEPENDENT_SHARE * bins, 1), 1], whole.sum(axis=0))
        weights = (whole[:, None] * self._shares[:, None, :, None]).reshape(PARTS, len(flat), -1)
        # All is allocated before anything is added, so that a failure leaves the sums valid.
        totals, weights = backend.upload(totals.astype(np.float32)), backend.upload(weights)
        for part in range(PARTS):
            add_covariances(backend, self._sums[part], flat, self._members, weights[part])
        backend.xp.add(self._totals, totals, out=self._totals)

    def field_and_fold(self) -> tuple[LocalField, HostArray]:
        sums, (samples, fold) = map(self._backend.download, (self._sums, self._totals))
        field = LocalField(self._neighbourhoods, sums, self._knots, samples.astype(np.float64))
        return field, fold.astype(np.int32)
