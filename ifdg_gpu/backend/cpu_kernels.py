"""The hot loops in Numba. `Backend` documents what each one computes.

Inner loops run over contiguous rows, in float32 and without branches, so that LLVM turns them
into vector instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from ifdg_gpu.backend.base import (
    FOLD,
    MEAN_IMAG,
    MEAN_REAL,
    PHASE_TABLE_STRIDE,
    SCATTER,
    WEIGHT,
    WEIGHT_SQUARED,
)
from ifdg_gpu.datasets.arrays import HostArray

Function = TypeVar("Function", bound=Callable[..., Any])

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
INFINITY = np.float32(np.inf)
# Fields arrive scaled to a peak of 1. Powers below this are rounding noise, and slow to handle.
NEGLIGIBLE = np.float32(1e-24)
_SHORTEST_COPY = 64
# Nodes sorted in lockstep. Their 5 x 5 neighbours fit in the fastest cache.
MEDIAN_STRIP = 256
# The Taylor series of sin(pi z) / 2, good to 3e-8 for |z| <= 1/2. A call to cos would be scalar.
S1, S3, S5, S7, S9, S11 = (
    np.float32((-1) ** n * np.pi ** (2 * n + 1) / np.prod(np.arange(1.0, 2 * n + 2)) / 2)
    for n in range(6)
)


def compiled(function: Function) -> Function:
    # Of fast-math, only fused multiply-adds: the rest would assume that NaN never occurs.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache, as in a read-only container
        return cast(Function, numba.njit(**options)(function))


# The parts of a compiled loop, which stay plain Python when the loop is interpreted. Steps are
# functions of their own because LLVM gives up vectorising in one large function. Parts make no
# arrays, so they need not count references to them, which costs more than a short loop does.
_PART: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
step: Callable[[Function], Function] = register_jitable(**_PART)
inlined: Callable[[Function], Function] = register_jitable(**_PART, forceinline=True)


@inlined
def half_sine(z: np.float32) -> np.float32:
    """Return sin(pi z) / 2, for |z| <= 1/2."""
    zz = z * z
    return np.float32(z * (S1 + zz * (S3 + zz * (S5 + zz * (S7 + zz * (S9 + zz * S11))))))


@compiled
def extract_windows(
    traces: HostArray,
    rows: HostArray,
    first: HostArray,
    flat: HostArray,
    inverse_taper: np.float32,
    windows: HostArray,
) -> None:
    for i in range(len(rows)):
        samples = traces[rows[i], first[i] :]
        window = windows[i]
        count = min(len(window), len(samples))
        begin, end = flat[i, 0], flat[i, 1]
        # Most of a long window is flat, and is only copied.
        rise = min(max(int(begin) + 1, 0), count)
        fall = min(max(int(end), rise), count)
        if fall - rise < _SHORTEST_COPY:
            rise = fall = count
        source, target = samples[rise:fall], window[rise:fall]
        for j in range(fall - rise):
            target[j] = source[j]
        for low, high in ((0, rise), (fall, count)):
            source, target = samples[low:high], window[low:high]
            for j in range(high - low):
                place = np.float32(np.int32(low + j))
                ramp = min(place - begin, end - place) * inverse_taper + ONE
                mask = HALF + half_sine(min(max(ramp, ZERO), ONE) - HALF)
                value = source[j] * mask
                target[j] = value if ramp > ZERO else ZERO
        window[count:] = ZERO


@compiled
def add_shifted(
    spectra: HostArray,
    nodes: HostArray,
    parts: HostArray,
    delay: HostArray,
    coarse: HostArray,
    fine: HostArray,
) -> None:
    stride = np.uint64(PHASE_TABLE_STRIDE)
    for f in range(len(spectra)):
        spectrum, real, imag = spectra[f], parts[2 * f], parts[2 * f + 1]
        coarse_phase, fine_phase = coarse[f], fine[f]
        for i in range(len(nodes)):
            # Unsigned indices spare the test for counting from the end.
            d = np.uint64(delay[i])
            phase = coarse_phase[d // stride] * fine_phase[d % stride]
            spectrum[np.uint64(nodes[i])] += np.complex64(complex(real[i], imag[i])) * phase


@compiled
def ring_power(maps: HostArray, cells: HostArray, bounds: HostArray, power: HostArray) -> None:
    # The map is squared in order first, so that the jumps round each ring stay in the cache.
    squares = np.empty(maps.shape[1], np.float32)
    for m in range(len(maps)):
        values = maps[m]
        for j in range(len(squares)):
            squares[j] = values[j].real * values[j].real + values[j].imag * values[j].imag
        for ring in range(len(bounds) - 1):
            total = 0.0
            for cell in cells[bounds[ring] : bounds[ring + 1]]:
                total += squares[np.uint64(cell)]
            power[m, ring] = total


@compiled
def filter_and_differentiate(
    maps: HostArray, ky: HostArray, kx: HostArray, shapes: HostArray, pair: HostArray
) -> None:
    kx2 = kx * kx
    gain, gauss_x = np.empty_like(kx), np.empty_like(kx)
    for m in range(len(maps)):
        spread, inverse_k02, order = HALF * shapes[m, 0] ** 2, shapes[m, 1], int(shapes[m, 2])
        for j in range(len(kx)):
            # Flushing the far tail to zero keeps subnormal numbers out of the inverse FFT.
            gauss_x[j] = np.exp(-spread * kx2[j]) if spread * kx2[j] < 30 else ZERO
        for i in range(len(ky)):
            ky2 = ky[i] * ky[i]
            gauss_y = np.exp(-spread * ky2) if spread * ky2 < 30 else ZERO
            for j in range(len(kx)):
                gain[j] = gauss_x[j] * gauss_y
            for _ in range(order):
                for j in range(len(kx)):
                    gain[j] *= (kx2[j] + ky2) * inverse_k02
            row, field, laplacian = maps[m, i], pair[0, m, i], pair[1, m, i]
            for j in range(len(kx)):
                value = row[j] * gain[j]
                field[j] = value
                laplacian[j] = -(kx2[j] + ky2) * value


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


@compiled
def box_mean(image: HostArray, size: int, mean: HostArray) -> None:
    ny, nx = image.shape
    half, scale = size // 2, 1 / (size * size)
    # Running sums need float64: a large value that has left must leave no trace.
    columns = np.zeros(nx + 2 * half + 1)
    inside = columns[half + 1 :]
    for i in range(-half, ny):
        if i + half < ny:
            entering = image[i + half]
            for j in range(nx):
                inside[j] += entering[j]
        if i - half > 0:
            leaving = image[i - half - 1]
            for j in range(nx):
                inside[j] -= leaving[j]
        if i >= 0:
            total, ahead, row = columns[:size].sum(), columns[size:], mean[i]
            for j in range(nx):
                total += ahead[j] - columns[j]
                row[j] = total * scale


@compiled
def nan_median(
    padded: HostArray, width: int, size: int, network: HostArray, median: HostArray
) -> None:
    """`padded` is an image of this width as one flat row, and `median` is laid out alike."""
    # Lane n holds the n-th neighbour of every node in a strip; NaN becomes inf and sorts last.
    # Unsigned offsets into flat arrays spare the cost of a view for each comparison.
    strip = np.uint64(MEDIAN_STRIP)
    lanes = np.empty(size * size * MEDIAN_STRIP, np.float32)
    count = np.empty(MEDIAN_STRIP, np.int32)
    for start in range(0, len(median), MEDIAN_STRIP):
        count[:] = 0
        for n in range(size * size):
            first, lane = np.uint64(start + n // size * width + n % size), np.uint64(n) * strip
            for j in range(strip):
                value = padded[first + np.uint64(j)]
                lanes[lane + np.uint64(j)] = value if value == value else INFINITY
                count[j] += np.int32(value == value)
        for step in range(len(network)):
            low, high = np.uint64(network[step, 0]) * strip, np.uint64(network[step, 1]) * strip
            for j in range(strip):
                a, b = lanes[low + np.uint64(j)], lanes[high + np.uint64(j)]
                lanes[low + np.uint64(j)] = a if a < b else b
                lanes[high + np.uint64(j)] = b if a < b else a
        centres, result = padded[start + size // 2 * (width + 1) :], median[start:]
        for i in range(MEDIAN_STRIP):
            lower = np.uint64((max(count[i] - 1, 0) >> 1) * MEDIAN_STRIP + i)
            upper = np.uint64((count[i] >> 1) * MEDIAN_STRIP + i)
            middle = HALF * (lanes[lower] + lanes[upper])
            result[i] = middle if centres[i] == centres[i] else centres[i]
