"""The modes of layered media."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.modes import search, shapes
from ifdg_gpu.backend.cuda.launch import MATRIX_BLOCK
from ifdg_gpu.datasets.arrays import Array

# The rows that kernels/modes.cu keeps for each layer.
_NOTES_OF_A_LAYER = 12


def mode_counts(
    backend: Backend, layers: Array, omega: Array, velocity: Array, love: bool
) -> Array:
    """Return how many modes have a lower frequency than a trial, at the trial's wavenumber.

    `layers` (column, 4, layer) holds thickness, vp, vs and density, from the top down to a
    half-space; vs is 0 in water, and a layer of no thickness is skipped. Trials pair each
    `omega` (rad/s) with each phase `velocity` (column, trial), which is below the
    half-space's vs. The result is (column, omega, trial). Here and below, reals are float64.
    """
    shape = len(layers), len(omega), velocity.shape[1]
    if not backend.launch:
        return backend.call(search.mode_counts, layers, omega, velocity, love).reshape(shape)
    counts = backend.xp.empty(shape, np.int64)
    arguments = layers, omega, velocity, counts, len(layers), layers.shape[2], *shape[1:], love
    backend.launch("mode_counts", (counts.size, 1), MATRIX_BLOCK, *arguments)
    return counts


def modal_roots(
    backend: Backend, layers: Array, tasks: Array, tolerance: float, love: bool
) -> Array:
    """Return the phase velocities (column, task) at which that count steps past a level.

    `tasks` (column, 5, task) holds omega, the level, a velocity at which the count does not
    exceed it, one at which it does unless the result is to be NaN, and a guess or NaN.
    A root is interpolated in a bracket that holds no other, of relative width `tolerance`.
    """
    if not backend.launch:
        return backend.call(search.modal_roots, layers, tasks, tolerance, love)
    roots = backend.xp.empty((len(layers), tasks.shape[2]), np.float64)
    arguments = layers, tasks, roots, len(layers), layers.shape[2], tasks.shape[2], tolerance, love
    backend.launch("modal_roots", (roots.size, 1), MATRIX_BLOCK, *arguments)
    return roots


def modal_sensitivities(
    backend: Backend, layers: Array, omega: Array, roots: Array, love: bool
) -> Array:
    """Return d ln(root) / d ln(layers), on (column, 4, layer, task), at each task's `omega`."""
    if not backend.launch:
        return backend.call(shapes.modal_sensitivities, layers, omega, roots, love)
    columns, _, count = layers.shape
    found = backend.xp.empty((columns, 4, count, len(omega)), np.float64)
    scratch = backend.xp.empty((count, _NOTES_OF_A_LAYER, roots.size), np.float64)
    arguments = layers, omega, roots, scratch, found, columns, count, len(omega), love
    backend.launch("modal_sensitivities", (roots.size, 1), MATRIX_BLOCK, *arguments)
    return found
