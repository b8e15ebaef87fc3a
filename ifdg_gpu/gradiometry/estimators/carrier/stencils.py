"""Weights that differentiate or interpolate a smooth field, from the nearest scattered points.

They are those of a cubic radial basis with a quadratic trend (Flyer et al. 2016), which blurs less
than a fitted polynomial, and copes with edges and gaps.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from ifdg_gpu.datasets.arrays import HostArray

MEMBERS = 13
# In units of the members' spacing. They keep close pairs, and points on two lines, from ringing.
_NUGGET, _CURVATURE_DAMPING = 0.05, 1e-3
# Of the members' variance across, to that along. Points on a line have no gradient across it.
_LEAST_BREADTH = 0.03
# A point in the corner of an array is 1.6 spreads from the middle of its members.
_FURTHEST_OFF_CENTRE = 2.2
_POINTS_AT_ONCE = 2048


class Weights(NamedTuple):
    members: HostArray
    """On (target, member), the nearest first. A spare place repeats that one, with no weight."""
    weights: HostArray
    """On (target, member, 4): for the value, its derivatives east and north, and its Laplacian."""
    is_sound: HostArray
    """Whether the members surround the target."""


def quick_tree(points: HostArray) -> "scipy.spatial.KDTree":
    """Balancing takes longer than it saves."""
    return scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)


def weights_at(targets: HostArray, points: HostArray) -> Weights:
    """Both are rows of (x, y) in m."""
    distances, members = quick_tree(points).query(targets, MEMBERS + 1)
    # Of points that are equally far, all count or none, whatever their order.
    counts = distances[:, :-1] < distances[:, -1:] * (1 - 1e-4)
    counts[:, 0] = True
    members = np.where(counts, members[:, :-1], members[:, :1])
    units = np.maximum((distances[:, :-1] * 1.0).max(axis=1, where=counts, initial=0) / 2, 1e-30)
    places = ((points[members] - targets[:, None]) @ [1, 1j]) / units[:, None]
    order = np.argsort(np.where(counts, np.abs(places) + (places * 1e-3 * (1 + 2.3j)).real, 9), 1)
    members, places, counts = (np.take_along_axis(a, order, 1) for a in (members, places, counts))
    # On a grid, most points share a few patterns of members.
    rounded = np.rint(1e5 * (places * counts).view(float) + 0.123).astype(np.int64)
    keys = rounded @ np.random.default_rng(0).integers(1, 2**62, 2 * MEMBERS)
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    parts = np.array_split(first, -(-len(first) // _POINTS_AT_ONCE))
    solved = np.concatenate([_solve(places[part], counts[part]) for part in parts])
    weights = solved.astype(np.float32)[pattern]
    weights *= (units[:, None, None] ** -np.array([0, 1, 1, 2.0])).clip(max=1e30).astype(np.float32)
    is_sound = _surround(places[first], counts[first])[pattern]
    return Weights(members, weights * is_sound[:, None, None], is_sound)


def _solve(places: HostArray, counts: HostArray) -> HostArray:
    x, y, size = places.real, places.imag, np.abs(places)
    trend = np.stack([1 + 0 * x, x, y, x * x, 2**0.5 * x * y, y * y], axis=-1) * counts[..., None]
    system = np.zeros((len(places), MEMBERS + 6, MEMBERS + 6))
    among = np.abs(places[:, :, None] - places[:, None])
    system[:, :MEMBERS, :MEMBERS] = among * among * among * counts[:, :, None] * counts[:, None]
    system[:, :MEMBERS, MEMBERS:], system[:, MEMBERS:, :MEMBERS] = trend, trend.mT
    system += np.diag([*[_NUGGET] * MEMBERS, 0, -1e-9, -1e-9, *[-_CURVATURE_DAMPING] * 3])
    wanted = np.zeros((len(places), MEMBERS + 6, 4))
    basis = np.stack([size**3, -3 * size * x, -3 * size * y, 9 * size], axis=-1)
    wanted[:, :MEMBERS] = basis * counts[..., None]
    wanted[:, MEMBERS + np.array([0, 1, 2, 3, 5]), [0, 1, 2, 3, 3]] = 1, 1, 1, 2, 2
    return np.linalg.solve(system, wanted)[:, :MEMBERS]


def _surround(places: HostArray, counts: HostArray) -> HostArray:
    number = counts.sum(axis=1)
    middle = (places * counts).sum(axis=1) / number
    about = (places - middle[:, None]) * counts
    spread, stretch = (np.abs(about) ** 2).sum(axis=1), np.abs((about * about).sum(axis=1))
    is_broad = spread - stretch > _LEAST_BREADTH * (spread + stretch)
    is_near = np.abs(middle) ** 2 * number <= _FURTHEST_OFF_CENTRE**2 * spread
    return np.asarray(is_broad & is_near & (number >= 6))
