"""Choosing the stations round each node that its velocity is estimated from."""

from dataclasses import dataclass

import numpy as np
import scipy.spatial

from ifdg_gpu.datasets.arrays import HostArray

FIT_SIZE = 32
RADIUS_IN_WAVELENGTHS = 0.57
"""As in de Ridder and Curtis (2017): 400 m at a wavelength of 700 m."""
_WIDEST_IN_WAVELENGTHS = 2.0
_GROWTH = 1.3
_CELLS_A_RADIUS = 8
_CANDIDATES = 200
_NODES_AT_ONCE = 2048
# The root-mean-square distance from the nearest conic: about 0.4 in a disc, 0 on two cables.
_LEAST_CONIC_SPREAD = 0.05
# A node in the corner of an array is 1.6 spreads from the middle of its neighbours.
_FURTHEST_OFF_CENTRE = 2.2


@dataclass(frozen=True)
class Neighbourhoods:
    members: HostArray
    """Station numbers on (member, node). The node's own comes first, and fills spare places."""
    places: HostArray
    """On (3, member, node): east and north of the node (m), and 1, or 0 in a spare place."""

    @property
    def counts(self) -> HostArray:
        return np.asarray(self.places[2].sum(axis=0))

    def take(self, nodes: HostArray | slice) -> "Neighbourhoods":
        return Neighbourhoods(self.members[:, nodes], self.places[:, :, nodes])

    def centred(self) -> tuple[HostArray, HostArray, HostArray]:
        """Return places about their mean, that mean, and their root-mean-square distance (m)."""
        places, counts = self.places.astype(np.float64), np.maximum(self.counts, 1)
        middle = (places[:2] * places[2]).sum(axis=1) / counts
        about = (places[:2] - middle[:, None]) * places[2]
        return about, middle, np.sqrt((about**2).sum(axis=(0, 1)) / counts)

    def surround(self, furthest_off_centre: float = _FURTHEST_OFF_CENTRE) -> HostArray:
        """Return whether the members can tell the curvature of a field at each node.

        Stations on one conic, such as a line, two lines or a ring, cannot: they have no second
        difference across it, so a wave of any length fits them.
        """
        about, middle, spread = self.centred()
        x, y = about / np.where(spread > 0, spread, 1)
        terms = np.stack([self.places[2], x, y, x * x, 2**0.5 * x * y, y * y]).transpose(2, 0, 1)
        moments = terms @ terms.transpose(0, 2, 1) / np.maximum(self.counts, 1)[:, None, None]
        weakest = np.linalg.eigvalsh(moments)[:, 0]
        near = np.hypot(*middle) <= furthest_off_centre * spread
        return np.asarray((weakest > _LEAST_CONIC_SPREAD**2) & near)


def within(
    positions: HostArray, usable: HostArray, nodes: HostArray, radii: HostArray | float, size: int
) -> Neighbourhoods:
    """Return the `usable` stations within `radii` (m) of `nodes`; if too many, an even `size`."""
    radii = np.broadcast_to(radii, nodes.shape)
    pool = np.flatnonzero(usable)
    if len(pool) > _CANDIDATES:
        pool = pool[_thinned(positions[pool], float(radii.min()) / _CELLS_A_RADIUS)]
    tree, size = scipy.spatial.KDTree(positions[pool]), min(size, len(positions))
    members = np.tile(nodes, (size, 1))
    for low in range(0, len(nodes) if len(pool) else 0, _NODES_AT_ONCE):
        part = slice(low, low + _NODES_AT_ONCE)
        centres, reach = positions[nodes[part]], radii[part, None] * (1 + 1e-6)
        ranks = np.arange(1, min(_CANDIDATES, len(pool)) + 1)
        distances, found = tree.query(centres, ranks, distance_upper_bound=reach.max())
        width = max(int((distances <= reach).sum(axis=1).max()), 1)
        found = np.where(distances <= reach, np.append(pool, 0)[found], nodes[part, None])[
            :, :width
        ]
        picks = _spread_out((positions[found] - centres[:, None]) / reach[..., None], size - 1)
        members[1:, part] = np.where(picks < 0, nodes[part], found[np.arange(len(found)), picks])
    counts = np.vstack([usable[nodes], members[1:] != nodes])
    relative = (positions[members] - positions[nodes]).transpose(2, 0, 1)
    return Neighbourhoods(members, np.concatenate([relative, counts[None]], dtype=np.float32))


def _thinned(points: HostArray, cell: float) -> HostArray:
    """Return the numbers of one point in each square cell."""
    scaled = (points - points.min(axis=0)) / cell + 0.0137
    order = np.argsort(np.hypot(*(scaled % 1 - [0.43, 0.52]).T))
    return np.sort(order[np.unique(scaled[order].astype(np.int64), axis=0, return_index=True)[1]])


def _spread_out(points: HostArray, count: int) -> HostArray:
    """Pick, from each row of points round the origin, the furthest from those picked; else -1."""
    # A slight warp settles the ties of regular layouts, whatever the order of their stations.
    warped = points + (points**2).sum(axis=-1, keepdims=True) * [0.0037, 0.0061]
    x, y = np.ascontiguousarray(warped.transpose(2, 0, 1), np.float32)
    gaps, rows, picks = x * x + y * y, np.arange(len(x)), []
    for _ in range(count):
        pick = gaps.argmax(axis=1)
        picks.append(np.where(gaps[rows, pick] > 0, pick, -1))
        gaps = np.minimum(gaps, (x - x[rows, pick, None]) ** 2 + (y - y[rows, pick, None]) ** 2)
    return np.array(picks, np.int64).reshape(count, len(x))


def spread_over(points: HostArray, count: int) -> HostArray:
    """Return the numbers of up to `count` points, from the middle one to well short of the edge."""
    about = points - points.mean(axis=0)
    about /= np.abs(about).max() or 1
    distances = np.hypot(*(about - [3.7e-5, 6.1e-5]).T)
    inner = np.flatnonzero(distances <= np.quantile(distances, 0.7))
    middle = inner[distances[inner].argmin()]
    picks = _spread_out((about[inner] - about[middle])[None], count - 1)[:, 0]
    return np.append(middle, inner[picks[picks >= 0]])


def reach_of_nearest(positions: HostArray, usable: HostArray, count: int) -> HostArray:
    """Return the radius (m) round each station that holds `count` usable ones, or all."""
    rank = min(count, int(usable.sum()))
    return np.asarray(scipy.spatial.KDTree(positions[usable]).query(positions, [rank])[0][:, 0])


def for_wavelength(
    positions: HostArray, usable: HostArray, wavelength: float, size: int = FIT_SIZE
) -> Neighbourhoods:
    """Return the smallest neighbourhoods that span a wavelength (m) and surround their nodes."""
    widest, nodes = _WIDEST_IN_WAVELENGTHS * wavelength, np.arange(len(positions))
    radii = np.clip(
        reach_of_nearest(positions, usable, size), RADIUS_IN_WAVELENGTHS * wavelength, widest
    )
    chosen = within(positions, usable, nodes, radii, size)
    nodes = nodes[~chosen.surround() & usable]
    while (nodes := nodes[radii[nodes] < widest]).size:
        radii[nodes] = np.minimum(radii[nodes] * _GROWTH, widest)
        wider = within(positions, usable, nodes, radii[nodes], size)
        chosen.members[:, nodes], chosen.places[:, :, nodes] = wider.members, wider.places
        nodes = nodes[~wider.surround()]
    return chosen
