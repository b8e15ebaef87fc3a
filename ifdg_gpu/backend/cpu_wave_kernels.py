"""The wave solver's loops, in Numba. `Backend` documents what they compute.

The grid is swept a row at a time. Derivatives are summed in scratch rows that stay in the fastest
cache, so each field crosses the memory bus once a half step. Indices are unsigned, which spares
the test for negative ones that would keep the loops from vectorising.
"""

import numpy as np

from ifdg_gpu.backend.base import HALO
from ifdg_gpu.backend.cpu_kernels import ZERO, compiled, inlined, step
from ifdg_gpu.datasets.arrays import HostArray

Index = np.uint64
Taps = tuple[Index, Index, tuple[np.float32, np.float32, np.float32, np.float32]]
"""Where the first of four values lies, the distance between them, and their weights."""

# Sources peak at 1. Ahead of a wave, values would sink to denormals, which are 100 times slower.
_NOTHING = np.float32(1e-22)
# Rows along y that are swept down together, so that those above are still in the cache.
_SLAB = 16


@inlined
def _flushed(value: np.float32) -> np.float32:
    return ZERO if abs(value) < _NOTHING else value


@inlined
def _derivative(wave: HostArray, taps: Taps, x: Index) -> np.float32:
    first, stride, (a, b, c, d) = taps
    n = first + x
    near = a * wave[n] + b * wave[n + stride]
    total: np.float32 = near + c * wave[n + stride + stride] + d * wave[n + stride + stride + stride]
    return total


@step
def _differentiate(out: HostArray, wave: HostArray, taps: Taps, adding: bool) -> None:
    if adding:
        for x in range(len(out)):
            out[x] += _derivative(wave, taps, Index(x))
    else:
        for x in range(len(out)):
            out[x] = _derivative(wave, taps, Index(x))


@step
def _absorb_along_row(
    out: HostArray, wave: HostArray, taps: Taps, memory: HostArray, gain: HostArray, decay: HostArray
) -> None:
    for x in range(len(memory)):
        memory[x] = _flushed(decay[x] * memory[x] + gain[x] * _derivative(wave, taps, Index(x)))
        out[x] += memory[x]


@step
def _absorb_whole_row(
    out: HostArray, wave: HostArray, taps: Taps, memory: HostArray, gain: float, decay: float
) -> None:
    for x in range(len(out)):
        memory[x] = _flushed(decay * memory[x] + gain * _derivative(wave, taps, Index(x)))
        out[x] += memory[x]


@step
def _update(
    field: HostArray, factor: HostArray, rate: HostArray, sponge: HostArray, damping: float
) -> None:
    for x in range(len(rate)):
        field[x] = _flushed(damping * sponge[x] * field[x] + factor[x] * rate[x])


@step
def _sum_rows(out: HostArray, factor: HostArray, rates: HostArray, axes: int) -> None:
    one, two, three = rates[0], rates[1], rates[axes - 1]
    share = np.float32(axes - 2)
    for x in range(len(out)):
        out[x] = factor[x] * (one[x] + two[x] + share * three[x])


@step
def _update_normal(
    field: HostArray, factor: HostArray, rate: HostArray, shared: HostArray, sponge: HostArray, damping: float
) -> None:
    for x in range(len(rate)):
        field[x] = _flushed(damping * sponge[x] * field[x] + factor[x] * rate[x] + shared[x])


@compiled
def advance_wave(
    wave: HostArray,
    medium: HostArray,
    memory: HostArray,
    stencils: HostArray,
    profiles: HostArray,
    width: int,
    stress: bool,
    top: int,
    bottom: int,
) -> None:
    axes, (_, planes, lines, length) = len(stencils), wave.shape
    rim = HALO * (axes - 2)
    nz, ny, nx = planes - 2 * HALO, lines - 2 * rim, length - 2 * HALO
    fields, factors, size = wave.reshape(-1), medium.reshape(-1), planes * lines * length
    scratch = np.empty((4, nx), np.float32)
    layout = (nz, ny, nx, width), (1, lines * length, length), size
    for slab in range(0, ny, _SLAB):
        for z in range(top, bottom):
            for y in range(slab, min(slab + _SLAB, ny)):
                row = ((z + HALO) * lines + y + rim) * length + HALO
                _advance_row(fields, factors, memory, stencils, profiles, scratch, layout, (row, z, y), stress)


Layout = tuple[tuple[int, int, int, int], tuple[int, int, int], int]
"""The cells along z, y and x and across an edge; the strides of the axes; the size of a field."""


@inlined
def _add_term(
    out: HostArray,
    adding: bool,
    arrays: tuple[HostArray, HostArray, HostArray, HostArray],
    layout: Layout,
    place: tuple[int, int, int],
    stress: bool,
    component: int,
    axis: int,
) -> None:
    """Differentiate a velocity, or the stress that drives it, along one axis."""
    (fields, memory, stencils, profiles), (row, z, y) = arrays, place
    (nz, ny, nx, width), strides, size = layout
    axes, is_along, index = len(stencils), component == axis, 0 if axis == 0 else z if axis == 1 else y
    field = component if stress else axes + axis if is_along else 2 * axes + component + axis - 1
    to_face, kind = int(is_along != stress), 2 * stress + is_along
    first, stride = field * size + row - (1 + to_face) * strides[axis], Index(strides[axis])
    w = stencils[axis, kind, index]
    weights = w[0], w[1], w[2], w[3]
    _differentiate(out, fields, (Index(first), stride, weights), adding)

    kept, gain, decay = memory[int(stress), component], profiles[axis, 2 * to_face], profiles[axis, 2 * to_face + 1]
    if axis == 0:
        for side in range(2):
            x, start = side * (nx - width), ((z * ny + y) * 2 + side) * width
            taps = Index(first + x), stride, weights
            _absorb_along_row(out[x:], fields, taps, kept[start : start + width], gain[x:], decay[x:])
        return
    if axis == 1 and z >= nz - width:
        start = 2 * width * nz * ny + ((z - nz + width) * ny + y) * nx
    elif axis == 2 and not width <= y < ny - width:
        strip = y if y < width else y - ny + 2 * width
        start = width * ny * (2 * nz + nx) + (z * 2 * width + strip) * nx
    else:
        return
    taps = Index(first), stride, weights
    _absorb_whole_row(out, fields, taps, kept[start:], gain[index], decay[index])


@step
def _advance_row(
    fields: HostArray,
    factors: HostArray,
    memory: HostArray,
    stencils: HostArray,
    profiles: HostArray,
    scratch: HostArray,
    layout: Layout,
    place: tuple[int, int, int],
    stress: bool,
) -> None:
    arrays, axes, size, (row, z, y) = (fields, memory, stencils, profiles), len(stencils), layout[2], place
    sponge, damping = profiles[0, 4], profiles[1, 4, z]
    if axes == 3:
        damping *= profiles[2, 4, y]
    if not stress:
        for i in range(axes):
            for axis in range(axes):
                _add_term(scratch[0], axis > 0, arrays, layout, place, False, i, axis)
            _update(fields[i * size + row :], factors[i * size + row :], scratch[0], sponge, damping)
        return
    for i in range(axes):
        _add_term(scratch[i], False, arrays, layout, place, True, i, i)
    _sum_rows(scratch[3], factors[axes * size + row :], scratch, axes)
    for i in range(axes):
        field, factor = fields[(axes + i) * size + row :], factors[(axes + 1) * size + row :]
        _update_normal(field, factor, scratch[i], scratch[3], sponge, damping)
    for i in range(1, axes):
        for j in range(i):
            for turn in range(2):
                _add_term(scratch[0], turn > 0, arrays, layout, place, True, j if turn else i, i if turn else j)
            field, factor = (2 * axes + i + j - 1) * size + row, (axes + i + j + 1) * size + row
            _update(fields[field:], factors[factor:], scratch[0], sponge, damping)


@compiled
def add_sparse(
    target: HostArray, rows: HostArray, bounds: HostArray, columns: HostArray, weights: HostArray, source: HostArray
) -> None:
    for n in range(len(rows)):
        total = ZERO
        for entry in range(bounds[n], bounds[n + 1]):
            total += weights[Index(entry)] * source[Index(columns[Index(entry)])]
        target[Index(rows[n])] += total
