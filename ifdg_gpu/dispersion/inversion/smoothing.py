"""Smoothing profiles sideways, along layers that follow the seabed."""

import numpy as np
from scipy.spatial import KDTree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns

_WIDTHS = 3.5  # a Gaussian has fallen to 0.2 % there
_PAIRS_AT_ONCE = 4_000_000


def smoothed(
    values: HostArray, std: HostArray, numbers: HostArray, columns: Columns, length: float
) -> HostArray:
    """Return the mean of values (column, layer), weighted by precision and by a Gaussian.

    `length` (m) is its standard deviation. `numbers` says which of the columns the rows belong to.
    """
    precision = std.astype(np.float64) ** -2
    terms = np.hstack([precision * values, precision])
    if all(dim in "xy" for dim in columns.dims):
        image = np.zeros((columns.count, terms.shape[1]))
        image[numbers] = terms
        image = image.reshape(*columns.shape, -1)
        for axis, dim in enumerate(columns.dims):
            places = columns.coordinates[dim].values
            kernel = _gaussian(np.abs(places[:, None] - places), length)
            image = np.moveaxis(np.tensordot(kernel, image, (1, axis)), 0, axis)
        sums = image.reshape(columns.count, -1)[numbers]
    else:
        sums = _scattered_sums(terms, columns.places()[numbers], length)
    return np.asarray(np.divide(*np.hsplit(sums, 2)))


def _gaussian(distance: HostArray, length: float) -> HostArray:
    return np.asarray(np.exp(-0.5 * (distance / length) ** 2) * (distance <= _WIDTHS * length))


def _scattered_sums(terms: HostArray, places: HostArray, length: float) -> HostArray:
    tree, sums = KDTree(places), np.empty_like(terms)
    crowd = tree.query_ball_point(places, _WIDTHS * length, return_length=True).max()
    step = max(1, _PAIRS_AT_ONCE // crowd)
    for low in range(0, len(places), step):
        some = KDTree(places[low : low + step])
        pairs = some.sparse_distance_matrix(tree, _WIDTHS * length, output_type="coo_matrix")
        pairs.data = _gaussian(pairs.data, length)
        sums[low : low + step] = pairs @ terms
    return sums
