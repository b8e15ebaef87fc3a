"""Joining the layers of a column, for many trials of frequency and phase velocity at once.

Trials lie side by side in the rows of a flat array, a sheet. With rows a fixed distance apart
LLVM can see that they do not overlap, and vectorises the loops.
"""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import compiled, inlined, step
from ifdg_gpu.backend.cpu.modes.layer_stiffness import (
    GRAZING_IN_SOLID,
    GRAZING_IN_WATER,
    Layer,
    Stiffness,
    Symmetric,
    Wave,
    cosh_and_sinh,
    love_stiffness,
    reduced_phase,
    solid_stiffness,
    water_stiffness,
)
from ifdg_gpu.datasets.arrays import HostArray

LANES = 64
VECTOR = 8
# Where rows start: those of a layer, and those of the trials. A wave takes four rows, and a
# matrix three.
P, S, MEAN, COUPLING, CLAMPED, SCALE, BELOW, ABOVE, MOTION, ENERGIES, SHEET = (
    LANES * row for row in (0, 4, 8, 11, 14, 15, 16, 19, 22, 24, 28)
)
VELOCITY, WAVENUMBER, COUNT, DETERMINANT, TRIALS = (LANES * row for row in range(5))
_ENDLESS = 1e30  # m: the half-space is a layer too thick for any wave to cross


@inlined
def matrix_at(sheet: HostArray, place: int) -> Symmetric:
    return sheet[place], sheet[place + LANES], sheet[place + 2 * LANES]


@inlined
def put_matrix(sheet: HostArray, place: int, matrix: Symmetric) -> None:
    sheet[place], sheet[place + LANES], sheet[place + 2 * LANES] = matrix


@inlined
def wave_at(sheet: HostArray, place: int) -> Wave:
    return Wave(sheet[place], *matrix_at(sheet, place + LANES))


@inlined
def mirrored(matrix: Symmetric) -> Symmetric:
    return matrix[0], -matrix[1], matrix[2]


@inlined
def invert_sum(one: Symmetric, other: Symmetric) -> tuple[Symmetric, float, float]:
    """Return the inverse, the determinant and the number of negative eigenvalues of a sum.

    A direction with no stiffness at all, such as x in water, is left out.
    """
    xx, xz, zz = one[0] + other[0], one[1] + other[1], one[2] + other[2]
    a, d = xx if xx != 0 else 1.0, zz if zz != 0 else 1.0
    determinant = a * d - xz * xz
    # Exactly on a root, rounding can leave nothing.
    determinant = determinant if determinant != 0 else 1e-16 * a * d
    share = 1 / determinant
    inverse = d * share if xx != 0 else 0.0, -xz * share, a * share if zz != 0 else 0.0
    return inverse, determinant, 1.0 if determinant < 0 else 2.0 if a < 0 else 0.0


@inlined
def condense(sheet: HostArray, lane: int, load: Symmetric) -> tuple[Symmetric, float, float]:
    """Return the stiffness at one face of a layer with a load on the other, and the pivot's."""
    mean, (a, b, d) = matrix_at(sheet, MEAN + lane), matrix_at(sheet, COUPLING + lane)
    (xx, xz, zz), determinant, negatives = invert_sum(mean, load)
    p, q, r, s = a * xx + b * xz, a * xz + b * zz, b * xx + d * xz, b * xz + d * zz
    face = mean[0] - p * a - q * b, mean[1] - p * b - q * d, mean[2] - r * b - s * d
    return face, determinant, negatives


@compiled
def layers_in_use(column: HostArray, love: bool) -> HostArray:
    """Return the numbers of the layers that the wave moves in, from the top."""
    used, count = np.empty(column.shape[1], np.int64), 0
    for index in range(column.shape[1]):
        is_there = column[0, index] > 0 or index == column.shape[1] - 1
        if is_there and (column[2, index] > 0 or not love):
            used[count] = index
            count += 1
    return used[:count]


@inlined
def layer_of(column: HostArray, index: int) -> Layer:
    thickness = column[0, index] if index < column.shape[1] - 1 else _ENDLESS
    return thickness, column[1, index], column[2, index], column[3, index]


@step
def fill_lanes(trials: HostArray, taken: int) -> int:
    """Repeat the first trial up to a whole number of vectors, and return that number of lanes."""
    lanes = (taken + VECTOR - 1) // VECTOR * VECTOR
    for lane in range(taken, lanes):
        trials[VELOCITY + lane], trials[WAVENUMBER + lane] = trials[VELOCITY], trials[WAVENUMBER]
    return lanes


@inlined
def _keep(sheet: HostArray, lane: int, stiffness: Stiffness) -> None:
    (a, b, c), (d, e, f), sheet[CLAMPED + lane], sheet[SCALE + lane] = stiffness
    put_matrix(sheet, MEAN + lane, (0.5 * (a + d), 0.5 * (b + e), 0.5 * (c + f)))
    put_matrix(sheet, COUPLING + lane, (0.5 * (a - d), 0.5 * (b - e), 0.5 * (c - f)))


@step
def _fill_wave(
    rows: HostArray, trials: HostArray, lanes: int, speed: float, half: float, grazing: float
) -> None:
    # In one loop the chain of dependent operations would be too long for lanes to overlap.
    for lane in range(lanes):
        decay = 1 - trials[VELOCITY + lane] ** 2 * (1 / speed**2)
        decay, q, rest, turns = reduced_phase(decay, trials[WAVENUMBER + lane] * half, grazing)
        rows[lane] = decay
        put_matrix(rows, LANES + lane, (q, rest, turns))
    for lane in range(lanes):
        rows[LANES + lane], rows[2 * LANES + lane] = cosh_and_sinh(*matrix_at(rows, lane))


@step
def fill_stiffness(
    sheet: HostArray, trials: HostArray, lanes: int, layer: Layer, love: bool
) -> None:
    """The force on a face is MEAN times its own motion, plus COUPLING times the other face's."""
    half, vp, vs = 0.5 * layer[0], layer[1], layer[2]
    if not love:
        grazing = GRAZING_IN_SOLID if vs > 0 else GRAZING_IN_WATER
        _fill_wave(sheet[P:], trials, lanes, vp, half, grazing)
    if vs > 0:
        _fill_wave(sheet[S:], trials, lanes, vs, half, GRAZING_IN_SOLID)
    if love:
        for lane in range(lanes):
            _keep(sheet, lane, love_stiffness(layer, wave_at(sheet, S + lane)))
    elif vs == 0:
        for lane in range(lanes):
            c, p = trials[VELOCITY + lane], wave_at(sheet, P + lane)
            _keep(sheet, lane, water_stiffness(layer, c, p))
    else:
        for lane in range(lanes):
            c, p, s = trials[VELOCITY + lane], wave_at(sheet, P + lane), wave_at(sheet, S + lane)
            _keep(sheet, lane, solid_stiffness(layer, c, p, s))


@step
def count_modes(
    column: HostArray, used: HostArray, love: bool, trials: HostArray, taken: int, sheet: HostArray
) -> None:
    """Fill in COUNT and DETERMINANT, by eliminating the interfaces from the bottom up.

    By the theorem of Wittrick and Williams, the modes of lower frequency at this wavenumber are
    as many as the negative pivots plus the modes of the clamped layers.
    """
    lanes = fill_lanes(trials, taken)
    fill_stiffness(sheet, trials, lanes, layer_of(column, used[-1]), love)
    for lane in range(lanes):
        put_matrix(sheet, BELOW + lane, mirrored(matrix_at(sheet, MEAN + lane)))
        trials[COUNT + lane], trials[DETERMINANT + lane] = 0.0, 1.0
    for place in range(len(used) - 2, -1, -1):
        fill_stiffness(sheet, trials, lanes, layer_of(column, used[place]), love)
        for lane in range(lanes):
            top, determinant, negatives = condense(sheet, lane, matrix_at(sheet, BELOW + lane))
            put_matrix(sheet, BELOW + lane, mirrored(top))
            trials[COUNT + lane] += negatives + sheet[CLAMPED + lane]
            trials[DETERMINANT + lane] *= determinant * sheet[SCALE + lane]
    for lane in range(lanes):
        _, determinant, negatives = invert_sum(matrix_at(sheet, BELOW + lane), (0.0, 0.0, 0.0))
        trials[COUNT + lane] += negatives
        trials[DETERMINANT + lane] *= determinant
