"""A fixed list of comparisons that sorts, so that many medians can be taken in lockstep."""

from functools import cache

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray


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
