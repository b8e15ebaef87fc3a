"""The running stack of ratios, in Numba."""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import ONE, ZERO, compiled
from ifdg_gpu.datasets.arrays import HostArray

STACK_PLANES = WEIGHT, MEAN_REAL, MEAN_IMAG, SCATTER, WEIGHT_SQUARED, FOLD = range(6)
"""The planes of a running stack; see `stack_ratios`."""
# Fields arrive scaled to a peak of 1. Powers below this are rounding noise, and slow to handle.
NEGLIGIBLE = np.float32(1e-24)


@compiled
def stack_ratios(
    stack: HostArray,
    pair: HostArray,
    weight: HostArray,
    clearance: HostArray,
    rules: HostArray,
    equal: bool,
) -> None:
    ny, nx = weight.shape
    added, real, imag = np.empty((3, nx), np.float32)
    # One loop over all these arrays would need too many overlap checks to be vectorised.
    share = np.empty(nx, np.float32)
    for m in range(len(stack)):
        gain, reach = rules[m, 0], rules[m, 1]
        for i in range(ny):
            field, laplacian = pair[0, m, i], pair[1, m, i]
            node_weight, node_clearance = weight[i], clearance[i]
            for j in range(nx):
                ur, ui = field[2 * j], field[2 * j + 1]
                lr, li = laplacian[2 * j], laplacian[2 * j + 1]
                power = ur * ur + ui * ui
                inverse = -ONE / max(power, NEGLIGIBLE)
                real[j] = (ur * lr + ui * li) * inverse
                imag[j] = (ur * li - ui * lr) * inverse
                a = gain * node_weight[j] * (ONE if equal else power)
                added[j] = a if (power > NEGLIGIBLE) & (node_clearance[j] >= reach) else ZERO
            total, squares = stack[m, WEIGHT, i], stack[m, WEIGHT_SQUARED, i]
            mean_real, mean_imag = stack[m, MEAN_REAL, i], stack[m, MEAN_IMAG, i]
            scatter, fold = stack[m, SCATTER, i], stack[m, FOLD, i]
            for j in range(nx):
                a, before = added[j], total[j]
                total[j] = before + a
                squares[j] += a * a
                fold[j] += ONE if a > ZERO else ZERO
                share[j] = before / (before + a) if a > ZERO else ONE
            for j in range(nx):
                a, kept = added[j], share[j]
                gap_real, gap_imag = real[j] - mean_real[j], imag[j] - mean_imag[j]
                scatter[j] += a * kept * (gap_real * gap_real + gap_imag * gap_imag)
                added[j] = a / total[j] if a > ZERO else ZERO
            for j in range(nx):
                mean_real[j] = share[j] * mean_real[j] + added[j] * real[j]
                mean_imag[j] = share[j] * mean_imag[j] + added[j] * imag[j]
