"""The input of a run, with the mask that applies to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.torus import Torus
from ifdg_gpu.gradiometry.windows import Windows, node_weights, sample_windows, whole_windows
from ifdg_gpu.io.block_reader import BlockReader


class Shot(NamedTuple):
    """One side of one gather: the unit that is read, transformed and stacked."""

    source: int
    sign: int
    """1 for the causal side, -1 for the acausal side."""


@dataclass(frozen=True)
class Survey:
    reader: BlockReader
    geometry: Geometry
    torus: Torus | None
    signs: tuple[int, ...]
    frequencies: HostArray
    """The frequencies to map (Hz)."""
    bins: HostArray | None
    """For spectra, the index of each of those in the input."""

    @property
    def shots(self) -> list[Shot]:
        return [Shot(s, sign) for s in range(self.geometry.source_count) for sign in self.signs]

    def lags(self, sign: int) -> Axis | None:
        """Return the time axis as one side sees it, with its waves going out at positive lags."""
        time = self.geometry.time
        return time if time is None or sign > 0 else time.negated()

    def windows(self, shot: Shot, band: slice) -> Windows:
        """Return the samples that `frequencies[band]` need from each node."""
        shape = self.geometry.grid.shape
        if (lags := self.lags(shot.sign)) is not None:
            return sample_windows(self.torus, self.geometry.offsets(shot.source), lags, shape)
        assert self.bins is not None
        return whole_windows(self.bins[band].min(), self.bins[band].max() + 1, shape)

    def weights(self, shot: Shot, robust: bool) -> HostArray:
        offsets = self.geometry.offsets(shot.source)
        if offsets is None:
            return np.ones(self.geometry.grid.shape)
        return node_weights(self.torus, offsets, self.lags(shot.sign), robust)

    def largest_offset(self) -> float:
        """Return the largest distance (m) from a source to a node, or 0 with no positions."""
        grid, sources = self.geometry.grid, self.geometry.sources
        if sources is None:
            return 0.0
        corners = np.array([[grid.x.low, grid.y.low], [grid.x.high, grid.y.high]])
        return float(np.hypot(*np.abs(sources[:, None] - corners).max(axis=1).T).max())
