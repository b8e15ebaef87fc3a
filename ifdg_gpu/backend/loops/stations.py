"""The local fit to each node's neighbours."""

from functools import cache

import numpy as np
from scipy.special import j0

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import stations as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array, HostArray

LARGEST_ARGUMENT = 128
_WARP = 32


@cache
def bessel_table() -> HostArray:
    """Return the `table` of `bessel_misfit`, which gives both kinds of device the same J0."""
    # J0 is smooth in the square of its argument.
    chebyshev = (1 + np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    values = j0(np.sqrt(np.arange(LARGEST_ARGUMENT**2) + chebyshev[:, None]))
    cubics = np.linalg.solve(np.vander(chebyshev, increasing=True), values)
    return np.ascontiguousarray(cubics.T, np.float32)


def add_covariances(
    backend: Backend, sums: Array, samples: Array, members: Array, weight: Array
) -> None:
    """Add samples of a field (sample, station) to the covariance of each node's neighbours.

    `members` (member, node) holds station numbers. Row i (i + 1) / 2 + j of `sums`
    (row, node), for j <= i, gains the sum over samples of `weight` (sample, node) times
    Re(conj(member i) · member j).
    """
    arrays, (count, nodes) = (sums, samples, members, weight), members.shape
    if backend.launch:
        sizes = *samples.shape, count, nodes
        backend.launch("add_covariances", (nodes, count), ROW_BLOCK, *arrays, *sizes)
    else:
        backend.call(cpu.add_covariances, *arrays)


def bessel_misfit(
    backend: Backend, covariance: Array, places: Array, metrics: Array, damping: Array, table: Array
) -> Array:
    """Compare each node's covariance C, packed as by `add_covariances`, with trial media.

    `places` (3, member, node) holds east, north, and 1 or 0 for whether a member counts.
    With row (a, b, c) of `metrics` (trial, 3, node), members (x, y) apart have the model
    K = J0(sqrt(a x² + b x y + c y²)), plus `damping` on the diagonal. Row n of `table` is
    the cubic in z, constant first, that gives J0(sqrt(n + z)). The result (trial, 3, node)
    is trace(C / K), trace(1 / K) and log det K, over the members that count.
    """
    arrays = covariance, places, metrics, damping, table
    misfit = backend.xp.empty(metrics.shape, np.float32)
    if backend.launch:
        trials, (count, nodes) = len(metrics), places.shape[1:]
        assert count <= _WARP
        arguments = *arrays, misfit, trials, count, nodes, len(table)
        backend.launch("bessel_misfit", (_WARP * nodes, trials), (_WARP, 1), *arguments)
    else:
        backend.call(cpu.bessel_misfit, *arrays, misfit)
    return misfit
