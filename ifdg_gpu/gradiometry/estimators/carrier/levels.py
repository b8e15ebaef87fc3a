"""The array at each level of smoothing: the sites that stand for its nodes, and their stencils."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes
from ifdg_gpu.execution.overlap import Memo
from ifdg_gpu.gradiometry.estimators.carrier.stencils import MEMBERS, quick_tree, weights_at
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother, times

# In spacings. A narrower Gaussian would hardly reach a neighbour.
_NARROWEST = 0.4
_REACH_IN_SIGMAS = 2.8
# By the number of nodes. Sites further apart blur a little more, but a large array takes a quarter
# of the time. Up to 1.7, all nodes still count alike.
_SITES_APART_IN_SIGMAS = (10_000, 20_000), (1.2, 1.7)
_SMOOTHERS_KEPT, _NODES_SAMPLED = 10, 8000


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
    """As in `Sites`."""
    is_sound: HostArray

    @cached_property
    def pooling(self) -> "scipy.sparse.csr_array":
        """The matrix that sums over each site's members."""
        bounds = MEMBERS * np.arange(len(self.sites) + 1, dtype=np.int32)
        counts = self.members != self.members[:, :1]
        counts[:, 0] = True
        entries = counts.ravel().astype(np.float32), self.members.ravel(), bounds
        return scipy.sparse.csr_array(entries, (len(self.sites),) * 2)

    @cached_property
    def noise_gains(self) -> HostArray:
        """At each site, the power of the gradient and of the Laplacian of unit white noise."""
        weights = self.stencils[:, 1:].astype(float)
        east, north, curvature = ((weights**2).sum(axis=1) + weights.sum(axis=1) ** 2).T
        return np.column_stack([east + north, curvature])

    @cached_property
    def smoother(self) -> Callable[[float], Smoother]:
        """That over the sites, for a width in octaves."""
        sites, finest = self.sites, self.width(0)  # a cycle through self would outlive its pass
        return lru_cache(_SMOOTHERS_KEPT)(lambda octave: Smoother(sites, finest * 2**octave))

    def width(self, octave: int) -> float:
        return float(0.8 * self.pitch * 2**octave)

    def pooled(self, values: HostArray, weights: HostArray) -> HostArray:
        """Return the weighted mean over each site's members. Both are on (site, map)."""
        total = times(self.pooling, weights).clip(1e-30)
        return np.asarray(times(self.pooling, values * weights) / total)

    @cached_property
    def _interpolation(self) -> "scipy.sparse.csr_array":
        """On (node, site): a narrower Gaussian than the smoothing, with rows that add up to 1."""
        sharp = self.smoothing.power(3).T.tocsr()
        sharp = scipy.sparse.csr_array(sharp / np.maximum(sharp.sum(axis=1), 1e-30)[:, None])
        sharp.data[sharp.data < 0.01] = 0
        sharp.eliminate_zeros()
        return sharp

    def to_nodes(self, known: HostArray) -> Callable[[HostArray], HostArray]:
        """Return what interpolates (site, map). A node is NaN unless most round it are `known`."""
        total = times(self._interpolation, known)
        total[total <= 0.3] = np.nan
        return lambda values: times(self._interpolation, np.where(known, values, 0)) / total


class Levels:
    """Level 0 is the nodes themselves. Each further one is wider by the square root of 2."""

    def __init__(self, positions: HostArray, usable: HostArray, array: Nodes) -> None:
        """`positions` are those of the whole `array`, or of a part of it."""
        # About the middle, so that cells do not depend on the order or the direction of the axes.
        self.origin = (positions.min(axis=0) + positions.max(axis=0)) / 2
        self.positions, self.usable, self.spacing = positions - self.origin, usable, array.spacing
        self._apart = float(np.interp(array.node_count, *_SITES_APART_IN_SIGMAS))
        self._array, self._memo = array, Memo()

    def sigma(self, number: int) -> float:
        return float(_NARROWEST * self.spacing * 2 ** ((number - 1) / 2)) if number else 0.0

    def __getitem__(self, number: int) -> Level:
        level: Level = self._memo(number, lambda: self._make(number))
        return level

    @cached_property
    def _places(self) -> tuple[HostArray, float]:
        """The distinct places of usable nodes, and the usual distance to the nearest."""
        points = self.positions[self.usable]
        if isinstance(self._array, Grid) and len(points) > _NODES_SAMPLED:
            return points, min(self._array.x.spacing, self._array.y.spacing)
        distinct = np.unique(points @ [1, 1j]).view(float).reshape(-1, 2)
        some = distinct[:: 1 + len(distinct) // _NODES_SAMPLED]
        return distinct, float(np.median(quick_tree(distinct).query(some, [2])[0]))

    def centres(self, number: int) -> tuple[HostArray, float]:
        """Return the places that a level's sites average round, and how far apart they are (m)."""
        centres, pitch = self._places
        # A whole number of nodes to a cell keeps the sites of a grid regular.
        if (count := int(self._apart * self.sigma(number) / pitch + 0.4)) > 1:
            pitch *= count
            x, y = (np.sign(centres) * np.floor(np.abs(centres) / pitch + 0.497)).T
            cell = np.unique(x + y * (np.ptp(x) + 1), return_inverse=True)[1]
            centres = np.column_stack([np.bincount(cell, c) / np.bincount(cell) for c in centres.T])
        return centres if number else self.positions[self.usable], pitch

    def _make(self, number: int) -> Level:
        nodes, sigma, (centres, pitch) = (
            np.flatnonzero(self.usable),
            self.sigma(number),
            self.centres(number),
        )
        if sigma:
            reach = _REACH_IN_SIGMAS * sigma
            near = quick_tree(centres).sparse_distance_matrix(
                self._memo("tree", lambda: quick_tree(self.positions[nodes])),
                reach,
                output_type="ndarray",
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
        members[:, 0] = np.arange(len(sites))
        members, stencils = members.astype(np.int32), np.ascontiguousarray(stencils[..., 1:])
        pitch = max(pitch, self.spacing)
        return Level(sigma, pitch, smoothing.astype(np.float32), sites, members, stencils, is_sound)
