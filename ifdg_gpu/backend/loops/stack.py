"""The running stack of the spectral method."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import stack as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

STACK_PLANES = WEIGHT, MEAN_REAL, MEAN_IMAG, SCATTER, WEIGHT_SQUARED, FOLD = cpu.STACK_PLANES


def stack_ratios(
    backend: Backend,
    stack: Array,
    pair: Array,
    weight: Array,
    clearance: Array,
    rules: Array,
    equal: bool,
) -> None:
    """Add the ratios -Laplacian / field of one gather to `stack` (map, plane, y, x).

    `pair` holds the field and its Laplacian, possibly padded at the far ends. With row
    (gain, reach) of `rules`, a node counts if its `clearance` is at least reach, with the
    weight a = gain · `weight` · |field|², or without the last factor if `equal`.
    The planes hold the sum of a, the weighted mean ratio, the sum of a·|ratio - mean|²,
    the sum of a², and the count. Centred sums stay accurate in float32; raw ones would not.
    Further planes are left alone.
    """
    if backend.launch:
        arrays, sizes = (stack, pair, weight, clearance, rules), (*stack.shape, *pair.shape[2:])
        backend.launch("stack_ratios", (weight.size, len(stack)), ROW_BLOCK, *arrays, *sizes, equal)
    else:
        arrays = stack, pair.view(np.float32), weight, clearance, rules
        backend.call(cpu.stack_ratios, *arrays, equal)
