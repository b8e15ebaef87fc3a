"""Condensing finely sampled traces, so that each frequency costs only what its period asks for.

Across a short piece of a trace, any window times any wanted wave is very nearly a polynomial. The
sum of the samples against that needs only the polynomial's values at a few places, each with one
weighted sum of the samples. Those sums serve all windows and frequencies.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis

# Over half a period, they follow a wave to 2e-5.
_PLACES = 8
# Shorter pieces save too little, and longer ones hardly more.
_SHORTEST, _LONGEST = 3 * _PLACES, 511


@dataclass(frozen=True)
class Pieces:
    """With a `length` of 1, traces stay as they are."""

    samples: int
    length: int = 1
    lead: int = 0
    """How far before the first sample the first piece starts."""

    @classmethod
    def of(cls, time: Axis, shortest: float) -> "Pieces":
        """`shortest` is the shortest period (s). Lag zero is in the middle of a piece."""
        half = int(min(shortest / 2 / time.spacing - 1, _LONGEST) // 2)
        if (length := 2 * half + 1) < _SHORTEST or time.size < 2 * length:
            return cls(time.size)
        return cls(time.size, length, (half - round(-time.start / time.step)) % length)

    @property
    def width(self) -> int:
        """The values that a piece becomes."""
        return min(self.length, _PLACES)

    @property
    def count(self) -> int:
        return math.ceil((self.lead + self.samples) / self.length)

    @cached_property
    def _own_places(self) -> HostArray:
        """Gauss's, rounded so that float32 holds them exactly far into a record."""
        places = (np.polynomial.legendre.leggauss(self.width)[0] + 1) * self.length / 2 - 0.5
        return np.asarray(np.rint(4 * places) / 4)

    @property
    def places(self) -> HostArray:
        """The sample number of each value."""
        starts = self.length * np.arange(self.count) - self.lead
        return np.asarray(starts[:, None] + self._own_places).ravel()

    @cached_property
    def _weights(self) -> HostArray:
        """Lagrange's polynomials, on (sample, place)."""
        own, samples = (
            np.polynomial.chebyshev.chebvander(2 * places / self.length - 1, self.width - 1)
            for places in (self._own_places, np.arange(self.length))
        )
        return np.asarray(samples @ np.linalg.inv(own), np.float32)

    def smoothed(self, values: HostArray) -> HostArray:
        """Return the trace at the places, from the values of whole pieces."""
        return np.asarray(values.reshape(-1, self.width) / self._weights.sum(axis=0)).ravel()

    def holding(self, first: Any, stop: Any) -> tuple[Any, Any]:
        """Return the first and the stop of the pieces that hold some samples."""
        return (first + self.lead) // self.length, -(-(stop + self.lead) // self.length)

    def samples_of(self, first: Any, stop: Any) -> tuple[Any, Any]:
        low, high = (self.length * piece - self.lead for piece in (first, stop))
        return np.maximum(low, 0), np.minimum(high, self.samples)

    def add(self, xp: Any, values: Array, traces: Array, first: int, start: int) -> None:
        """Add to `values` (node, piece from `first` on, place) some traces from sample `start` on.

        The traces may lie in memory either way round.
        """
        (piece, into), weights = divmod(start + self.lead, self.length), xp.asarray(self._weights)
        piece, head = piece - first, min(-into % self.length, traces.shape[1])
        whole, tail = divmod(traces.shape[1] - head, self.length)
        with np.errstate(invalid="ignore", over="ignore"):  # bad traces are found later
            if head:
                values[:, piece] += traces[:, :head] @ weights[into : into + head]
                piece += 1
            if whole:
                body = traces[:, head : head + whole * self.length].reshape(-1, whole, self.length)
                condensed = body.transpose(1, 0, 2) @ weights
                values[:, piece : piece + whole] += condensed.transpose(1, 0, 2)
            if tail:
                values[:, piece + whole] += traces[:, -tail:] @ weights[:tail]
