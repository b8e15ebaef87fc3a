"""Products of real sparse matrices and dense ones, in Numba. Lanes run across the dense rows."""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import ZERO, compiled
from ifdg_gpu.backend.cpu.lanes import LANES, load, spread, store
from ifdg_gpu.datasets.arrays import HostArray


@compiled
def sparse_product(
    values: HostArray, bounds: HostArray, columns: HostArray, weights: HostArray, product: HostArray
) -> None:
    for row in range(len(product)):
        for m in range(0, product.shape[1], LANES):
            total, count = spread(ZERO), product.shape[1] - m
            for entry in range(np.uint64(bounds[row]), np.uint64(bounds[row + 1])):
                total = total + load(values, (columns[entry], m), count) * weights[entry]
            store(product, (row, m), count, total)


@compiled
def add_transposed_product(
    values: HostArray, bounds: HostArray, columns: HostArray, weights: HostArray, sums: HostArray
) -> None:
    """The rows of `sums` are a whole number of lanes long."""
    for row in range(len(values)):
        for m in range(0, values.shape[1], LANES):
            own = load(values, (row, m), values.shape[1] - m)
            for entry in range(np.uint64(bounds[row]), np.uint64(bounds[row + 1])):
                index = columns[entry], m
                store(sums, index, LANES, load(sums, index, LANES) + own * weights[entry])
