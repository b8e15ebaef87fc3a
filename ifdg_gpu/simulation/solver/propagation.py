"""Stepping waves through time."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.waves import add_sparse, advance_wave
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.simulation.solver.mesh import Z
from ifdg_gpu.simulation.solver.points import Channels, injection, lagrange, sampling
from ifdg_gpu.simulation.solver.scheme import Scheme

# The samples that a signal is interpolated from, between samples 0 and 1.
_SIGNAL_TAPS = np.arange(-3, 5)
# With fewer cells than this, handing a half step to a thread costs more than it saves.
_CELLS_FOR_A_THREAD = 40_000
# Once the sources have ended, waves may gather in soft ground, but not grow without end.
_SAMPLES_BETWEEN_CHECKS, _MOST_GROWTH = 8, 30.0
_UNSTABLE = (
    "The simulation became unstable. Soften the sharpest contrasts where they meet the model's "
    "sides, or simulate a shorter time."
)

Watcher = Callable[[int, Array, float], None]
"""Is shown each sample's number, its state (velocities half a time step off), and that's unit."""


class UnstableError(InputError):
    """The waves grew without end."""


class Sparse(NamedTuple):
    """A matrix on the device, as `add_sparse` takes it."""

    rows: Array
    bounds: Array
    columns: Array
    weights: Array

    @classmethod
    def of(cls, matrix: scipy.sparse.coo_array, backend: Backend, factor: float = 1.0) -> "Sparse":
        rows, numbers = np.unique(matrix.row, return_inverse=True)
        packed = scipy.sparse.csr_array(
            (matrix.data, (numbers, matrix.col)), (len(rows), matrix.shape[1])
        )
        indices = (np.asarray(part, np.int64) for part in (rows, packed.indptr, packed.indices))
        return cls(*map(backend.upload, (*indices, (factor * packed.data).astype(np.float32))))


class Propagator:
    """A scheme on a device. Several threads may each have a run in it."""

    def __init__(self, scheme: Scheme, backend: Backend) -> None:
        self.scheme, self.backend = scheme, backend
        self._tables = backend.upload(scheme.stencils), backend.upload(scheme.profiles)
        self._medium = backend.upload(scheme.medium)
        self._slip = [Sparse.of(matrix, backend) for matrix in scheme.slip]
        moments = np.arange(2 * scheme.substeps) / (2 * scheme.substeps)
        nodes = np.broadcast_to(_SIGNAL_TAPS, (len(moments), len(_SIGNAL_TAPS)))
        self._between = backend.upload(lagrange(nodes, moments).astype(np.float32))

    def receivers(self, channels: Channels) -> tuple[Sparse, Sparse, int]:
        """A velocity is the mean of those half a time step before and after a sample."""
        velocity, pressure = sampling(self.scheme, channels)
        return (
            Sparse.of(velocity, self.backend, 0.5),
            Sparse.of(pressure, self.backend),
            len(channels),
        )

    def run(
        self,
        sources: Channels,
        signals: HostArray,
        receivers: tuple[Sparse, Sparse, int],
        samples: range,
        watch: Watcher,
        helpers: Executor | None = None,
        watch_late: bool = False,
    ) -> HostArray:
        """Return the records (sample, channel) of sources with `signals` (sample, channel).

        Both count their samples from the start, when all is at rest. Only `samples` are returned.
        The velocities that are watched are half a time step early, or with `watch_late` as late.
        """
        backend, mesh, xp = self.backend, self.scheme.mesh, self.backend.xp
        # Fields are kept near 1, whatever the units, because tiny values are flushed to 0.
        matrices = injection(self.scheme, sources)
        loudest = float(np.abs(signals).max()) or 1.0
        gain = max(float(np.abs(matrix.data).max(initial=0)) for matrix in matrices) or 1.0
        inject = [Sparse.of(matrix, backend, 1 / gain) for matrix in matrices]
        padding = (-_SIGNAL_TAPS[0], len(_SIGNAL_TAPS)), (0, 0)
        drive = backend.upload(np.pad((signals / loudest).astype(np.float32, copy=False), padding))

        wave = xp.zeros((mesh.field_count, *mesh.padded_shape), np.float32)
        state, (velocity, pressure, count) = wave.reshape(-1), receivers
        records = xp.zeros((len(samples), count), np.float32)
        advance, driven = self._stepper(wave, helpers), 0.0
        for sample in range(samples.stop):
            if not watch_late:
                watch(sample, wave, loudest * gain)
            is_driven = sample + len(_SIGNAL_TAPS) <= len(drive)
            amplitudes = (
                self._between @ drive[sample : sample + len(_SIGNAL_TAPS)] if is_driven else None
            )
            if (samples.stop - 1 - sample) % _SAMPLES_BETWEEN_CHECKS == 0 or sample == len(signals):
                loudness = float(xp.abs(wave[Z, ::2]).max())
                driven = max(driven, loudness) if is_driven else driven
                if not loudness <= _MOST_GROWTH * driven:
                    raise UnstableError(_UNSTABLE)
            record = records[sample - samples.start] if sample >= samples.start else None
            if record is not None:
                add_sparse(backend, record, *pressure, state)
                add_sparse(backend, record, *velocity, state)
            for moment in range(2 * self.scheme.substeps):
                advance(bool(half := moment % 2))
                add_sparse(backend, state, *self._slip[half], state)
                if amplitudes is not None:
                    add_sparse(backend, state, *inject[half], amplitudes[moment])
                if moment == 0 and record is not None:
                    add_sparse(backend, record, *velocity, state)
                if moment == 0 and watch_late:
                    watch(sample, wave, loudest * gain)
        found = backend.download(records)
        found *= np.float32(loudest * gain)
        return found

    def _stepper(self, wave: Array, helpers: Executor | None) -> Callable[[bool], None]:
        """Return a function that takes a half step. Helpers each take some of the depths."""
        backend, mesh = self.backend, self.scheme.mesh
        memory = backend.xp.zeros((2, mesh.axes, mesh.strip_cells), np.float32)
        sweep = partial(advance_wave, backend, wave, self._medium, memory, *self._tables, mesh.edge)
        most = backend.threads if helpers else 1
        parts = int(np.clip(np.prod(mesh.shape) // _CELLS_FOR_A_THREAD, 1, most))
        own, *others = pairwise(
            np.linspace(0, mesh.shape[0], parts + 1).round().astype(int).tolist()
        )

        def advance(stress: bool) -> None:
            tasks = [helpers.submit(sweep, stress, *depths) for depths in others if helpers]
            sweep(stress, *own)
            for task in tasks:
                task.result()

        return advance
