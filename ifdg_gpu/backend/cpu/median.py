"""Medians in lockstep, by a fixed list of comparisons that sorts."""

from functools import cache

import numpy as np

from ifdg_gpu.backend.cpu.compiling import HALF, INFINITY, compiled
from ifdg_gpu.datasets.arrays import HostArray

# Nodes sorted in lockstep. Their 5 x 5 neighbours fit in the fastest cache.
MEDIAN_STRIP = 256


@cache
def lower_half_network(count: int) -> HostArray:
    """Return pairs (low, high) whose exchange sorts places 0 to count // 2 of `count` values.

    This is Batcher's odd-even merge sort, less the comparisons that only order the upper half.
    """
    pairs = []
    for level in range(max(count - 1, 0).bit_length()):
        run = 1 << level
        for gap in (run >> shift for shift in range(level + 1)):
            for base in range(gap % run, count - gap, 2 * gap):
                lows = range(base, min(base + gap, count - gap))
                pairs += [(i, i + gap) for i in lows if i // (2 * run) == (i + gap) // (2 * run)]
    needed = set(range(count // 2 + 1))
    kept = []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.int64).reshape(-1, 2)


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
