"""The roots of the dispersion relation, in rising order and with none left out.

The backend can count, exactly, the modes whose frequency at a trial wavenumber is below the trial
frequency. That count steps at every root, so a root is found by closing in on its step.
"""

import math
from dataclasses import dataclass

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.modes import modal_roots, modal_sensitivities, mode_counts
from ifdg_gpu.datasets.arrays import HostArray

THICKNESS, VP, VS, DENSITY = range(4)
"""The planes of an array of columns (column, 4, layer), and of their sensitivities."""

_JUST_TRAPPED = 1 - 1e-12
# A mode whose energy runs backward steps the count down, which would hide it and one other root.
# Such modes are fast, and need a stiff base; over this multiple of the lowest vs they are sought.
_BACKWARD_FROM = 2.0
# The slowest mode does so only in a soft layer under a lid, here one this many times as fast.
_LID = 1.5
_SCAN_STEP = 1.03


@dataclass(frozen=True)
class ModeSolver:
    """Solves columns (column, 4, layer) at a list of points, each a frequency and a mode."""

    backend: Backend
    frequencies: HostArray
    """In Hz, for each point."""
    modes: HostArray
    love: bool
    tolerance: float
    """The relative width of the last bracket. The root is interpolated within it."""

    def velocities(self, layers: HostArray) -> HostArray:
        """Return the phase velocity (m/s) on (column, point); NaN where a mode is not trapped."""
        tasks = self._tasks(layers, np.nan)
        vs = layers[:, VS]
        has_lid = (np.maximum.accumulate(vs, axis=1) > _LID * vs)[vs > 0].any()
        if not self.love and (scanned := (self.modes > 0) | has_lid).any():
            tasks[:, 1:4, scanned] = self._brackets(layers, scanned)
        return self._solve(layers, tasks)

    def velocities_near(self, layers: HostArray, guess: HostArray) -> HostArray:
        """The same, sooner. A mode that runs backward is not given a number of its own."""
        return self._solve(layers, self._tasks(layers, guess))

    def sensitivities(self, layers: HostArray, velocities: HostArray) -> HostArray:
        """Return d ln(velocity) / d ln(property) on (column, 4, layer, point)."""
        upload, omega = self.backend.upload, 2 * np.pi * self.frequencies
        given = upload(layers), upload(omega), upload(velocities)
        return self.backend.download(modal_sensitivities(self.backend, *given, self.love))

    def columns_at_once(self, layer_count: int) -> int:
        return max(1, self.backend.batch_bytes // (32 * layer_count * len(self.modes)))

    def _solve(self, layers: HostArray, tasks: HostArray) -> HostArray:
        given = self.backend.upload(layers), self.backend.upload(tasks)
        return self.backend.download(modal_roots(self.backend, *given, self.tolerance, self.love))

    def _tasks(self, layers: HostArray, guess: HostArray | float) -> HostArray:
        tasks = np.empty((len(layers), 5, len(self.modes)))
        tasks[:, 0], tasks[:, 1], tasks[:, 4] = 2 * np.pi * self.frequencies, self.modes, guess
        tasks[:, 2], tasks[:, 3] = _below_every_root(layers), _JUST_TRAPPED * layers[:, VS, -1:]
        return tasks

    def _brackets(self, layers: HostArray, points: HostArray) -> HostArray:
        """Return the count's level, and a velocity on either side of its step, for these points."""
        vs, top = layers[:, VS], _JUST_TRAPPED * layers[:, VS, -1:]
        lowest = np.minimum(_BACKWARD_FROM * np.where(vs > 0, vs, np.inf).min(axis=1)[:, None], top)
        steps = math.ceil(np.log(top / lowest).max() / math.log(_SCAN_STEP))
        trials = np.maximum(top * _SCAN_STEP ** np.arange(-steps, 1.0), lowest)
        frequencies, row = np.unique(self.frequencies[points], return_inverse=True)
        upload = self.backend.upload
        given = upload(layers), upload(2 * np.pi * frequencies), upload(trials)
        counts = self.backend.download(mode_counts(self.backend, *given, self.love))
        counts = np.concatenate([np.zeros_like(counts[..., :1]), counts], axis=-1)
        trials = np.hstack([_below_every_root(layers), trials])

        roots_passed = np.cumsum(np.abs(np.diff(counts, prepend=0)), axis=-1)
        column, modes = np.arange(len(layers))[:, None], self.modes[points]
        # A mode that does not exist is left with the last cell, where its search ends at once.
        cell = np.minimum((roots_passed[:, row] <= modes[:, None]).sum(axis=-1) - 1, steps)
        first, skipped = counts[column, row, cell], modes - roots_passed[column, row, cell]
        is_backward = counts[column, row, cell + 1] < first
        is_backward &= roots_passed[column, row, cell + 1] > modes
        slow, fast = trials[column, cell], trials[column, cell + 1]
        return np.where(
            is_backward[:, None],
            np.stack([first - 1 - skipped, fast, slow], axis=1),
            np.stack([first + skipped, slow, fast], axis=1),
        )


def _below_every_root(layers: HostArray) -> HostArray:
    """No mode is slower than the Scholte wave of the softest layer with the greatest density."""
    speed = np.where(layers[:, VS] > 0, layers[:, VS], layers[:, VP])
    moduli, heaviest = layers[:, DENSITY] * speed**2, layers[:, DENSITY].max(axis=1, keepdims=True)
    return np.asarray(0.3 * np.sqrt(moduli.min(axis=1, keepdims=True) / heaviest))
