"""The hot loops of gradiometry about a carrier, in Numba. Lanes run across maps.

Calls to sin, log and atan2 would be scalar, so short series stand in for them.
"""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import HALF, INFINITY, ONE, ZERO, compiled, half_sine, inlined
from ifdg_gpu.backend.cpu.lanes import (
    LANES,
    Lanes,
    least,
    load,
    most,
    nearest_whole,
    prefetch,
    root,
    single,
    split_power,
    spread,
    store,
    where,
)
from ifdg_gpu.datasets.arrays import HostArray

RULES = WAVENUMBER, SHARE, FLOOR, FOOT, RISE, END, FALL = range(7)
_TWO, _EIGHT, _NINE, _TEN, _PI = (np.float32(value) for value in (2, 8, 9, 10, np.pi))
_LOG_2, _NOT_A_NUMBER, _TINY = (np.float32(value) for value in (np.log(2), np.nan, 1.2e-38))
_T3, _T5, _T7, _T9, _T11, _T13 = (np.float32(1 / n) for n in range(3, 15, 2))
# The middle of the range that the series for the logarithm has to cover.
_USUAL_SIZE = np.float32(2**-0.25)
_WORST_MISFIT, _LEAST_TOTAL, _LARGEST_EXCESS = np.float32(100), np.float32(1e-20), np.float32(3)
# So many sites are turned from lanes across maps into rows of one map.
_STRIP = 2048
# In nodes, whose maps lie too far apart for the CPU to foresee. Later sites need later nodes.
_AHEAD = 16


@compiled
def shift_phase(
    values: HostArray, scale: HostArray, rows: HostArray, columns: HostArray, low: int, high: int
) -> None:
    for row in range(len(values)):
        cycles, own = rows[row] / (2 * np.pi), row if len(scale) > 1 else 0
        for column in range(low, high, LANES):
            count = high - column
            turns = load(columns, (column,), count) * cycles
            z = single(turns - nearest_whole(turns))
            a, b = half_sine(z), half_sine(HALF - abs(z))
            size = (
                load(scale, (own, column), count) if scale.shape[1] > 1 else spread(scale[own, 0])
            )
            cos, sin = (ONE - a * a * _EIGHT) * size, a * b * _EIGHT * size
            x, y = load(values, (row, column), count)
            x, y = x * cos - y * sin, x * sin + y * cos
            is_finite = abs(x) + abs(y) < INFINITY
            shifted = where(is_finite, x, ZERO), where(is_finite, y, ZERO)
            store(values, (row, column), count, shifted)


@inlined
def _odd_series(t: Lanes, square: Lanes) -> Lanes:
    """Return atanh(t) if `square` is t², and atan(t) if it is -t²; good to 1e-7 up to 0.42."""
    tail = _T7 + square * (_T9 + square * (_T11 + square * _T13))
    return t + t * square * (_T3 + square * (_T5 + square * tail))


@compiled
def site_logarithms(
    field: HostArray,
    bounds: HostArray,
    nodes: HostArray,
    weights: HostArray,
    measured: HostArray,
    first: int,
    logs: HostArray,
) -> None:
    for site in range(len(logs)):
        for m in range(0, logs.shape[2], LANES):
            count = logs.shape[2] - m
            x = y = known = own = spread(ZERO)
            for entry in range(np.uint64(bounds[site]), np.uint64(bounds[site + 1])):
                node, weight = np.uint64(nodes[entry]), weights[entry]
                real, imag = load(field, (node, first + m), count)
                prefetch(field, (np.int64(node) + _AHEAD, first + m))
                prefetch(field, (np.int64(node) + _AHEAD, first + m + LANES // 2))
                present = where(abs(real) + abs(imag) > ZERO, weight, ZERO)
                x, y = x + real * weight, y + imag * weight
                known, own = known + present, own + present * measured[node]
            larger = most(abs(x), abs(y))
            tangent = least(abs(x), abs(y)) / larger
            secant = root(tangent * tangent + ONE)
            t = tangent / (secant + ONE)
            angle = _odd_series(t, -t * t) * _TWO
            angle = where(abs(y) > abs(x), HALF * _PI - angle, angle)
            angle = where(x < ZERO, _PI - angle, angle)
            mantissa, exponent = split_power(larger)
            t = (mantissa * secant - _USUAL_SIZE) / (mantissa * secant + _USUAL_SIZE)
            rest = where(larger > _TINY, _odd_series(t, t * t) * _TWO, _NOT_A_NUMBER)
            store(logs, (site, 0, m), count, exponent)
            store(logs, (site, 1, m), count, rest)
            store(logs, (site, 2, m), count, where(y < ZERO, -angle, angle))
            store(logs, (site, 3, m), count, own * least(most(known * _TEN - _NINE, ZERO), ONE))


@compiled
def carrier_ratios(
    logs: HostArray,
    members: HostArray,
    stencils: HostArray,
    sites: HostArray,
    rules: HostArray,
    source_x: np.float32,
    source_y: np.float32,
    first: int,
    ratios: HostArray,
) -> None:
    for site in range(len(logs)):
        east, north = sites[site, 0] - source_x, sites[site, 1] - source_y
        offset = np.sqrt(east * east + north * north)
        east, north = east / offset, north / offset
        for m in range(0, logs.shape[2], LANES):
            count, column = logs.shape[2] - m, first + m
            exponent, rest = load(logs, (site, 0, m), count), load(logs, (site, 1, m), count)
            angle = load(logs, (site, 2, m), count)
            ax = px = ay = py = ac = pc = spread(ZERO)
            for member in range(1, members.shape[1]):
                other = np.uint64(members[site, member])
                rise = (load(logs, (other, 0, m), count) - exponent) * _LOG_2
                rise = rise + (load(logs, (other, 1, m), count) - rest)
                turn = load(logs, (other, 2, m), count) - angle
                turn = turn - nearest_whole(turn * (HALF / _PI)) * (_TWO * _PI)
                ax, px = (
                    ax + rise * stencils[site, member, 0],
                    px + turn * stencils[site, member, 0],
                )
                ay, py = (
                    ay + rise * stencils[site, member, 1],
                    py + turn * stencils[site, member, 1],
                )
                ac, pc = (
                    ac + rise * stencils[site, member, 2],
                    pc + turn * stencils[site, member, 2],
                )

            # The gradient of the whole field's logarithm, in units of the carrier's wavenumber.
            wavenumber = load(rules, (WAVENUMBER, column), count)
            length = ONE / wavenumber
            bend = length * (ONE / offset)
            ax, px = ax * length - bend * (HALF * east), px * length - east
            ay, py = ay * length - bend * (HALF * north), py * length - north
            curvature = load(rules, (SHARE, column), count) * length * length
            real = px * px + py * py - ax * ax - ay * ay - curvature * ac
            imag = bend - (ax * px + ay * py) * _TWO - curvature * pc

            rising = (offset - load(rules, (FOOT, column), count)) * load(
                rules, (RISE, column), count
            )
            falling = (load(rules, (END, column), count) - offset) * load(
                rules, (FALL, column), count
            )
            prior = least(most(least(rising, falling), ZERO), ONE) * sites[site, 2]
            prior = prior * least(most(wavenumber * (offset / _PI) - ONE, ZERO), ONE)
            prior = prior * load(logs, (site, 3, m), count)
            is_finite, planes = abs(real) + abs(imag) < INFINITY, (prior, real, imag, -px, -py)
            for plane in range(ratios.shape[1]):
                store(ratios, (site, plane, m), count, where(is_finite, planes[plane], ZERO))


@inlined
def _add(sums: HostArray, index: tuple[int, int], count: int, term: Lanes) -> None:
    prefetch(sums, (index[0], index[1] + _AHEAD * LANES))
    store(sums, index, count, load(sums, index, count) + term)


@inlined
def _clipped(values: Lanes, limit: np.float32) -> Lanes:
    return least(most(values, -limit), limit)


@compiled
def stack_carrier(
    sums: HostArray, ratios: HostArray, members: HostArray, rules: HostArray, first: int, place: int
) -> None:
    sites, planes, maps = ratios.shape
    # A row's length is no power of two, at which all rows would compete for one place in the cache.
    rows, weights = (
        np.empty((LANES, planes, _STRIP + LANES), np.float32),
        np.empty(LANES, np.float32),
    )
    for start in range(0, sites, _STRIP):
        length = min(_STRIP, sites - start)
        for m in range(0, maps, LANES):
            count = min(maps - m, LANES)
            floor = load(rules, (FLOOR, first + m), count)
            for site in range(start, start + length):
                misfit = total = spread(ZERO)
                for member in range(members.shape[1]):
                    other = np.int64(members[site, member])
                    if member == 0 or other != site:
                        prior = load(ratios, (other, 0, m), count)
                        twin = load(ratios, (other, 2, m), count)
                        misfit = misfit + prior * least(twin * twin, _WORST_MISFIT)
                        total = total + prior
                misfit = misfit / most(total, _LEAST_TOTAL)
                weight = load(ratios, (site, 0, m), count) * floor / (misfit + floor)
                store(weights, (0,), LANES, weight)
                at, own = np.uint64(site - start), np.uint64(site)
                for lane in range(np.uint64(count)):
                    rows[lane, 0, at] = weights[lane]
                for plane in range(np.uint64(1), np.uint64(planes)):
                    for lane in range(np.uint64(count)):
                        rows[lane, plane, at] = ratios[own, plane, np.uint64(m) + lane]

            for lane in range(count):
                for n in range(0, length, LANES):
                    row, site, left = first + m + lane, place + start + n, length - n
                    weight = load(rows, (lane, 0, n), left)
                    excess = _clipped(load(rows, (lane, 1, n), left) - ONE, _LARGEST_EXCESS)
                    twin = _clipped(load(rows, (lane, 2, n), left), _LARGEST_EXCESS)
                    factors = spread(ONE), weight, excess, excess * excess, twin, twin * twin
                    for plane in range(6):
                        _add(sums, (row, site + plane * sites), left, weight * factors[plane])
                    if planes > 3:
                        east = _clipped(load(rows, (lane, 3, n), left), _TWO)
                        north = _clipped(load(rows, (lane, 4, n), left), _TWO)
                        a, b = east * east - north * north, -east * north * _TWO
                        further = a, b, a * a, a * b, b * b, excess * a, excess * b
                        for plane in range(7):
                            _add(
                                sums,
                                (row, site + (6 + plane) * sites),
                                left,
                                weight * further[plane],
                            )


@compiled
def count_traces(
    sums: HostArray,
    present: HostArray,
    kinds: HostArray,
    offsets: HostArray,
    scale: HostArray,
    rules: HostArray,
    low: int,
    high: int,
) -> None:
    for m in range(low, high):
        fold, own = sums[m], present[kinds[m]]
        nearest, furthest = max(rules[FOOT, m], _PI / rules[WAVENUMBER, m]), rules[END, m]
        for node in range(len(offsets)):
            r = np.float32(offsets[node])
            fold[node] += (own[node] > 0) & (scale[node] > 0) & (r > nearest) & (r < furthest)
