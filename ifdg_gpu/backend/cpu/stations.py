"""The hot loops of the local fit at stations, in Numba.

Matrices are too small to vectorise, so a strip of nodes goes through each step in lockstep.
Each is stored by diagonals, on (member, node), which makes every step one long loop.
"""

from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from ifdg_gpu.backend.cpu.compiling import ONE, ZERO, Function, compiled
from ifdg_gpu.datasets.arrays import HostArray

# Steps are functions of their own because LLVM gives up vectorising in one large function.
_step: Callable[[Function], Function] = register_jitable(error_model="numpy", fastmath={"contract"})

_COVARIANCE_STRIP = 256  # nodes, whose members' samples stay in the cache
# The matrices of a strip fit in the fastest cache.
_STRIP = 16


@compiled
def add_covariances(
    sums: HostArray, samples: HostArray, members: HostArray, weight: HostArray
) -> None:
    count, nodes = members.shape
    real, imag = np.empty((2, count, _COVARIANCE_STRIP), np.float32)
    weighted_real, weighted_imag = np.empty((2, _COVARIANCE_STRIP), np.float32)
    for start in range(0, nodes, _COVARIANCE_STRIP):
        stop = min(start + _COVARIANCE_STRIP, nodes)
        for s in range(len(samples)):
            sample, node_weight = samples[s], weight[s, start:stop]
            for i in range(count):
                stations = members[i, start:stop]
                for n in range(stop - start):
                    value = sample[np.uint64(stations[n])]
                    real[i, n], imag[i, n] = value.real, value.imag
                    weighted_real[n] = value.real * node_weight[n]
                    weighted_imag[n] = value.imag * node_weight[n]
                for j in range(i + 1):
                    row = sums[i * (i + 1) // 2 + j, start:stop]
                    for n in range(stop - start):
                        row[n] += weighted_real[n] * real[j, n] + weighted_imag[n] * imag[j, n]


@_step
def _diagonal(count: int, number: int) -> np.uint64:
    """Return where a diagonal starts."""
    return np.uint64((2 * count + 1 - number) * number // 2 * _STRIP)


@_step
def _fill(matrix: HostArray, place: HostArray, metric: HostArray, table: HostArray) -> None:
    size, last = place.shape[1], np.float32(len(table) - 1)
    for m in range(size):
        matrix[m] = ONE + place[3, m] * place[2, m]
    for number in range(1, size // _STRIP):
        first, ahead = _diagonal(size // _STRIP, number), np.uint64(number * _STRIP)
        for m in range(size - number * _STRIP):
            other = ahead + np.uint64(m)
            x, y = place[0, other] - place[0, m], place[1, other] - place[1, m]
            squared = x * (metric[0, m] * x + metric[1, m] * y) + metric[2, m] * y * y
            matrix[first + np.uint64(m)] = min(max(squared, ZERO), last)
        for m in range(size - number * _STRIP):
            squared = matrix[first + np.uint64(m)]
            cell = np.uint32(np.int32(squared))
            z = squared - np.float32(np.int32(cell))
            value = table[cell, 0] + z * (
                table[cell, 1] + z * (table[cell, 2] + z * table[cell, 3])
            )
            matrix[first + np.uint64(m)] = value * place[2, m] * place[2, ahead + np.uint64(m)]


@_step
def _subtract_outer(matrix: HostArray, left: HostArray, right: HostArray) -> None:
    for number in range(len(left) // _STRIP):
        first, ahead = _diagonal(len(left) // _STRIP, number), np.uint64(number * _STRIP)
        for m in range(len(left) - number * _STRIP):
            matrix[first + np.uint64(m)] -= left[ahead + np.uint64(m)] * right[m]


@_step
def _sweep(matrix: HostArray, count: int) -> HostArray:
    """Sweep each pivot in turn, which leaves minus the inverse. Return the determinants."""
    column, factor = np.empty(count * _STRIP, np.float32), np.empty(count * _STRIP, np.float32)
    pivot, determinant = np.empty(_STRIP, np.float32), np.ones(_STRIP)
    for k in range(count):
        for i in range(count):
            first = _diagonal(count, abs(i - k)) + np.uint64(min(i, k) * _STRIP)
            for n in range(_STRIP):
                column[np.uint64(i * _STRIP + n)] = matrix[first + np.uint64(n)]
            for n in range(_STRIP):
                matrix[first + np.uint64(n)] = ZERO
        for n in range(_STRIP):
            own = np.uint64(k * _STRIP + n)
            determinant[n] *= column[own]
            pivot[n], column[own] = ONE / column[own], -ONE
        for i in range(count):
            for n in range(_STRIP):
                factor[np.uint64(i * _STRIP + n)] = column[np.uint64(i * _STRIP + n)] * pivot[n]
        _subtract_outer(matrix, factor, column)
    return determinant


@_step
def _sum_products(left: HostArray, right: HostArray) -> HostArray:
    """In float64, because the terms are thousands of times their sum."""
    total = np.zeros(_STRIP)
    for row in range(len(right) // _STRIP):
        for n in range(_STRIP):
            own = np.uint64(row * _STRIP + n)
            total[n] += np.float64(left[own]) * right[own]
    return total


@compiled
def bessel_misfit(
    covariance: HostArray,
    places: HostArray,
    metrics: HostArray,
    damping: HostArray,
    table: HostArray,
    misfit: HostArray,
) -> None:
    count, nodes = places.shape[1:]
    matrix = np.zeros(len(covariance) * _STRIP, np.float32)
    given = np.zeros_like(matrix)
    place = np.zeros((4, count * _STRIP), np.float32)  # the fourth row is the damping
    metric = np.zeros((3, count * _STRIP), np.float32)
    for start in range(0, nodes, _STRIP):
        width = min(_STRIP, nodes - start)
        for i in range(count):
            for n in range(width):
                for row in range(3):
                    place[row, i * _STRIP + n] = places[row, i, start + n]
                place[3, i * _STRIP + n] = damping[start + n]
            for j in range(i + 1):
                first = _diagonal(count, i - j) + np.uint64(j * _STRIP)
                for n in range(width):
                    both = place[2, np.uint64(i * _STRIP + n)] * place[2, np.uint64(j * _STRIP + n)]
                    value = covariance[i * (i + 1) // 2 + j, np.uint64(start + n)] * both
                    given[first + np.uint64(n)] = value if i == j else value + value
        for trial in range(len(metrics)):
            for row in range(3):
                for i in range(count):
                    for n in range(width):
                        value = metrics[trial, row, np.uint64(start + n)]
                        metric[row, np.uint64(i * _STRIP + n)] = value
            _fill(matrix, place, metric, table)
            determinant = _sweep(matrix, count)
            trace, inverse_trace = _sum_products(matrix, given), _sum_products(matrix, place[2])
            for n in range(width):
                misfit[trial, 0, start + n] = -trace[n]
                misfit[trial, 1, start + n] = -inverse_trace[n]
                misfit[trial, 2, start + n] = np.log(determinant[n])
