"""The spectra of windowed traces, in Numba."""

from typing import Any

import numpy as np
from numba.core.codegen import get_host_cpu_features

from ifdg_gpu.backend.cpu.compiling import HALF, ONE, ZERO, compiled, half_sine, inlined
from ifdg_gpu.backend.cpu.lanes import (
    LANES,
    Lanes,
    least,
    load,
    most,
    prefetch,
    spread,
    store,
    where,
)
from ifdg_gpu.datasets.arrays import HostArray

# Their sums, and a row of the waves, just fill the registers of a CPU with AVX2.
_TRACES = 6
_AHEAD = 16  # nodes
_COLUMNS = LANES * (2 if get_host_cpu_features().count("+avx512f") else 1)


@inlined
def _masked(
    traces: HostArray,
    rows: HostArray,
    places: HostArray,
    edges: HostArray,
    taper: float,
    low: int,
    high: int,
    masked: HostArray,
) -> None:
    origin, slope = places[low], np.float32(1 / taper)
    for n in range(_TRACES):
        begin, end = np.float32(edges[n, 0] - origin), np.float32(edges[n, 1] - origin)
        for j in range(low, high, LANES):
            place = load(places, (j,), high - j) - origin
            ramp = least(least(place - begin, end - place) * slope, ZERO) + ONE
            mask = half_sine(most(ramp, ZERO) - HALF) + HALF
            values = load(traces, (rows[n], j), high - j) * mask
            store(masked, (n, j), LANES, where(ramp > ZERO, values, ZERO))


@inlined
def _added(sums: Any, wave: Lanes, masked: HostArray, j: int) -> Any:
    a, b, c, d, e, f = sums
    a, b, c = a + wave * masked[0, j], b + wave * masked[1, j], c + wave * masked[2, j]
    return a, b, c, d + wave * masked[3, j], e + wave * masked[4, j], f + wave * masked[5, j]


@inlined
def _transformed(
    masked: HostArray, waves: HostArray, column: int, low: int, high: int, sums: HostArray
) -> None:
    zero = spread(ZERO)
    first = second = zero, zero, zero, zero, zero, zero
    # Unsigned indices spare the test for counting from the end.
    for j in range(np.uint64(low), np.uint64(high)):
        first = _added(first, load(waves, (j, column), LANES), masked, j)
        if _COLUMNS > LANES:
            second = _added(second, load(waves, (j, column + LANES), LANES), masked, j)
    for n in range(_TRACES):
        store(sums, (n, 0), LANES, first[n])
        store(sums, (n, LANES), LANES, second[n])


@compiled
def add_window_spectra(
    spectra: HostArray,
    by_node: bool,
    traces: HostArray,
    block: HostArray,
    offsets: HostArray,
    bands: HostArray,
    rules: HostArray,
    places: HostArray,
    waves: HostArray,
    piece: float,
    to_a_piece: int,
    overwrite: bool,
) -> None:
    """`spectra` and `waves` are pairs of reals. `places` and `waves` begin with the block."""
    corner, width, pitch, length = block[1], block[3], block[4], traces.shape[1]
    masked = np.empty((_TRACES, length + LANES), np.float32)
    sums, edges = np.empty((_TRACES, 2 * LANES), np.float32), np.empty((_TRACES, 2))
    rows, nodes = np.empty(_TRACES, np.int64), np.empty(_TRACES, np.int64)
    for first in range(0, len(traces), _TRACES):
        for n in range(_TRACES):
            rows[n] = min(first + n, len(traces) - 1)
            nodes[n] = corner + rows[n] // width * pitch + rows[n] % width
            for column in range(0, spectra.shape[1] * by_node, LANES):
                prefetch(spectra, (nodes[n], column))
        for band in range(len(rules)):
            rule, taper, earliest, latest = rules[band], rules[band, 10], np.inf, -np.inf
            for n in range(_TRACES):
                r = offsets[nodes[n]]
                opens, closes = rule[0] + rule[1] * r, rule[2] + rule[3] * r
                edges[n, 0] = max(min(rule[4] + rule[5] * r, closes), opens, rule[8])
                edges[n, 1] = min(max(rule[6] + rule[7] * r, opens), closes, rule[9])
                earliest, latest = min(earliest, edges[n, 0]), max(latest, edges[n, 1])
            low = max(int((earliest - taper - places[0]) / piece), 0) * to_a_piece
            high = min(int((latest + taper - places[0]) / piece + 1) * to_a_piece, length)
            if low >= high and not overwrite:
                continue
            low, high = (low, high) if low < high else (0, 0)
            _masked(traces, rows, places, edges, taper, low, high, masked)
            for column in range(2 * bands[band], 2 * bands[band + 1], _COLUMNS):
                _transformed(masked, waves, column, low, high, sums)
                count = min(2 * bands[band + 1] - column, _COLUMNS)
                for n in range(min(_TRACES, len(traces) - first)):
                    if by_node:
                        for m in range(0, count, LANES):
                            place, left = (nodes[n], column + m), count - m
                            total = load(sums, (n, m), left)
                            if not overwrite:
                                total = total + load(spectra, place, left)
                            store(spectra, place, left, total)
                        continue
                    for m in range(count):
                        place = (column + m) >> 1, 2 * nodes[n] + (m & 1)
                        spectra[place] = sums[n, m] + (ZERO if overwrite else spectra[place])


@compiled
def has_data(values: HostArray, starts: HostArray, stride: int, found: HostArray) -> None:
    for node in range(found.shape[1]):
        for row in range(len(starts)):
            prefetch(values, (starts[row] + (node + _AHEAD) * stride,))
            value = values[starts[row] + node * stride]
            found[row, node] = 0 < abs(value.real) + abs(value.imag) < np.inf
