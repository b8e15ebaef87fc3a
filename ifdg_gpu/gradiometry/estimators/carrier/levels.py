"""The array at each level of smoothing: the sites that stand for its nodes, and their stencils."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse
import scipy.spatial

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.estimators.carrier.stencils import MEMBERS, weights_at
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother

# In spacings. A narrower Gaussian would hardly reach a neighbour.
_NARROWEST = 0.4
_REACH_IN_SIGMAS = 2.8
# By the number of nodes. Sites further apart blur a little more, but a large array takes a quarter
# of the time. Up to 1.7, all nodes still count alike.
_SITES_APART_IN_SIGMAS = (10_000, 20_000), (1.2, 1.7)


@dataclass(frozen=True)
class Level:
    sigma: float
    """Of the Gaussian (m); 0 for none."""
    pitch: float
    """The distance between sites (m)."""
    smoothing: "scipy.sparse.csr_array"
    """On (site, node)."""
    sites: HostArray
    """Rows of (x, y): the centroids of what each averages, so edges and gaps bring no bias."""
    members: HostArray
    stencils: HostArray
    """As `carrier_ratios` takes them."""
    is_sound: HostArray

    @cached_property
    def pooling(self) -> "scipy.sparse.csr_array":
        """The matrix that sums over each site's members."""
        bounds = MEMBERS * np.arange(len(self.sites) + 1, dtype=np.int32)
        counts = self.members != self.members[0]
        counts[0] = True
        entries = counts.T.ravel().astype(np.float32), self.members.T.ravel(), bounds
        return scipy.sparse.csr_array(entries, (len(self.sites),) * 2)

    @cached_property
    def noise_gains(self) -> tuple[HostArray, HostArray]:
        """At each site, the power of the gradient and of the Laplacian of unit white noise."""
        weights = self.stencils[:, 1:].astype(float)
        east, north, curvature = (weights**2).sum(axis=1) + weights.sum(axis=1) ** 2
        return east + north, curvature

    @cached_property
    def smoother(self) -> Callable[[int], Smoother]:
        """That over the sites, for each octave of width."""
        sites, finest = self.sites, self.width(0)  # a cycle through self would outlive its pass
        return cache(lambda octave: Smoother(sites, finest * 2**octave))

    def width(self, octave: int) -> float:
        return float(0.8 * self.pitch * 2**octave)

    def pooled(self, values: HostArray, known: HostArray) -> HostArray:
        """Return the mean over those of each site's members that are known."""
        sums = self.pooling @ np.column_stack([values * known, known]).astype(np.float32)
        return np.asarray(sums[:, 0] / np.maximum(sums[:, 1], 1e-30))

    @cached_property
    def _interpolation(self) -> "scipy.sparse.csr_array":
        """On (node, site): a narrower Gaussian than the smoothing, with rows that add up to 1."""
        sharp = self.smoothing.power(3).T.tocsr()
        sharp = scipy.sparse.csr_array(sharp / np.maximum(sharp.sum(axis=1), 1e-30)[:, None])
        sharp.data[sharp.data < 0.01] = 0
        sharp.eliminate_zeros()
        return sharp

    def to_nodes(self, values: HostArray, known: HostArray) -> HostArray:
        """Interpolate values on (site, column). A node is NaN unless most round it are `known`."""
        columns = np.column_stack([known, np.where(known[:, None], values, 0)]).astype(np.float32)
        total, *sums = (self._interpolation @ columns).T
        return np.asarray(np.array(sums).T / np.where(total > 0.3, total, np.nan)[:, None])


class Levels:
    """Level 0 is the nodes themselves. Each further one is wider by the square root of 2."""

    def __init__(self, positions: HostArray, usable: HostArray, array: Nodes) -> None:
        """`positions` are those of the whole `array`, or of a part of it."""
        # About the middle, so that cells do not depend on the order or the direction of the axes.
        self.origin = (positions.min(axis=0) + positions.max(axis=0)) / 2
        self.positions, self.usable, self.spacing = positions - self.origin, usable, array.spacing
        self._apart = float(np.interp(array.node_count, *_SITES_APART_IN_SIGMAS))
        self._made, self._lock = dict[int, Level](), threading.Lock()

    def sigma(self, number: int) -> float:
        return float(_NARROWEST * self.spacing * 2 ** ((number - 1) / 2)) if number else 0.0

    def __getitem__(self, number: int) -> Level:
        with self._lock:
            if number not in self._made:
                self._made[number] = self._make(self.sigma(number))
            return self._made[number]

    @cached_property
    def _places(self) -> "tuple[scipy.spatial.KDTree, HostArray, float]":
        """The usable nodes, their distinct places, and the usual distance to the nearest."""
        points = self.positions[self.usable]
        distinct = np.unique(points @ [1, 1j]).view(float).reshape(-1, 2)
        some = distinct[:: 1 + len(distinct) // 8000]
        nearest = np.median(scipy.spatial.KDTree(distinct).query(some, [2])[0])
        return scipy.spatial.KDTree(points), distinct, float(nearest)

    def _make(self, sigma: float) -> Level:
        nodes, (tree, centres, pitch) = np.flatnonzero(self.usable), self._places
        # A whole number of nodes to a cell keeps the sites of a grid regular.
        if (count := int(self._apart * sigma / pitch + 0.4)) > 1:
            pitch *= count
            cells = np.sign(centres) * np.floor(np.abs(centres) / pitch + 0.497)
            cell = np.unique(cells @ [1, 1j], return_inverse=True)[1]
            centres = np.column_stack([np.bincount(cell, c) / np.bincount(cell) for c in centres.T])
        if sigma:
            reach = _REACH_IN_SIGMAS * sigma
            near = scipy.spatial.KDTree(centres).sparse_distance_matrix(
                tree, reach, output_type="ndarray"
            )
            rows, columns = near["i"], nodes[near["j"]]
            weights = np.exp(-0.5 * (near["v"] / sigma) ** 2) - np.exp(-0.5 * _REACH_IN_SIGMAS**2)
            weights /= np.bincount(rows, weights)[rows]
        else:
            rows, columns, weights = np.arange(len(nodes)), nodes, np.ones(len(nodes))
        places = rows.astype(np.int32), columns.astype(np.int32)
        smoothing = scipy.sparse.csr_array((weights, places), (rows.max() + 1, len(self.usable)))
        sites = smoothing @ self.positions
        members, stencils, is_sound = weights_at(sites, sites)
        # Of two sensors at one place, either may have come first.
        members = np.vstack([np.arange(len(sites)), members.T[1:]]).astype(np.int32, order="C")
        stencils = np.ascontiguousarray(stencils[..., 1:].T)
        pitch = max(pitch, self.spacing)
        return Level(sigma, pitch, smoothing.astype(np.float32), sites, members, stencils, is_sound)
