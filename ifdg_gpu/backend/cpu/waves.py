"""The wave solver's loops, in Numba.

The grid is swept in runs of a few rows, with the halos between them, where the medium is 0.
Derivatives are summed in scratch runs that stay in the cache, so each field crosses the memory bus
once a half step. Indices are unsigned, which spares
the test for negative ones that would keep the loops from vectorising.
"""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import ONE, ZERO, compiled, inlined, step, use_widest_vectors
from ifdg_gpu.datasets.arrays import HostArray

HALO = 2
"""The cells of zeros round a wavefield; see `advance_wave`."""

Index = np.uint64
Taps = tuple[Index, Index, tuple[np.float32, np.float32, np.float32, np.float32]]
"""Where the first of four values lies, the distance between them, and their weights."""
Tables = tuple[HostArray, HostArray, HostArray]
"""The memory of one half step, the stencils and the profiles."""
Layout = tuple[tuple[int, int, int, int], tuple[int, int, int], int]
"""The cells along z, y and x and across an edge; the strides of the axes; the size of a field."""
Place = tuple[int, int, int]
"""Where a run starts in a field, and its z and first y."""
Scratch = tuple[HostArray, HostArray, HostArray, HostArray]
"""Three runs to work in, which are 0 between uses, and the sponge."""
Damping = tuple[np.float32, np.float32]
"""A field is multiplied by the first, plus the second times the sponge along x and y."""

# Sources peak at 1. Ahead of a wave, values would sink to denormals, which are 100 times slower.
_NOTHING = np.float32(1e-22)
# The cells in a run, at least. Runs are swept downward, while those above are still in the cache.
_RUN = 4000


@inlined
def _flushed(value: np.float32) -> np.float32:
    return ZERO if abs(value) < _NOTHING else value


@inlined
def _derivative(wave: HostArray, taps: Taps, x: int) -> np.float32:
    first, stride, (a, b, c, d) = taps
    n, m = first + Index(x), first + Index(x) + stride + stride
    total: np.float32 = a * wave[n] + b * wave[n + stride] + c * wave[m] + d * wave[m + stride]
    return total


@inlined
def _taps(
    stencils: HostArray, layout: Layout, place: Place, stress: bool, component: int, axis: int
) -> Taps:
    """Of the derivative of a velocity, or of the stress that drives it, along one axis."""
    axes, is_along, stride = len(stencils), component == axis, layout[1][axis]
    field = component if stress else axes + axis if is_along else 2 * axes + component + axis - 1
    first = field * layout[2] + place[0] - (2 if is_along != stress else 1) * stride
    kind, n = 2 * stress + is_along, place[1] if axis == 1 else 0
    table = stencils[axis, kind]
    return Index(first), Index(stride), (table[n, 0], table[n, 1], table[n, 2], table[n, 3])


@step
def _absorb_ends(
    out: HostArray, wave: HostArray, taps: Taps, kept: HostArray, profile: HostArray, layout: Layout
) -> None:
    (_, _, nx, width), length = layout[0], layout[1][2]
    gain, decay = profile[0], profile[1]
    for end in range(2 * ((len(out) + 2 * HALO) // length)):
        start = end % 2 * (nx - width)
        shift = end // 2 * length + start
        for n in range(width):
            x, m = Index(start + n), Index(end * width + n)
            kept[m] = _flushed(decay[x] * kept[m] + gain[x] * _derivative(wave, taps, shift + n))
            out[Index(shift + n)] += kept[m]


@step
def _absorb_row(
    out: HostArray, wave: HostArray, taps: Taps, kept: HostArray, gain: float, decay: float
) -> None:
    for x in range(len(out)):
        kept[x] = _flushed(decay * kept[x] + gain * _derivative(wave, taps, x))
        out[x] += kept[x]


@inlined
def _absorb(
    out: HostArray,
    wave: HostArray,
    tables: Tables,
    layout: Layout,
    place: Place,
    term: tuple[bool, int, int],
) -> None:
    """Add what the absorbing edges make of a term, whose arguments are those of `_taps`."""
    (memory, stencils, profiles), (stress, component, axis) = tables, term
    (nz, ny, nx, width), (_, z, first_y), length = layout[0], place, layout[1][2]
    if axis == 1 and z < nz - width:
        return
    taps, kept = _taps(stencils, layout, place, stress, component, axis), memory[component]
    profile = profiles[axis, 2 if (component == axis) != stress else 0 :]
    if axis == 0:
        _absorb_ends(out, wave, taps, kept[(z * ny + first_y) * 2 * width :], profile, layout)
        return
    for shift in range(0, len(out), length):
        y = first_y + shift // length
        if axis == 1:
            n, start = z, 2 * width * nz * ny + ((z - nz + width) * ny + y) * nx
        elif width <= y < ny - width:
            continue
        else:
            strip = y if y < width else y - ny + 2 * width
            n, start = y, width * ny * (2 * nz + nx) + (z * 2 * width + strip) * nx
        row, shifted = out[shift : shift + nx], (taps[0] + Index(shift), taps[1], taps[2])
        _absorb_row(row, wave, shifted, kept[start:], profile[0, n], profile[1, n])


@step
def _clear(run: HostArray) -> None:
    for x in range(len(run)):
        run[x] = ZERO


@inlined
def _renew(field: HostArray, x: int, change: float, sponge: HostArray, damping: Damping) -> None:
    field[x] = _flushed((damping[0] + damping[1] * sponge[x]) * field[x] + change)


@step
def _update(
    field: HostArray,
    factor: HostArray,
    wave: HostArray,
    terms: tuple[Taps, Taps, Taps],
    count: int,
    scratch: Scratch,
    damping: Damping,
) -> None:
    """Add `count` derivatives, and what the edges left in the first scratch run, and clear that."""
    use_widest_vectors()
    (one, two, three), edges, sponge = terms, scratch[0], scratch[3]
    if count == 2:
        for x in range(len(edges)):
            rate = edges[x] + _derivative(wave, one, x) + _derivative(wave, two, x)
            _renew(field, x, factor[x] * rate, sponge, damping)
    else:
        for x in range(len(edges)):
            rate = edges[x] + _derivative(wave, one, x) + _derivative(wave, two, x)
            _renew(field, x, factor[x] * (rate + _derivative(wave, three, x)), sponge, damping)
    _clear(edges)


@step
def _add_derivative(out: HostArray, wave: HostArray, taps: Taps) -> None:
    use_widest_vectors()
    for x in range(len(out)):
        out[x] += _derivative(wave, taps, x)


@step
def _update_normals(
    wave: HostArray, medium: HostArray, size: int, axes: int, scratch: Scratch, damping: Damping
) -> None:
    """From the rates of strain in the scratch runs, which are cleared."""
    use_widest_vectors()
    xx, zz, yy, sponge = scratch
    twice_rigidity, along_x, along_z, along_y = medium[size:], wave, wave[size:], wave[2 * size :]
    if axes == 2:
        for x in range(len(xx)):
            shared = medium[x] * (xx[x] + zz[x])
            _renew(along_x, x, shared + twice_rigidity[x] * xx[x], sponge, damping)
            _renew(along_z, x, shared + twice_rigidity[x] * zz[x], sponge, damping)
    else:
        for x in range(len(xx)):
            shared = medium[x] * (xx[x] + zz[x] + yy[x])
            _renew(along_x, x, shared + twice_rigidity[x] * xx[x], sponge, damping)
            _renew(along_z, x, shared + twice_rigidity[x] * zz[x], sponge, damping)
            _renew(along_y, x, shared + twice_rigidity[x] * yy[x], sponge, damping)
    for i in range(axes):
        _clear(scratch[i])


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
    rim, size = HALO * (axes - 2), planes * lines * length
    nz, ny, nx = planes - 2 * HALO, lines - 2 * rim, length - 2 * HALO
    fields, factors = wave.reshape(-1), medium.reshape(-1)
    tables = memory[int(stress)], stencils, profiles
    layout = (nz, ny, nx, width), (1, lines * length, length), size
    slab = min(_RUN // length + 1, ny)
    buffer = np.zeros((4, slab * length), np.float32)
    for y in range(0, ny, slab):
        rows = min(slab, ny - y)
        for n in range(rows):
            across = profiles[2, 4, y + n] if axes == 3 else ONE
            for x in range(nx):
                buffer[3, n * length + x] = across * profiles[0, 4, x]
        run = rows * length - 2 * HALO
        scratch = buffer[0, :run], buffer[1, :run], buffer[2, :run], buffer[3]
        for z in range(top, bottom):
            damping = ONE - profiles[1, 4, z], profiles[1, 4, z]
            place = ((z + HALO) * lines + y + rim) * length + HALO, z, y
            if stress:
                _advance_stresses(fields, factors, tables, scratch, layout, place, damping)
            else:
                _advance_velocities(fields, factors, tables, scratch, layout, place, damping)


@step
def _advance_velocities(
    wave: HostArray,
    medium: HostArray,
    tables: Tables,
    scratch: Scratch,
    layout: Layout,
    place: Place,
    damping: Damping,
) -> None:
    use_widest_vectors()
    stencils, axes = tables[1], len(tables[1])
    for i in range(axes):
        for axis in range(axes):
            _absorb(scratch[0], wave, tables, layout, place, (False, i, axis))
        terms = (
            _taps(stencils, layout, place, False, i, 0),
            _taps(stencils, layout, place, False, i, 1),
            _taps(stencils, layout, place, False, i, axes - 1),
        )
        row = i * layout[2] + place[0]
        _update(wave[row:], medium[row:], wave, terms, axes, scratch, damping)


@step
def _advance_stresses(
    wave: HostArray,
    medium: HostArray,
    tables: Tables,
    scratch: Scratch,
    layout: Layout,
    place: Place,
    damping: Damping,
) -> None:
    use_widest_vectors()
    stencils, axes, size, row = tables[1], len(tables[1]), layout[2], place[0]
    for i in range(axes):
        _absorb(scratch[i], wave, tables, layout, place, (True, i, i))
        _add_derivative(scratch[i], wave, _taps(stencils, layout, place, True, i, i))
    normal = axes * size + row
    _update_normals(wave[normal:], medium[normal:], size, axes, scratch, damping)
    for i in range(1, axes):
        for j in range(i):
            _absorb(scratch[0], wave, tables, layout, place, (True, i, j))
            _absorb(scratch[0], wave, tables, layout, place, (True, j, i))
            one = _taps(stencils, layout, place, True, i, j)
            terms = one, _taps(stencils, layout, place, True, j, i), one
            field, factor = (2 * axes + i + j - 1) * size + row, (axes + i + j + 1) * size + row
            _update(wave[field:], medium[factor:], wave, terms, 2, scratch, damping)


@compiled
def add_sparse(
    target: HostArray,
    rows: HostArray,
    bounds: HostArray,
    columns: HostArray,
    weights: HostArray,
    source: HostArray,
) -> None:
    for n in range(len(rows)):
        total = ZERO
        for entry in range(bounds[n], bounds[n + 1]):
            total += weights[Index(entry)] * source[Index(columns[Index(entry)])]
        target[Index(rows[n])] += total
