"""Smoothing values at scattered points, at a cost that does not depend on the width."""

import numpy as np
import scipy.sparse

from ifdg_gpu.backend.cpu import sparse
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.cpu.lanes import LANES
from ifdg_gpu.backend.loops.carrier import sparse_product
from ifdg_gpu.datasets.arrays import HostArray


class Smoother:
    """Spreads values onto cubic B-splines and reads them back: nearly a Gaussian of `sigma`."""

    def __init__(self, positions: HostArray, sigma: float) -> None:
        # Points run along the last axis until the end, which keeps NumPy's inner loops long.
        places = np.ascontiguousarray(positions.T)
        middle = (places.min(axis=1) + places.max(axis=1))[:, None] / 2
        cell = np.floor(scaled := (places - middle) / (sigma * 1.5**0.5))
        z = (scaled - cell).astype(np.float32)
        splines = (
            np.array([(1 - z) * (1 - z) * (1 - z), 4 - 3 * z * z * (2 - z), 0 * z, z * z * z]) / 6
        )
        splines[2] = 1 - splines.sum(axis=0)
        x, y = map(_first_knots, cell)
        width, steps = int(x.max()) + 4, np.arange(4)
        corners, pattern = y * width + x, (width * steps[:, None] + steps).ravel()
        if corners.max() > corners.size * len(pattern):
            columns = np.unique(corners[:, None] + pattern, return_inverse=True)[1]
        else:
            columns = corners.astype(np.int32)[:, None] + pattern.astype(np.int32)
        weights = (splines[:, None, 1] * splines[None, :, 0]).reshape(len(pattern), -1).T.ravel()
        rows = np.arange(0, weights.size + 1, len(pattern), dtype=np.int32)
        self.splines = scipy.sparse.csr_array(
            (weights, np.asarray(columns, np.int32).ravel(), rows)
        )
        """On (point, knot)."""

    def sum(self, values: HostArray) -> HostArray:
        """Return the weighted sum round each point, of values on (point, ...)."""
        single = np.complex64 if np.iscomplexobj(values) else np.float32
        parts = np.ascontiguousarray(values, single).reshape(len(values), -1).view(np.float32)
        matrix, sums = sparse_parts(self.splines), np.empty_like(parts)
        knots = np.zeros((self.splines.shape[1], -(-parts.shape[1] // LANES) * LANES), np.float32)
        sparse.add_transposed_product(parts, *matrix, knots)
        sparse.sparse_product(knots, *matrix, sums)
        return np.asarray(sums.view(single).reshape(values.shape))

    def mean(self, values: HostArray, weights: HostArray) -> HostArray:
        return self.sum(values * weights) / np.maximum(self.sum(weights), 1e-30)


def _first_knots(cells: HostArray) -> HostArray:
    """Long empty stretches are closed up, or one far station would need a huge lattice."""
    if np.ptp(cells) < len(cells) ** 0.5 * 4:
        return np.asarray(cells - cells.min(), np.int64)
    used, number = np.unique(cells, return_inverse=True)
    return np.asarray(np.cumsum(np.diff(used, prepend=used[0]).clip(max=4))[number], np.int64)


def sparse_parts(matrix: "scipy.sparse.sparray") -> tuple[HostArray, HostArray, HostArray]:
    """Return a matrix as the hot loops take it."""
    rows = matrix.tocsr()
    bounds, columns = (np.asarray(part, np.int32) for part in (rows.indptr, rows.indices))
    return bounds, columns, np.asarray(rows.data, np.float32)


def times(matrix: "scipy.sparse.csr_array", values: HostArray) -> HostArray:
    """Return the product with real columns in float32, several times sooner than SciPy would."""
    return np.asarray(
        sparse_product(CpuBackend(), values.astype("f4", copy=False), *sparse_parts(matrix))
    )
