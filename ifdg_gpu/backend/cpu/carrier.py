"""The hot loops of gradiometry about a carrier, in Numba.

Calls to sin, log and atan2 would be scalar, so short series stand in for them.
"""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import (
    HALF,
    INFINITY,
    ONE,
    ZERO,
    compiled,
    half_sine,
    inlined,
    step,
)
from ifdg_gpu.datasets.arrays import HostArray

# The sites of a strip go through each member in lockstep, and stay in the fastest cache.
_STRIP = 256
_TWO, _EIGHT, _PI = np.float32(2), np.float32(8), np.float32(np.pi)
_NOT_A_NUMBER = np.float32(np.nan)
_T3, _T5, _T7, _T9, _T11, _T13 = (np.float32(1 / n) for n in range(3, 15, 2))


@compiled
def shift_phase(
    maps: HostArray, scale: HostArray, lengths: HostArray, rates: HostArray, shifted: HostArray
) -> None:
    for m in range(len(maps)):
        row, out, cycles = maps[m], shifted[m], rates[m] / (2 * np.pi)
        for n in range(len(lengths)):
            turns = cycles * lengths[n]
            z = np.float32(turns - np.rint(turns))
            a, b = half_sine(z), half_sine(HALF - abs(z))
            cos, sin = (ONE - _EIGHT * a * a) * scale[n], _EIGHT * a * b * scale[n]
            real = row[2 * n] * cos - row[2 * n + 1] * sin
            imag = row[2 * n] * sin + row[2 * n + 1] * cos
            is_finite = abs(real) + abs(imag) < INFINITY
            out[2 * n], out[2 * n + 1] = real if is_finite else ZERO, imag if is_finite else ZERO


@compiled
def sparse_product(
    maps: HostArray, bounds: HostArray, columns: HostArray, weights: HostArray, product: HostArray
) -> None:
    # Two maps at a time halve the reads of the matrix, and the waits for each sum.
    for m in range(0, len(maps), 2):
        other = min(m + 1, len(maps) - 1)
        first, second = maps[m], maps[other]
        for row in range(len(bounds) - 1):
            a = b = c = d = ZERO
            for entry in range(np.uint64(bounds[row]), np.uint64(bounds[row + 1])):
                weight, column = weights[entry], np.uint64(columns[entry])
                one, two = first[column], second[column]
                a, b = a + weight * one.real, b + weight * one.imag
                c, d = c + weight * two.real, d + weight * two.imag
            product[m, row], product[other, row] = complex(a, b), complex(c, d)


@inlined
def _odd_series(t: np.float32, square: np.float32) -> np.float32:
    """Return atanh(t) if `square` is t², and atan(t) if it is -t²; good to 1e-7 up to 0.42."""
    tail = _T7 + square * (_T9 + square * (_T11 + square * _T13))
    return np.float32(t + t * square * (_T3 + square * (_T5 + square * tail)))


@step
def _take_logarithms(real: HostArray, imag: HostArray, count: int) -> None:
    for n in range(count):
        x, y = real[n], imag[n]
        size = np.sqrt(x * x + y * y)
        t = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + size)
        angle = _TWO * _odd_series(t, -t * t)
        angle = HALF * _PI - angle if abs(y) > abs(x) else angle
        angle = _PI - angle if x < ZERO else angle
        root = np.sqrt(np.sqrt(size))
        t = (root - ONE) / (root + ONE)
        real[n] = _EIGHT * _odd_series(t, t * t) if size > ZERO else _NOT_A_NUMBER
        imag[n] = -angle if y < ZERO else angle


@step
def _gather(field: HostArray, sites: HostArray, real: HostArray, imag: HostArray) -> None:
    for n in range(len(sites)):
        value = field[np.uint64(sites[n])]
        real[n], imag[n] = value.real, value.imag


@step
def _invert(real: HostArray, imag: HostArray, count: int) -> None:
    """Scales first, because the square of an amplitude in SI units may not fit float32."""
    for n in range(count):
        scale = ONE / max(abs(real[n]), abs(imag[n]))
        x, y = real[n] * scale, imag[n] * scale
        scale /= x * x + y * y
        real[n], imag[n] = x * scale, -y * scale


@step
def _multiply(real: HostArray, imag: HostArray, x: HostArray, y: HostArray, count: int) -> None:
    for n in range(count):
        real[n], imag[n] = real[n] * x[n] - imag[n] * y[n], real[n] * y[n] + imag[n] * x[n]


@step
def _add_weighted(total: HostArray, weights: HostArray, values: HostArray) -> None:
    for n in range(len(weights)):
        total[n] += weights[n] * values[n]


@step
def _ratios(
    sums: HostArray, rays: HostArray, rule: HostArray, ratios: HostArray, start: int, count: int
) -> None:
    length, share = ONE / rule[0], rule[1]
    for n in range(count):
        site = np.uint64(start + n)
        east, north, bend = rays[0, site], rays[1, site], rays[2, site] * length
        # The gradient of the whole field's logarithm, in units of the carrier's wavenumber.
        ax, px = sums[0, n] * length - HALF * bend * east, sums[1, n] * length - east
        ay, py = sums[2, n] * length - HALF * bend * north, sums[3, n] * length - north
        curvature = share * length * length
        real = px * px + py * py - ax * ax - ay * ay - curvature * sums[4, n]
        imag = bend - _TWO * (ax * px + ay * py) - curvature * sums[5, n]
        is_finite = abs(real) + abs(imag) < INFINITY
        ratios[0, site] = real if is_finite else ZERO
        ratios[1, site] = imag if is_finite else ZERO
        ratios[2, site] = -px if is_finite else ZERO
        ratios[3, site] = -py if is_finite else ZERO


@compiled
def carrier_ratios(
    field: HostArray,
    members: HostArray,
    stencils: HostArray,
    rays: HostArray,
    rules: HostArray,
    ratios: HostArray,
) -> None:
    work, sums = np.empty((4, _STRIP), np.float32), np.empty((6, _STRIP), np.float32)
    real, imag, own_real, own_imag = work[0], work[1], work[2], work[3]
    for start in range(0, members.shape[1], _STRIP):
        stop = min(start + _STRIP, members.shape[1])
        count = stop - start
        for m in range(len(field)):
            sums.fill(0)
            _gather(field[m], members[0, start:stop], own_real, own_imag)
            _invert(own_real, own_imag, count)
            for member in range(1, len(members)):
                _gather(field[m], members[member, start:stop], real, imag)
                _multiply(real, imag, own_real, own_imag, count)
                _take_logarithms(real, imag, count)
                for kind in range(3):
                    _add_weighted(sums[2 * kind], stencils[kind, member, start:stop], real)
                    _add_weighted(sums[2 * kind + 1], stencils[kind, member, start:stop], imag)
            _ratios(sums, rays, rules[m], ratios[m], start, count)
