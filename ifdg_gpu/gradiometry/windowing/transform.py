"""The torus mask and the time transform, fused.

Only the samples in each window are touched. They are cut out and tapered, multiplied by a matrix
that holds just the wanted frequencies, and shifted in phase to where the window began.
"""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.windows import PHASE_TABLE_STRIDE, add_shifted, extract_windows
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.gradiometry.windowing.windows import Windows

# Singular values below this share of the largest are lost in float32 rounding anyway.
_RANK_TOLERANCE = 1e-7
# Finely sampled windows are first condensed in pieces of this many samples.
_PIECE = 128


class WindowTransform:
    """Computes V(f) = sum over t of mask(t) v(t) exp(-2 pi i f t), for windows up to `length`."""

    def __init__(self, backend: Backend, lags: Axis, frequencies: HostArray, length: int) -> None:
        self._backend = backend
        turn = -2j * np.pi * frequencies[:, None]
        coarse = np.exp(turn * lags.values[::PHASE_TABLE_STRIDE])
        fine = np.exp(turn * lags.step * np.arange(PHASE_TABLE_STRIDE))
        self._phases = [backend.upload(table.astype(np.complex64)) for table in (coarse, fine)]

        length += -length % _PIECE if length > 4 * _PIECE else 0
        angles = -2 * np.pi * frequencies[:, None] * lags.step * np.arange(length)
        matrix = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, length)
        # A short window resolves few independent frequencies, so the matrix has a low rank. Eight
        # columns a period are enough to find its range.
        stride = max(1, int(1 / (8 * frequencies.max() * lags.spacing)))
        basis, strength, _ = np.linalg.svd(matrix[:, ::stride], full_matrices=False)
        rank = int(np.count_nonzero(strength > _RANK_TOLERANCE * strength[0]))
        self._expand = None
        if rank < len(strength) and rank * (length + len(matrix)) < 0.8 * matrix.size:
            self._expand = backend.upload(basis[:, :rank].astype(np.float32))
            matrix = basis[:, :rank].T @ matrix
        # Across a piece, every wanted frequency is a mixture of the same few smooth shapes.
        self._condense = None
        if length > 4 * _PIECE:
            angles = angles[:, :_PIECE]
            _, strength, shapes = np.linalg.svd(np.vstack([np.cos(angles), np.sin(angles)]), False)
            shapes = shapes[strength > _RANK_TOLERANCE * strength[0]].T
            if 2 * shapes.shape[1] < len(matrix):
                self._condense = backend.upload(shapes.astype(np.float32))
                matrix = (matrix.reshape(-1, _PIECE) @ shapes).reshape(len(matrix), -1)
        self._project = backend.upload(matrix.T.astype(np.float32))

    def add(
        self, spectra: Array, traces: Array, start: int, nodes: HostArray, windows: Windows
    ) -> None:
        """Add to `spectra` (frequency, node) the share of a block of samples.

        `traces` (row, sample) are on the device, and begin at sample number `start`. Row i belongs
        to `nodes[i]`, a flat index into the windows.
        """
        backend = self._backend
        first = np.maximum(windows.first.reshape(-1)[nodes], start)
        lengths = np.minimum(windows.stop.reshape(-1)[nodes], start + traces.shape[1]) - first
        active = np.flatnonzero(lengths > 0)
        if active.size == 0:
            return
        length = int(lengths.max())
        length += 0 if self._condense is None else -length % _PIECE
        # Enough rows for BLAS to be efficient, and few enough for the windows to stay in cache.
        values = min(backend.batch_bytes // 8, max(traces.size, 16_000))
        batch = max(1, values // max(length, 2 * len(spectra)))
        for rows in np.array_split(active, -(-active.size // batch)):
            own, begin = nodes[rows], first[rows]
            flat = windows.flat.reshape(-1, 2).take(own, axis=0) - begin[:, None]
            places = np.stack([rows, begin - start, own, begin])
            row, offset, node, delay = backend.upload(places)
            flat = backend.upload(flat.astype(np.float32))
            cut = extract_windows(backend, traces, row, offset, flat, windows.taper, length)
            with np.errstate(invalid="ignore", over="ignore"):  # bad traces are found later
                parts = self._transform(cut)
            add_shifted(backend, spectra, node, parts, delay, *self._phases)

    def _transform(self, cut: Array) -> Array:
        """Return the real and imaginary parts (2 x frequency, window) of windows (window, lag)."""
        if self._condense is not None:
            cut = (cut.reshape(-1, _PIECE) @ self._condense).reshape(len(cut), -1)
        project = self._project[: cut.shape[1]]
        return project.T @ cut.T if self._expand is None else self._expand @ (cut @ project).T
