"""Counting modes and finding their velocities, in Numba."""

import math

import numpy as np

from ifdg_gpu.backend.cpu.compiling import compiled, inlined
from ifdg_gpu.backend.cpu.modes.layer_stack import (
    COUNT,
    DETERMINANT,
    LANES,
    SHEET,
    TRIALS,
    VELOCITY,
    WAVENUMBER,
    count_modes,
    layers_in_use,
)
from ifdg_gpu.datasets.arrays import HostArray

# What a search holds: its task, as `modal_roots` lists it, and then its memory.
OMEGA, LEVEL, UNDER, OVER, TRIAL = range(5)
AT_UNDER, AT_OVER, BEFORE, AT_BEFORE, LAST_STEP, EARLIER_STEP, HAS_ROOT, FIELDS = range(5, 13)
_FIRST_STEP = 1e-4  # of the velocity: a slope that rounding does not swamp
_INSEPARABLE = 1e-13  # of the velocity: ends the search between two roots that coincide
# Rounds after which only bisection is used, and after which it must have ended.
_PATIENCE, _MOST_ROUNDS = 40, 100


@compiled
def mode_counts(layers: HostArray, omega: HostArray, velocity: HostArray, love: bool) -> HostArray:
    counts = np.empty((len(layers), len(omega) * velocity.shape[1]), np.int64)
    trials, sheet = np.empty(TRIALS), np.empty(SHEET)
    for n in range(len(layers)):
        column = layers[n]
        used = layers_in_use(column, love)
        for first in range(0, counts.shape[1], LANES):
            taken = min(LANES, counts.shape[1] - first)
            for lane in range(taken):
                row, place = divmod(first + lane, velocity.shape[1])
                trials[VELOCITY + lane] = velocity[n, place]
                trials[WAVENUMBER + lane] = omega[row] / velocity[n, place]
            count_modes(column, used, love, trials, taken, sheet)
            for lane in range(taken):
                counts[n, first + lane] = trials[COUNT + lane]
    return counts


@inlined
def _advance(
    state: HostArray, n: int, count: float, determinant: float, tolerance: float, rounds: int
) -> bool:
    """Take in the result of search n's trial and choose the next. At the end, that is the root."""
    c, is_over = state[n, TRIAL], count > state[n, LEVEL]
    is_limit = c == state[n, OVER]
    # The determinant says where this root is only while no other root lies in between.
    value = abs(determinant) if is_over else -abs(determinant)
    value = value if count == state[n, LEVEL] + is_over else math.nan
    if is_over:
        state[n, OVER], state[n, AT_OVER], state[n, HAS_ROOT] = c, value, 1.0
    elif is_limit:
        state[n, TRIAL] = math.nan
        return True
    else:
        state[n, UNDER], state[n, AT_UNDER] = c, value
    under, over = state[n, UNDER], state[n, OVER]
    width, rise = abs(over - under), state[n, AT_OVER] - state[n, AT_UNDER]
    if width <= tolerance * c and 0 < rise < math.inf:
        state[n, TRIAL] = under - state[n, AT_UNDER] / rise * (over - under)
        return True
    if width <= _INSEPARABLE * c and state[n, HAS_ROOT]:
        return True

    toward = 1.0 if (under if is_over else over) > c else -1.0
    stride = toward * value * (c - state[n, BEFORE]) / (state[n, AT_BEFORE] - value)
    is_probe = rounds == 0 and not is_limit and not math.isnan(value)
    stride = _FIRST_STEP * c if is_probe else stride
    is_closing = 0 <= stride < 0.5 * state[n, EARLIER_STEP] and rounds < _PATIENCE
    # A step that is short enough goes past the root, to close the bracket.
    stride = 0.99 * tolerance * c if stride < 0.8 * tolerance * c else stride
    if is_closing and stride < width:
        state[n, TRIAL] = c + toward * stride
    else:
        state[n, TRIAL] = math.sqrt(under * over) if state[n, HAS_ROOT] else over
    state[n, BEFORE], state[n, AT_BEFORE] = c, value
    state[n, EARLIER_STEP] = state[n, LAST_STEP]
    state[n, LAST_STEP] = math.inf if is_probe else abs(state[n, TRIAL] - c)
    return False


@compiled
def modal_roots(layers: HostArray, tasks: HostArray, tolerance: float, love: bool) -> HostArray:
    roots = np.empty((len(layers), tasks.shape[2]))
    trials, sheet = np.empty(TRIALS), np.empty(SHEET)
    state, waiting = np.empty((tasks.shape[2], FIELDS)), np.empty(tasks.shape[2], np.int64)
    for n in range(len(layers)):
        column, left = layers[n], len(state)
        used = layers_in_use(column, love)
        for task in range(left):
            for field in range(FIELDS):
                state[task, field] = tasks[n, field, task] if field <= TRIAL else math.nan
            state[task, LAST_STEP] = state[task, EARLIER_STEP] = math.inf
            state[task, HAS_ROOT], waiting[task] = 0.0, task
            under, over, guess = state[task, UNDER], state[task, OVER], state[task, TRIAL]
            state[task, TRIAL] = guess if (guess - under) * (over - guess) > 0 else over
        for rounds in range(_MOST_ROUNDS):
            total, left = left, 0
            for first in range(0, total, LANES):
                taken = min(LANES, total - first)
                for lane in range(taken):
                    task = waiting[first + lane]
                    trials[VELOCITY + lane] = state[task, TRIAL]
                    trials[WAVENUMBER + lane] = state[task, OMEGA] / state[task, TRIAL]
                count_modes(column, used, love, trials, taken, sheet)
                for lane in range(taken):
                    task, count = waiting[first + lane], trials[COUNT + lane]
                    if not _advance(
                        state, task, count, trials[DETERMINANT + lane], tolerance, rounds
                    ):
                        waiting[left] = task
                        left += 1
        for task in range(len(state)):
            roots[n, task] = state[task, TRIAL]
    return roots
