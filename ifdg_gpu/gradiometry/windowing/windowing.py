"""The input of a run, with the mask that applies to it and what is known of its nodes."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.statics.screening import Screening
from ifdg_gpu.gradiometry.waves.arrivals import Ridge
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.windows import (
    Windows,
    node_weights,
    sample_windows,
    whole_windows,
)
from ifdg_gpu.io.block_reader import BlockReader

LARGEST_DELAY = 0.3
"""How much earlier or later than expected an arrival is followed, as a share of its travel time."""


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
    guide: Ridge | None = None
    """The arrival that the torus was placed round, if the torus is to follow it."""
    reach: tuple[float, float] | None = None
    """The offsets (m) between which the record holds the whole wave, where no torus says so."""
    regridded: Grid | None = None
    """The grid that stations are interpolated onto."""
    is_local: bool = False
    """Whether each node is mapped from its neighbours, and not by the spectral Laplacian."""
    rotation: float = 0.0
    """The azimuth of y (degrees)."""
    screening: Screening | None = None
    tuning: HostArray | None = None
    """For each frequency, the `ArrayWave` of a local method, or a `Spectrum` to regrid with."""

    @property
    def shots(self) -> list[Shot]:
        return [Shot(s, sign) for s in range(self.geometry.source_count) for sign in self.signs]

    @property
    def mapped(self) -> Nodes:
        """The nodes of the cube."""
        return self.regridded or self.geometry.nodes

    @property
    def grid(self) -> Grid:
        assert isinstance(self.mapped, Grid)
        return self.mapped

    @property
    def takes_both_sides(self) -> bool:
        """Whether whole correlations are transformed, with the incoming wave and the outgoing."""
        time = self.geometry.time
        return self.torus is None and time is not None and time.is_two_sided

    @property
    def usable(self) -> HostArray:
        if self.screening is None:
            return np.ones(self.geometry.nodes.node_count, bool)
        return self.screening.usable

    def gains(self, index: int) -> HostArray:
        """Return what each node is divided by at one of the frequencies."""
        if self.screening is None:
            return np.ones(self.geometry.nodes.node_count, np.float32)
        return self.screening.gains(float(self.frequencies[index]))

    def at(self, chosen: slice | HostArray) -> "Survey":
        """Return the survey of some of the frequencies."""
        bins, tuning = (None if rows is None else rows[chosen] for rows in (self.bins, self.tuning))
        return dataclasses.replace(
            self, frequencies=self.frequencies[chosen], bins=bins, tuning=tuning
        )

    def lags(self, sign: int) -> Axis | None:
        """Return the time axis as one side sees it, with its waves going out at positive lags."""
        time = self.geometry.time
        return time if time is None or sign > 0 else time.negated()

    def windows(self, shot: Shot, band: slice, offsets: HostArray | None = None) -> Windows:
        """Return the samples that `frequencies[band]` need from each node.

        `offsets` (m) are those to place the torus by, if not the true ones.
        """
        shape = self.geometry.nodes.shape
        if (lags := self.lags(shot.sign)) is not None:
            offsets = self.geometry.offsets(shot.source) if offsets is None else offsets
            return sample_windows(self.torus, offsets, lags, shape)
        assert self.bins is not None
        return whole_windows(self.bins[band].min(), self.bins[band].max() + 1, shape)

    def weights(self, shot: Shot, robust: bool, offsets: HostArray | None = None) -> HostArray:
        offsets = self.geometry.offsets(shot.source) if offsets is None else offsets
        if offsets is None:
            return np.ones(self.geometry.nodes.shape)
        weights = node_weights(self.torus, offsets, self.lags(shot.sign), robust)
        if self.reach is None:
            return weights
        return np.asarray(weights * ((self.reach[0] <= offsets) & (offsets <= self.reach[1])))

    def largest_offset(self) -> float:
        """Return the largest offset (m) that the torus may be placed by, or 0 with no positions."""
        corners, sources = self.geometry.nodes.corners, self.geometry.sources
        if sources is None:
            return 0.0
        farthest = float(np.hypot(*np.abs(sources[:, None] - corners).max(axis=1).T).max())
        return farthest * (1 if self.guide is None else 1 + LARGEST_DELAY)
