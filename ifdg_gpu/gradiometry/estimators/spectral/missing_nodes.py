"""Keeping nodes with no data from spoiling their neighbours' derivatives."""

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Grid

# The power of the Laplacian that is set to zero at a filled node. The error of the fill goes as
# (k x spacing) to twice this: about 1e-5 of the field at eight points a wavelength.
_SMOOTHNESS = 6
_DENSEST_FILL = 0.35
_LARGEST_FILL = 0.2


class MissingNodes:
    """Fills scattered nodes and thin lines smoothly, and treats larger gaps like edges."""

    def __init__(self, backend: Backend, grid: Grid, missing: HostArray) -> None:
        self._backend = backend
        crowded = scipy.ndimage.uniform_filter(missing.astype(np.float32), 7) > _DENSEST_FILL
        gaps = scipy.ndimage.binary_opening(missing, np.ones((3, 3), bool)) | (missing & crowded)
        if (missing & ~gaps).mean() > _LARGEST_FILL:
            gaps = missing
        self.clearance = np.full(grid.shape, np.inf)
        """Each node's distance from a gap, in grid spacings; negative at a missing node."""
        if gaps.any():
            steps = grid.y.spacing / grid.spacing, grid.x.spacing / grid.spacing
            self.clearance = scipy.ndimage.distance_transform_edt(~gaps, sampling=steps) - 0.5
        self.clearance[missing] = -1
        self._missing = backend.upload(np.flatnonzero(missing))

        filled = np.flatnonzero(missing & ~gaps)
        self._filled = backend.upload(filled)
        if filled.size:
            laplacian = _five_point_laplacian(grid)
            equations = laplacian[filled]
            for _ in range(_SMOOTHNESS - 1):
                equations = equations @ laplacian
            neighbours = np.unique(equations.indices)
            self._neighbours = backend.upload(neighbours.astype(np.int64))
            self._from_neighbours = equations[:, neighbours]
            self._solver = scipy.sparse.linalg.splu(equations[:, filled].tocsc())

    def repair(self, maps: Array) -> None:
        """Overwrite the missing nodes of `maps` (map, node)."""
        maps[:, self._missing] = 0
        if self._filled.size:
            known = np.ascontiguousarray(self._backend.download(maps[:, self._neighbours]).T)
            parts = self._solver.solve(-(self._from_neighbours @ known.view(np.float32)))
            values = np.ascontiguousarray(parts, np.float32).view(np.complex64)
            maps[:, self._filled] = self._backend.upload(values.T)


def _five_point_laplacian(grid: Grid) -> "scipy.sparse.csr_array":
    parts = []
    for axis in (grid.x, grid.y):
        shape = (axis.size - 1, axis.size)
        difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape)
        parts.append(difference.T @ difference * (grid.spacing / axis.spacing) ** 2)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(*parts))
