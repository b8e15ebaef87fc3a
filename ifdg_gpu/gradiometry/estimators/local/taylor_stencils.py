"""Second derivatives from a Taylor series over each station's neighbours, and their calibration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField, unpacked
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import Neighbourhoods

_AZIMUTHS = np.radians(np.arange(0, 360, 10))
_NODES_AT_ONCE = 1024


class NormalEquations(NamedTuple):
    """Sums over samples for (M11, M12, M22) in M11 Uxx + 2 M12 Uxy + M22 Uyy = -U, by node."""

    matrix: HostArray
    right: HostArray
    total: HostArray
    """Of the squared right-hand side."""

    def tensors(self) -> HostArray:
        """Return each node's own solution, as (node, 2, 2)."""
        return as_tensors(np.linalg.solve(self.matrix, self.right[..., None])[..., 0])


def as_tensors(rows: HostArray) -> HostArray:
    return np.asarray(rows[:, [[0, 1], [1, 2]]])


def tensor_power(tensors: HostArray, power: float) -> HostArray:
    values, vectors = np.linalg.eigh(tensors)
    return np.asarray(vectors * np.maximum(values, 1e-6)[:, None] ** power @ vectors.mT)


@dataclass(frozen=True)
class TaylorStencils:
    """Lengths are in radians of a reference wave, whose M is therefore the identity."""

    places: HostArray
    """On (node, member, 2)."""
    weights: HostArray
    """On (node, member, 2, 2): the matrix of second derivatives, as a sum over members."""

    @classmethod
    def of(cls, neighbourhoods: Neighbourhoods, wavenumber: float) -> "TaylorStencils":
        east, north, counts = neighbourhoods.places.astype(np.float64).transpose(0, 2, 1)
        x, y = wavenumber * east, wavenumber * north
        # The series is better for near neighbours, so they count for more.
        trust = counts / np.maximum(np.hypot(x, y), 1e-9)
        trust[:, 0] = 0
        series = np.stack([x * x / 2, x * y, y * y / 2, x, y], axis=-1) * trust[..., None]
        weights = np.linalg.pinv(series)[:, :3] * trust[:, None]
        weights[..., 0] = -weights.sum(axis=2)
        return cls(np.stack([x, y], axis=-1), weights.mT[..., [[0, 1], [1, 2]]])

    @property
    def _rows(self) -> HostArray:
        return np.asarray(self.weights[..., [0, 0, 1], [0, 1, 1]] * [1, 2, 1])

    def equations(self, field: LocalField) -> NormalEquations:
        """Each part of the field has its own frequency, given by its stretch."""
        rows, parts = self._rows, []
        for low in range(0, len(rows), _NODES_AT_ONCE):
            own = slice(low, low + _NODES_AT_ONCE)
            plain, second, fourth = (
                unpacked(np.tensordot(field.stretches**power, field.covariances[..., own], 1))
                for power in (0, 2, 4)
            )
            right = -np.einsum("nmi,nm->ni", rows[own], second[:, 0])
            parts.append((rows[own].mT @ plain @ rows[own], right, fourth[:, 0, 0]))
        return NormalEquations(*map(np.concatenate, zip(*parts, strict=True)))

    def apparent(self, tensors: HostArray) -> HostArray:
        """Return what the stencils make of plane waves from all sides in these media."""
        directions = np.stack([np.sin(_AZIMUTHS), np.cos(_AZIMUTHS)])
        speeds = np.sqrt(np.einsum("ia,nij,ja->na", directions, tensors, directions))
        derivatives = self._rows.mT @ np.exp(1j * (self.places @ directions) / speeds[:, None])
        matrix, right = (derivatives.conj() @ derivatives.mT).real, -derivatives.real.sum(axis=2)
        return NormalEquations(matrix, right, right[:, 0]).tensors()

    def calibrated(self) -> "TaylorStencils":
        """Return stencils that give the reference wave its own speed, and no anisotropy."""
        identity = np.broadcast_to(np.eye(2), (len(self.places), 2, 2))
        jacobian = tensor_power(self.apparent(identity), 0.5)[:, None]
        return TaylorStencils(self.places, jacobian @ self.weights @ jacobian)

    def laplacian(self, members: HostArray) -> "scipy.sparse.csr_array":
        """Return the matrix (node, node), for `members` (member, node) as station numbers.

        A map has no value at a member with no stencil, so the nearest that has one stands in.
        """
        count, node_of = members.shape[1], np.full(members.max() + 1, -1)
        node_of[members[0]] = np.arange(count)
        columns, places = node_of[members.T], self.places @ [1, 1j]
        rows, lacking = np.nonzero(columns < 0)
        distances = np.abs(places[rows] - places[rows, lacking, None])
        nearest = np.where(columns[rows] < 0, np.inf, distances).argmin(axis=1)
        columns[rows, lacking] = columns[rows, nearest]
        weights = np.trace(self.weights, axis1=2, axis2=3)
        entries = weights.ravel(), (np.repeat(np.arange(count), len(members)), columns.ravel())
        return scipy.sparse.csr_array(entries, (count, count))
