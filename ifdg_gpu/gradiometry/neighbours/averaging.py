"""Smoothing values at scattered points, at a cost that does not depend on the width."""

import numpy as np
import scipy.sparse

from ifdg_gpu.datasets.arrays import HostArray


class Smoother:
    """Spreads values onto cubic B-splines and reads them back: nearly a Gaussian of `sigma`."""

    def __init__(self, positions: HostArray, sigma: float) -> None:
        middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
        cell, z = np.divmod((positions - middle) / (sigma * 1.5**0.5), 1)
        z = z.astype(np.float32)
        splines = np.stack([(1 - z) ** 3, 4 - 3 * z * z * (2 - z), 0 * z, z**3], axis=-1) / 6
        splines[..., 2] = 1 - splines.sum(axis=-1)
        # Long empty stretches are closed up, or one far station would need a huge lattice.
        knots = []
        for cells in cell.T:
            used, number = np.unique(cells, return_inverse=True)
            starts = np.cumsum(np.minimum(np.diff(used, prepend=used[0]), 4)).astype(np.int64)
            knots.append(starts[number, None] + np.arange(4))
        columns = knots[1][:, :, None] * (int(knots[0].max()) + 1) + knots[0][:, None]
        if columns.max() > columns.size:
            columns = np.unique(columns, return_inverse=True)[1]
        weights = splines[:, 1, :, None] * splines[:, 0, None]
        rows = np.arange(0, weights.size + 1, 16, dtype=np.int32)
        entries = weights.ravel(), columns.ravel().astype(np.int32), rows
        self.splines = scipy.sparse.csr_array(entries)
        """On (point, knot)."""

    def sum(self, values: HostArray) -> HostArray:
        """Return the weighted sum round each point, of values on (point, ...)."""
        # SciPy would convert the whole matrix to the type of the values, each time.
        single = np.complex64 if np.iscomplexobj(values) else np.float32
        parts = np.ascontiguousarray(values, single).reshape(len(values), -1).view(np.float32)
        sums = self.splines @ (self.splines.T @ parts)
        return np.asarray(sums.view(single).reshape(values.shape))

    def mean(self, values: HostArray, weights: HostArray) -> HostArray:
        return self.sum(values * weights) / np.maximum(self.sum(weights), 1e-30)
