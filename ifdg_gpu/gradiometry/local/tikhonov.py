"""Least squares for maps, with a penalty on their Laplacian."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ifdg_gpu.datasets.arrays import HostArray

_STRENGTHS = np.geomspace(1e-4, 10, 11)
# Only to tie down the stations that have no equation of their own.
_DAMPING = 1e-9
_MOST_ITERATIONS = 2000


class SmoothedMaps:
    """Minimises the sum over nodes of m·A m - 2 m·b, plus strength x |Laplacian of m|²."""

    def __init__(self, laplacian: "scipy.sparse.csr_array", nodes: HostArray) -> None:
        """Row i of `laplacian` (node, station) belongs to the station `nodes[i]`."""
        self._laplacian, self._nodes = laplacian, nodes
        self._transposed = laplacian.T.tocsr()
        self._diagonal = laplacian.power(2).sum(axis=0)[:, None, None]

    def solve(self, matrices: HostArray, right: HostArray, strength: float) -> HostArray:
        """Return (station, parameter) from A (node, p, p) and b (node, p)."""
        stations, size = self._laplacian.shape[1], right.shape[1]
        blocks, pull = np.zeros((stations, size, size)), np.zeros((stations, size))
        blocks[self._nodes], pull[self._nodes] = matrices, right
        blocks += _DAMPING * np.eye(size)
        if strength == 0:
            return np.asarray(np.linalg.solve(blocks, pull[..., None])[..., 0])
        shape, inverses = (
            pull.shape,
            np.linalg.inv(blocks + strength * self._diagonal * np.eye(size)),
        )

        def apply(model: HostArray) -> HostArray:
            model = model.reshape(shape)
            roughness = self._transposed @ (self._laplacian @ model)
            return np.asarray(np.einsum("nij,nj->ni", blocks, model) + strength * roughness).ravel()

        def precondition(residual: HostArray) -> HostArray:
            return np.asarray(np.einsum("nij,nj->ni", inverses, residual.reshape(shape))).ravel()

        # Wide stencils make a factorisation nearly dense, but also bound the condition number.
        system, guess = (
            LinearOperator((pull.size,) * 2, f, dtype=float) for f in (apply, precondition)
        )
        model = cg(system, pull.ravel(), rtol=1e-5, maxiter=_MOST_ITERATIONS, M=guess)[0]
        return np.asarray(model.reshape(shape))

    def corner(self, weights: HostArray, right: HostArray, noise: float) -> float:
        """Return the strength at the corner of the L-curve of a single parameter.

        That is where the product of misfit and roughness first stops falling. The misfit counts
        from `noise`, which is what the true map would have above the unsmoothed one.
        """
        best, least = 0.0, np.inf
        for strength in _STRENGTHS.tolist():
            model = self.solve(weights[:, None, None], right[:, None], strength)[:, 0]
            misfit = noise + weights @ (model[self._nodes] - right / weights) ** 2
            if (product := misfit * np.sum((self._laplacian @ model) ** 2)) >= least:
                break
            best, least = strength, product
        return best
