"""The input of one stack, with the windows that apply to it."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.windows import (
    Windows,
    arrival_weights,
    node_weights,
    sample_windows,
    whole_windows,
)
from ifdg_gpu.io.gathers.block_reader import BlockReader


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
    bins: HostArray | None = None
    """For spectra, the index of each of those in the input."""
    gates: HostArray | None = None
    """For each frequency, a `Torus` round the mode's arrival, which narrows `torus`."""
    wavenumbers: HostArray | None = None
    """In rad/m on (frequency, mode): of the outgoing wave to map, then of others, or NaN."""
    strengths: HostArray | None = None
    """The amplitude of each of those, over the strongest one's."""
    expected: HostArray | None = None
    """For a local fit, the wavenumbers (rad/m) to start from if it finds none itself, or NaN."""
    biases: HostArray | None = None
    """What modes that the array cannot tell apart may do to each map, as a share."""
    reach: tuple[float, float] | None = None
    """The offsets (m) between which the record holds the whole wave, where no torus says so."""
    is_folded: bool = False
    """Whether the traces are to be taken as the halves of symmetric correlations."""
    samples_a_shot: int = 1
    """The independent samples of the field that each shot is worth."""
    regridded: Grid | None = None
    """The grid that stations are interpolated onto."""
    rotation: float = 0.0
    """The azimuth of y (degrees)."""

    @property
    def shots(self) -> list[Shot]:
        return [Shot(s, sign) for s in range(self.geometry.source_count) for sign in self.signs]

    @property
    def mapped(self) -> Nodes:
        """The nodes of the cube."""
        return self.regridded or self.geometry.nodes

    @property
    def grid(self) -> Grid:
        """The same, where they are known to be a grid."""
        assert isinstance(self.mapped, Grid)
        return self.mapped

    @property
    def takes_both_sides(self) -> bool:
        """Whether whole correlations are transformed, with the incoming wave and the outgoing."""
        time = self.geometry.time
        return self.torus is None and time is not None and (time.is_two_sided or self.is_folded)

    def at(self, chosen: slice | HostArray) -> "Survey":
        """Return the survey of some of the frequencies."""
        names = "frequencies", "bins", "gates", "wavenumbers", "strengths", "expected", "biases"
        parts = {name: rows[chosen] for name in names if (rows := getattr(self, name)) is not None}
        return dataclasses.replace(self, **parts)

    def lags(self, sign: int) -> Axis | None:
        """Return the time axis as one side sees it, with its waves going out at positive lags."""
        time = self.geometry.time
        return time if time is None or sign > 0 else time.negated()

    def gate_bands(self) -> list[tuple[slice, Torus | None]]:
        """Return each run of frequencies that shares a gate, with that gate."""
        gates = [None] * len(self.frequencies) if self.gates is None else self.gates.tolist()
        runs = (list(run) for _, run in itertools.groupby(range(len(gates)), gates.__getitem__))
        return [(slice(run[0], run[-1] + 1), gates[run[0]]) for run in runs]

    def windows(self, shot: Shot, gate: Torus | None = None) -> Windows:
        """Return the samples that are needed from each node."""
        shape = self.geometry.nodes.shape
        if (lags := self.lags(shot.sign)) is None:
            assert self.bins is not None
            return whole_windows(self.bins.min(), self.bins.max() + 1, shape)
        if self.is_folded:  # lag zero belongs to both halves
            return whole_windows(0, lags.size, shape, inset=0.5)
        return sample_windows(self.torus, self.geometry.offsets(shot.source), lags, shape, gate)

    def weights(self, shot: Shot, robust: bool, row: int = 0) -> HostArray:
        """Return how much each node counts at one frequency; 0 where it must not."""
        offsets, lags = self.geometry.offsets(shot.source), self.lags(shot.sign)
        if offsets is None or (self.wavenumbers is not None and self.gates is None):
            return np.ones(self.geometry.nodes.shape)
        if self.gates is not None and self.torus is not None and lags is not None:
            return arrival_weights(self.torus, self.gates[row], offsets, lags)
        weights = node_weights(self.torus, offsets, lags, robust)
        if self.reach is None:
            return weights
        return np.asarray(weights * ((self.reach[0] <= offsets) & (offsets <= self.reach[1])))

    def tiling(self, block_bytes: int) -> Tiling:
        reader = self.reader
        values = block_bytes // max(reader.stored_itemsize, reader.dtype.itemsize)
        return Tiling(self.geometry.nodes.shape, reader.chunks, reader.samples, values)


def offset_range(geometry: Geometry) -> tuple[float, float]:
    """Return bounds on the offsets (m), which are 0 with no source positions."""
    if (sources := geometry.sources) is None:
        return 0.0, 0.0
    low, high = geometry.nodes.corners
    nearest = np.hypot(*(sources - np.clip(sources, low, high)).T).min()
    farthest = np.hypot(*np.maximum(np.abs(sources - low), np.abs(sources - high)).T).max()
    return float(nearest), float(farthest)
