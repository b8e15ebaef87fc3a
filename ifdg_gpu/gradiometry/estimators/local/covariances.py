"""The sums through which the data reach a local estimate."""

import math
from dataclasses import dataclass

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.stations import add_covariances
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import Neighbourhoods

TALLIES = WEIGHT, WEIGHT_SQUARED, FOLD = -3, -2, -1
"""The rows that follow the packed covariance in an array of sums."""


def row_count(members: int) -> int:
    return members * (members + 1) // 2 + len(TALLIES)


def add_samples(
    backend: Backend, sums: Array, samples: Array, members: Array, weights: Array
) -> None:
    """Add samples (sample, station), with `weights` (sample, node), to `sums` (row, node)."""
    xp = backend.xp
    # A sample tells as much as the power that it brings, so that is what the tallies count.
    power = (xp.abs(samples) ** 2)[:, members].sum(axis=1) * weights
    parts = power, power * power, (power > 0).astype(np.float32)
    tallies = xp.stack([part.sum(axis=0) for part in parts])
    add_covariances(backend, sums[:WEIGHT], samples, members, weights)
    xp.add(sums[WEIGHT:], tallies, out=sums[WEIGHT:])


@dataclass(frozen=True)
class LocalField:
    """What is known of the field round each node, in a narrow band or at one frequency."""

    neighbourhoods: Neighbourhoods
    covariances: HostArray
    """On (part, packed row, node). A band is the sum of parts at a few frequencies."""
    stretches: HostArray
    """The wavenumber of each part, relative to that of the band's centre."""
    samples: HostArray
    """The number of independent complex samples at each node."""

    @classmethod
    def of_sums(cls, neighbourhoods: Neighbourhoods, sums: HostArray) -> "LocalField":
        total, squares = sums[WEIGHT].astype(np.float64), sums[WEIGHT_SQUARED]
        samples = np.minimum(total**2 / np.maximum(squares, 1e-37), sums[FOLD])
        return cls(neighbourhoods, sums[None, :WEIGHT], np.ones(1), samples)

    def take(self, nodes: HostArray | slice) -> "LocalField":
        parts = self.covariances[..., nodes], self.stretches, self.samples[nodes]
        return LocalField(self.neighbourhoods.take(nodes), *parts)

    def powers(self) -> HostArray:
        """Return the power of each member that counts, on (part, member, node)."""
        number = np.arange(len(self.neighbourhoods.members))
        diagonal = self.covariances[:, number * (number + 3) // 2]
        return np.asarray(diagonal * self.neighbourhoods.places[2])

    def scaled(self, factors: HostArray) -> "LocalField":
        """Return the field with each member multiplied by its factor, on (member, node)."""
        rows, columns = np.tril_indices(len(factors))
        factors = factors.astype(np.float32)
        covariances = self.covariances * factors[rows] * factors[columns]
        return LocalField(self.neighbourhoods, covariances, self.stretches, self.samples)


def unpacked(covariance: HostArray) -> HostArray:
    """Return matrices (node, member, member) from packed rows (row, node)."""
    i, j = np.indices((math.isqrt(2 * len(covariance)),) * 2)
    high, low = np.maximum(i, j), np.minimum(i, j)
    return np.asarray(covariance.T[:, high * (high + 1) // 2 + low], np.float64)
