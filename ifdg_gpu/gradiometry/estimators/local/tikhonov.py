"""Least squares for maps, with a penalty on their Laplacian."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from ifdg_gpu.datasets.arrays import HostArray

_STRENGTHS = np.geomspace(1e-3, 100, 11)
# Only to tie down a parameter that no wave constrains.
_DAMPING = 1e-9
_MOST_ITERATIONS = 2000


class SmoothedMaps:
    """Minimises the sum over nodes of m·A m - 2 m·b, plus strength x |Laplacian of m|²."""

    def __init__(self, laplacian: "scipy.sparse.csr_array") -> None:
        self._laplacian, self._transposed = laplacian, laplacian.T.tocsr()
        self._diagonal = laplacian.power(2).sum(axis=0)[:, None, None]

    def solve(self, matrices: HostArray, right: HostArray, strength: float) -> HostArray:
        """Return m (node, p) from A (node, p, p) and b (node, p)."""
        unit = np.eye(right.shape[1])
        blocks = matrices + _DAMPING * unit
        inverses = np.linalg.inv(blocks + strength * self._diagonal * unit)

        def apply(model: HostArray) -> HostArray:
            model = model.reshape(right.shape)
            roughness = self._transposed @ (self._laplacian @ model)
            return np.asarray(np.einsum("nij,nj->ni", blocks, model) + strength * roughness).ravel()

        def precondition(residual: HostArray) -> HostArray:
            return np.asarray(inverses @ residual.reshape(*right.shape, 1)).ravel()

        # Wide stencils make a factorisation nearly dense, but also bound the condition number.
        system = LinearOperator((right.size,) * 2, apply, dtype=float)
        guess = LinearOperator((right.size,) * 2, precondition, dtype=float)
        model = cg(system, right.ravel(), rtol=1e-5, maxiter=_MOST_ITERATIONS, M=guess)[0]
        return np.asarray(model.reshape(right.shape))

    def corner(self, weights: HostArray, right: HostArray, noise: HostArray) -> float:
        """Return the strength at the corner of the L-curve of a single parameter.

        That is where the product of misfit and roughness first stops falling. The misfit counts
        from each node's `noise`, which is what the true map would have above the unsmoothed one.
        A curve with no corner is left once the typical node has moved by more than its noise.
        """
        best, least = 0.0, np.inf
        for strength in _STRENGTHS.tolist():
            model = self.solve(weights[:, None, None], right[:, None], strength)[:, 0]
            moved = weights * (model - right / weights) ** 2
            product = np.sum(noise + moved) * np.sum((self._laplacian @ model) ** 2)
            if product >= least or np.median(moved) > np.median(noise):
                break
            best, least = strength, product
        return best
