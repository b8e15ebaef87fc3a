"""The input of one stack, with the windows that apply to it."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.execution.blocks import Tile, Tiling
from ifdg_gpu.gradiometry.windowing.pieces import Pieces
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.traces import Kept, Traces
from ifdg_gpu.gradiometry.windowing.windows import (
    NO_FADE,
    Window,
    arrival_fade,
    faded,
    node_weights,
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
    shortest: float = 0.0
    """The shortest period (s) that condensed traces must serve; 0 to keep all samples."""
    kept: Kept = dataclasses.field(default_factory=Kept)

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
        return [(rows, gates[rows.start]) for rows in runs_of(slice(0, len(gates)), gates)]

    @property
    def kinds(self) -> HostArray:
        """For each frequency, a number that is shared by those at which a trace fails alike."""
        if self.bins is not None:
            return np.arange(len(self.bins))
        counts = [rows.stop - rows.start for rows, _ in self.gate_bands()]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def by_node(self) -> bool:
        """Whether each node's spectrum lies together in memory, as the carrier's loops want it."""
        return self.wavenumbers is not None

    @property
    def pieces(self) -> Pieces:
        time = self.geometry.time
        if time is None or self.bins is not None or self.is_folded:
            return Pieces(self.reader.samples)
        return Pieces.of(time, self.shortest)

    def offsets(self, shot: Shot) -> HostArray:
        """In m, and 0 with no source positions."""
        offsets = self.geometry.offsets(shot.source)
        return np.zeros(self.geometry.nodes.shape) if offsets is None else offsets

    def window(self, sign: int, gate: Torus | None = None) -> Window:
        if self.bins is not None:
            return Window.flat(self.bins.min(), self.bins.max())
        lags = self.lags(sign)
        assert lags is not None
        if self.is_folded:  # lag zero belongs to both halves
            return Window.flat(0.5, lags.size)
        if self.torus is None or self.geometry.sources is None:
            return Window.flat(-lags.size, 2 * lags.size)
        return Window.of(self.torus, gate, lags)

    def tiles(
        self, tiling: Tiling, sign: int, offsets: HostArray, within: slice = slice(None)
    ) -> list[Tile]:
        """Return what to read of the samples `within`, for nodes at `offsets` that are not NaN."""
        (low, high, _), pieces = within.indices(self.reader.samples), self.pieces
        begin, end = self.window(sign).reach(tiling.extremes(offsets))
        first = np.nan_to_num(np.floor(begin.min(axis=0)) + 1).clip(low, high).astype(np.int64)
        stop = np.nan_to_num(np.ceil(end.max(axis=0))).clip(low, high).astype(np.int64)
        # Whole pieces, or the result would depend on the tiles.
        begin, end = pieces.samples_of(*pieces.holding(first, stop))
        return tiling.tiles(begin, end * (stop > first))

    def recorded(self, sign: int, offsets: HostArray) -> HostArray:
        """Return where the record holds so much of the first window that zero is a fault."""
        begin, end = self.window(sign, self.gate_bands()[0][1]).reach(offsets)
        held = np.minimum(end, self.reader.samples) - np.maximum(begin, -1)
        return np.asarray(held > 1.5 * self.pieces.length)

    def fade(self, sign: int, gate: Torus | None) -> tuple[float, float, float, float]:
        """Return how the carrier's weight depends on offset."""
        if gate is None or self.torus is None or (lags := self.lags(sign)) is None:
            return NO_FADE
        return arrival_fade(self.torus, gate, lags)

    def weights(self, shot: Shot, robust: bool) -> HostArray:
        """Return how much each node counts at the first frequency; 0 where it must not."""
        offsets, lags = self.geometry.offsets(shot.source), self.lags(shot.sign)
        if offsets is None:
            return np.ones(self.geometry.nodes.shape)
        if self.wavenumbers is not None:
            gate = None if self.gates is None else self.gates[0]
            return np.asarray(faded(self.fade(shot.sign, gate), offsets))
        weights = node_weights(self.torus, offsets, lags, robust)
        if self.reach is None:
            return weights
        return np.asarray(weights * ((self.reach[0] <= offsets) & (offsets <= self.reach[1])))

    def traces(self, block_bytes: int, whole: bool = False) -> Traces:
        reader, shape = self.reader, self.geometry.nodes.shape
        values = block_bytes // max(reader.stored_itemsize, reader.dtype.itemsize)
        tiling = Tiling(shape, reader.chunks, reader.samples, values, whole)
        return Traces(reader, self.pieces, tiling, self.kept)


def runs_of(rows: slice, keys: Any) -> list[slice]:
    """Cut rows wherever their key changes."""
    runs = (list(r) for _, r in itertools.groupby(range(rows.start, rows.stop), keys.__getitem__))
    return [slice(run[0], run[-1] + 1) for run in runs]


def offset_range(geometry: Geometry) -> tuple[float, float]:
    """Return bounds on the offsets (m), which are 0 with no source positions."""
    if (sources := geometry.sources) is None:
        return 0.0, 0.0
    low, high = geometry.nodes.corners
    nearest = np.hypot(*(sources - np.clip(sources, low, high)).T).min()
    farthest = np.hypot(*np.maximum(np.abs(sources - low), np.abs(sources - high)).T).max()
    return float(nearest), float(farthest)
