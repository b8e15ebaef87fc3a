"""The wave solver."""

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import waves as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

HALO = cpu.HALO
# Neighbouring rows share the values of their stencils through the cache.
_WAVE_BLOCK = 32, 8


def advance_wave(
    backend: Backend,
    wave: Array,
    medium: Array,
    memory: Array,
    stencils: Array,
    profiles: Array,
    width: int,
    stress: bool,
    top: int,
    bottom: int,
) -> None:
    """Update the stresses or the velocities of `wave` (field, z, y, x) from `top` to `bottom`.

    Axes are numbered x, z, y; a plane has two, and one cell with no halo along y. The fields
    are the velocities, the normal stresses, and the shear stresses xz, xy and zy. `medium`
    holds the factors of their updates: 1 / density for each velocity, lambda, 2 mu, and mu
    for each shear stress.

    Both arrays are 0 in their halos. Velocity i, or the stress that drives it, is
    differentiated along axis a with the four weights `stencils[a, 2 * stress + (i == a), n]`,
    where n is the cell along z and else 0. They start two cells back if the result lies on a
    face, and else one. Within `width` cells of the sides and the bottom, a memory
    m = decay · m + gain · derivative is added to the derivative. `memory[stress, i]` holds
    the strips across x, z and y in turn. `profiles[a]` holds gain and decay at centres, the
    same at faces, and a sponge s: all fields are multiplied by 1 + s_z (s_x s_y - 1).
    """
    arrays = wave, medium, memory, stencils, profiles
    if backend.launch:
        axes, (_, planes, lines, length) = len(stencils), wave.shape
        cells = planes - 2 * HALO, lines - 2 * HALO * (axes - 2), length - 2 * HALO
        sizes = *cells, width, profiles.shape[2], memory.shape[2], top, bottom, axes
        threads = cells[2], (bottom - top) * cells[1]
        backend.launch("advance_wave", threads, _WAVE_BLOCK, *arrays, *sizes, stress)
    else:
        backend.call(cpu.advance_wave, *arrays, width, stress, top, bottom)


def add_sparse(
    backend: Backend,
    target: Array,
    rows: Array,
    bounds: Array,
    columns: Array,
    weights: Array,
    source: Array,
) -> None:
    """Add to the distinct `rows` of a vector the product of a CSR matrix with `source`."""
    arrays = target, rows, bounds, columns, weights, source
    if backend.launch:
        backend.launch("add_sparse", (len(rows), 1), ROW_BLOCK, *arrays, len(rows))
    else:
        backend.call(cpu.add_sparse, *arrays)
