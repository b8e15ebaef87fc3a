"""The shapes of modes, and from them their sensitivities, in Numba.

A shape is followed up and down from the interface that moves most. From anywhere else, rounding
would swamp a mode that is trapped in a deep, slow layer.
"""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import compiled, inlined, step
from ifdg_gpu.backend.cpu.modes.layer_stack import (
    ABOVE,
    BELOW,
    COUPLING,
    ENERGIES,
    LANES,
    MEAN,
    MOTION,
    SHEET,
    TRIALS,
    VELOCITY,
    WAVENUMBER,
    P,
    S,
    condense,
    fill_lanes,
    fill_stiffness,
    invert_sum,
    layer_of,
    layers_in_use,
    matrix_at,
    mirrored,
    put_matrix,
    wave_at,
)
from ifdg_gpu.backend.cpu.modes.layer_stiffness import (
    Energies,
    Layer,
    Motion,
    Symmetric,
    love_energies,
    solid_energies,
    water_energies,
)
from ifdg_gpu.datasets.arrays import HostArray

# Each layer has a sheet, whose BELOW, ABOVE and MOTION are of its top face. Those of its bottom
# face follow in the next sheet.
_STRENGTH, _START, _TOTAL, _NOTES = (LANES * row for row in range(4))


@inlined
def _motion_at(sheet: HostArray, place: int) -> Motion:
    return sheet[place], sheet[place + LANES]


@inlined
def _follow(sheet: HostArray, lane: int, load: Symmetric, motion: Motion) -> Motion:
    """Return how a face under a load moves, when the layer's other face has this motion."""
    (a, b, d), (u, w) = matrix_at(sheet, COUPLING + lane), motion
    xx, xz, zz = invert_sum(matrix_at(sheet, MEAN + lane), load)[0]
    x, z = a * u + b * w, b * u + d * w
    return -xx * x - xz * z, -xz * x - zz * z


@step
def _load_from_below(sheet: HostArray, lanes: int, is_last: bool) -> None:
    if is_last:
        for lane in range(lanes):
            put_matrix(sheet, BELOW + lane, mirrored(matrix_at(sheet, MEAN + lane)))
    else:
        for lane in range(lanes):
            top = condense(sheet, lane, matrix_at(sheet, SHEET + BELOW + lane))[0]
            put_matrix(sheet, BELOW + lane, mirrored(top))


@step
def _load_from_above(sheet: HostArray, lanes: int, place: float, notes: HostArray) -> None:
    """Also note the top face if it yields more than any so far, and how it would move."""
    for lane in range(lanes):
        above = matrix_at(sheet, ABOVE + lane)
        put_matrix(sheet, SHEET + ABOVE + lane, condense(sheet, lane, mirrored(above))[0])
        xx, xz, zz = invert_sum(above, matrix_at(sheet, BELOW + lane))[0]
        strength, best, start = abs(xx) + abs(zz), notes[_STRENGTH + lane], notes[_START + lane]
        notes[_STRENGTH + lane] = strength if strength > best else best
        notes[_START + lane] = place if strength > best else start
        u, w = (xx, xz) if abs(xx) > abs(zz) else (xz, zz)
        sheet[MOTION + lane], sheet[MOTION + LANES + lane] = u / strength, w / strength


@step
def _move_bottom(sheet: HostArray, lanes: int, place: float, notes: HostArray) -> None:
    for lane in range(lanes):
        (u, w), kept = _motion_at(sheet, MOTION + lane), _motion_at(sheet, SHEET + MOTION + lane)
        moved = _follow(sheet, lane, matrix_at(sheet, SHEET + BELOW + lane), (u, -w))
        u, w = moved if place >= notes[_START + lane] else kept
        sheet[SHEET + MOTION + lane], sheet[SHEET + MOTION + LANES + lane] = u, w


@step
def _move_top(sheet: HostArray, lanes: int, place: float, notes: HostArray) -> None:
    for lane in range(lanes):
        kept, bottom = _motion_at(sheet, MOTION + lane), _motion_at(sheet, SHEET + MOTION + lane)
        u, w = _follow(sheet, lane, mirrored(matrix_at(sheet, ABOVE + lane)), bottom)
        u, w = (u, -w) if place < notes[_START + lane] else kept
        sheet[MOTION + lane], sheet[MOTION + LANES + lane] = u, w


@inlined
def _parts(sheet: HostArray, lane: int) -> tuple[Motion, Motion]:
    (a, b), (u, w) = _motion_at(sheet, MOTION + lane), _motion_at(sheet, SHEET + MOTION + lane)
    return (u + a, w - b), (u - a, w + b)


@inlined
def _keep(sheet: HostArray, lane: int, energies: Energies) -> None:
    put_matrix(sheet, ENERGIES + lane, energies[:3])
    sheet[ENERGIES + 3 * LANES + lane] = energies[3]


@step
def _fill_energies(
    sheet: HostArray, trials: HostArray, lanes: int, layer: Layer, love: bool
) -> None:
    if love:
        for lane in range(lanes):
            half, s = 0.5 * layer[0] * trials[WAVENUMBER + lane], wave_at(sheet, S + lane)
            _keep(sheet, lane, love_energies(layer, half, s, *_parts(sheet, lane)))
    elif layer[2] == 0:
        for lane in range(lanes):
            c, half = trials[VELOCITY + lane], 0.5 * layer[0] * trials[WAVENUMBER + lane]
            p = wave_at(sheet, P + lane)
            _keep(sheet, lane, water_energies(layer, c, half, p, *_parts(sheet, lane)))
    else:
        for lane in range(lanes):
            c, half = trials[VELOCITY + lane], 0.5 * layer[0] * trials[WAVENUMBER + lane]
            p, s = wave_at(sheet, P + lane), wave_at(sheet, S + lane)
            _keep(sheet, lane, solid_energies(layer, c, half, p, s, *_parts(sheet, lane)))


@step
def _find_shape(sheets: HostArray, count: int, lanes: int, notes: HostArray) -> None:
    for lane in range(lanes):
        put_matrix(sheets, ABOVE + lane, (0.0, 0.0, 0.0))
        notes[_STRENGTH + lane] = notes[_START + lane] = notes[_TOTAL + lane] = 0.0
        sheets[count * SHEET + MOTION + lane] = sheets[count * SHEET + MOTION + LANES + lane] = 0.0
    for place in range(count - 1, -1, -1):
        _load_from_below(sheets[place * SHEET :], lanes, place == count - 1)
    for place in range(count):
        _load_from_above(sheets[place * SHEET :], lanes, float(place), notes)
    for place in range(count - 1):
        _move_bottom(sheets[place * SHEET :], lanes, float(place), notes)
    for place in range(count - 2, -1, -1):
        _move_top(sheets[place * SHEET :], lanes, float(place), notes)


@compiled
def modal_sensitivities(
    layers: HostArray, omega: HostArray, roots: HostArray, love: bool
) -> HostArray:
    found = np.zeros((len(layers), 4, layers.shape[2], len(omega)))
    trials, notes = np.empty(TRIALS), np.empty(_NOTES)
    sheets = np.empty((layers.shape[2] + 1) * SHEET)
    for n in range(len(layers)):
        column = layers[n]
        used = layers_in_use(column, love)
        for first in range(0, len(omega), LANES):
            taken = min(LANES, len(omega) - first)
            for lane in range(taken):
                trials[VELOCITY + lane] = roots[n, first + lane]
                trials[WAVENUMBER + lane] = omega[first + lane] / roots[n, first + lane]
            lanes = fill_lanes(trials, taken)
            for place in range(len(used)):
                layer = layer_of(column, used[place])
                fill_stiffness(sheets[place * SHEET :], trials, lanes, layer, love)
            _find_shape(sheets, len(used), lanes, notes)
            for place in range(len(used)):
                sheet = sheets[place * SHEET :]
                _fill_energies(sheet, trials, lanes, layer_of(column, used[place]), love)
                # Raising the phase velocity acts as lowering all speeds and thicknesses does.
                for lane in range(lanes):
                    by_thickness, by_vp, by_vs = matrix_at(sheet, ENERGIES + lane)
                    notes[_TOTAL + lane] += by_thickness + by_vp + by_vs
            for lane in range(lanes):
                notes[_TOTAL + lane] = 1 / notes[_TOTAL + lane]
            for place in range(len(used)):
                for kind in range(4):
                    row = sheets[place * SHEET + ENERGIES + kind * LANES :]
                    out = found[n, kind, used[place], first:]
                    for lane in range(taken):
                        out[lane] = row[lane] * notes[_TOTAL + lane]
    return found
