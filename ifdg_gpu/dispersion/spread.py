"""Choosing the traces of a dispersion panel, and reading their phases."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.execution.overlap import in_parallel
from ifdg_gpu.io.gathers.block_reader import BlockReader

_SIGNS = {"causal": (1,), "acausal": (-1,), "both": (1, -1)}
_SAMPLES_AT_ONCE = 8_000_000
_TRACES_TO_LOOK_AT, _AXIS_LENGTHS = 24, (80, 300)


@dataclass(frozen=True)
class Selection:
    """`dispersion_panel` documents the fields."""

    azimuth: float | None = None
    sector: float | None = None
    width: float | None = None
    min_offset: float = 0.0
    max_offset: float | None = None
    side: str = "causal"

    def __post_init__(self) -> None:
        for name in ("azimuth", "sector", "width", "min_offset", "max_offset"):
            if (value := getattr(self, name)) is None:
                continue
            if not (isinstance(value, Real) and math.isfinite(value)) or (
                name != "azimuth" and value < 0
            ):
                raise InputError(f"{name} is {value!r}; give a finite number, not below 0.")
            object.__setattr__(self, name, float(value))
        if self.side not in _SIGNS:
            raise InputError(f"The side is {self.side!r}; choose {', '.join(_SIGNS)}.")
        if (self.sector is not None) + (self.width is not None) > (self.azimuth is not None):
            raise InputError("Give a sector or a width, not both, and only with an azimuth.")

    def among(self, nodes: Nodes, source: HostArray, rotation: float) -> HostArray:
        """Return whether each node is chosen, on a grid turned by `rotation` (degrees)."""
        offsets = nodes.offsets(source)
        is_chosen = (offsets > 0) & (offsets >= self.min_offset)
        is_chosen &= offsets <= (np.inf if self.max_offset is None else self.max_offset)
        if self.azimuth is None:
            return is_chosen
        away = ((nodes.positions - source) @ [1j, 1]).reshape(nodes.shape)
        away *= np.exp(-1j * np.radians(self.azimuth - rotation))
        if self.sector is not None:
            return np.asarray(
                is_chosen & (np.abs(np.angle(away, deg=True)) <= self.sector / 2 + 1e-9)
            )
        width = _usual_width(nodes) if self.width is None else self.width
        return np.asarray(is_chosen & (away.real > 0) & (np.abs(away.imag) <= 0.5001 * width))


def _usual_width(nodes: Nodes) -> float:
    if isinstance(nodes, Grid):
        return nodes.spacing
    return 2 * float(np.median(KDTree(nodes.positions).query(nodes.positions, [2])[0]))


class Spread(NamedTuple):
    offsets: HostArray
    phases: HostArray
    """Spectra of unit amplitude, on (frequency, trace)."""
    damaged: int
    """How many traces were left out."""


class SpreadReader:
    def __init__(self, gathers: xr.Dataset, selection: Selection) -> None:
        self._geometry, self._reader = Geometry.of(gathers), BlockReader(gathers)
        self._selection, self._rotation = selection, gathers.attrs.get("grid_rotation", 0.0)
        if self._geometry.sources is None:
            raise InputError(
                "A panel needs source positions. Add source_x and source_y, or a table."
            )
        self._sources, self._samples = self._geometry.sources, slice(None)
        if (time := self._geometry.time) is not None:
            # Before a shot there is only noise; of a correlation, the other side.
            is_used = np.isin(np.sign(time.values), (0, *_SIGNS[selection.side]))
            if (used := np.flatnonzero(is_used | (not time.is_two_sided))).size < 2 or (
                selection.side != "causal" and time.low > -time.span / 3
            ):
                raise InputError(f"The gathers have no lags for the side {selection.side!r}.")
            self._samples = slice(int(used[0]), int(used[-1]) + 1)

    def checked_sources(self, source: int | Sequence[int] | None) -> list[int]:
        count = self._geometry.source_count
        numbers = np.arange(count) if source is None else np.ravel(source)
        if numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < count)).all():
            raise InputError(f"There is no source {source}; choose from 0 to {count - 1}.")
        return [int(number) for number in numbers]

    def bands_about(self, frequencies: HostArray, bandwidth: float) -> HostArray:
        """Return the frequencies (Hz) to average over, on (part of the band, frequency)."""
        if not (isinstance(bandwidth, Real) and 0 <= bandwidth <= 0.5):
            raise InputError(f"bandwidth is {bandwidth!r}; give a share from 0 to 0.5.")
        if (time := self._geometry.time) is None:
            return frequencies[None]
        if frequencies.max() > (nyquist := 0.5 / time.spacing) * (1 + 1e-9):
            raise InputError(
                f"{frequencies.max():g} Hz is above the Nyquist frequency, {nyquist:g} Hz."
            )
        half = np.minimum(bandwidth / 2 * frequencies, nyquist - frequencies)
        return np.asarray(frequencies + np.outer([0, -1, 1] if bandwidth else [0], half))

    def _chosen(self, source: int) -> tuple[HostArray, HostArray]:
        """Return the offsets of all nodes, and whether each is to be used."""
        nodes, place = self._geometry.nodes, self._sources[source]
        return nodes.offsets(place), self._selection.among(nodes, place, self._rotation)

    def _boxes(self, is_chosen: HostArray) -> Iterator[tuple[slice, slice]]:
        """Yield boxes that cover the nodes, and cut few chunks."""
        chunks, most = self._reader.chunks, max(1, _SAMPLES_AT_ONCE // self._reader.samples)
        height = max(1, min(chunks.get("y", 8), len(is_chosen), most))
        unit = chunks.get("x", chunks.get("station", 1))
        length = max(1, most // height)
        length = length // unit * unit or length
        for top in range(0, len(is_chosen), height):
            for left in range(0, is_chosen.shape[1], length):
                rows, columns = np.nonzero(is_chosen[top : top + height, left : left + length])
                if rows.size:
                    y, x = (top + rows).tolist(), (left + columns).tolist()
                    yield slice(min(y), max(y) + 1), slice(min(x), max(x) + 1)

    def _transform(self, frequencies: HostArray) -> HostArray:
        """Return the matrix (sample, frequency) that gives the spectra of outgoing waves."""
        time, stored = self._geometry.time, self._geometry.frequencies
        if time is not None:
            lags = time.values[self._samples]
            lags = np.abs(lags) if time.is_two_sided or self._selection.side != "causal" else lags
            return np.exp(-2j * np.pi * lags[:, None] * frequencies).astype(np.complex64)
        assert stored is not None
        matches = np.isclose(stored[:, None], frequencies, rtol=1e-6, atol=0)
        for lacking in frequencies[~matches.any(axis=0)]:
            raise InputError(
                f"The spectra hold no {lacking:g} Hz. Choose among theirs, from {stored.min():g} "
                f"to {stored.max():g} Hz."
            )
        if self._selection.side != "causal":
            raise InputError("Spectra have no sides to choose from. Leave the side out.")
        return matches.astype(np.complex64)

    def read(self, source: int, frequencies: HostArray, backend: Backend) -> Spread:
        offsets, is_chosen = self._chosen(source)
        matrix, boxes = self._transform(frequencies), list(self._boxes(is_chosen))
        # Real traces take half the work as a product with real and imaginary parts.
        matrix = backend.upload(matrix if self._geometry.time is None else matrix.view(np.float32))
        place = np.cumsum(is_chosen).reshape(is_chosen.shape) - 1
        phases = np.zeros((frequencies.size, np.count_nonzero(is_chosen)), np.complex64)
        is_sound = np.zeros(phases.shape[1], bool)

        def read_box(box: tuple[slice, slice]) -> None:
            traces = self._reader.read_traces(source, *box, self._samples)[is_chosen[box]]
            peak = np.abs(traces).max(axis=1)
            sound = np.isfinite(peak) & (peak > np.finfo(np.float32).tiny)
            numbers, traces = place[box][is_chosen[box]][sound], traces[sound] / peak[sound, None]
            if self._geometry.time is not None:
                traces -= traces.mean(axis=1, keepdims=True)
            spectra = backend.download(backend.upload(traces) @ matrix).view(np.complex64)
            phases[:, numbers], is_sound[numbers] = np.sign(spectra).T, True

        in_parallel(read_box, boxes, backend)
        return Spread(offsets[is_chosen][is_sound], phases[:, is_sound], int((~is_sound).sum()))

    def suggest_axes(self, sources: list[int]) -> tuple[HostArray, HostArray | None]:
        """Return frequencies over the band of some traces, and velocities round their moveout."""
        time, stored = self._geometry.time, self._geometry.frequencies
        if time is None:
            assert stored is not None
            return stored[stored > 0], None
        traces, distances = [], []
        for source in sources:
            offsets, is_chosen = self._chosen(source)
            nodes = np.argwhere(is_chosen)[np.argsort(offsets[is_chosen])]
            for y, x in nodes[len(nodes) // 3 :: len(nodes) // _TRACES_TO_LOOK_AT + 1].tolist():
                box = slice(y, y + 1), slice(x, x + 1), self._samples
                trace = self._reader.read_traces(source, *box).ravel().astype(float)
                if np.isfinite(trace).all() and np.ptp(trace) > 0:
                    traces.append((trace - trace.mean()) / trace.std())
                    distances.append(offsets[y, x])
            if traces:
                break
        else:
            raise InputError("There are no sound traces in the part that was chosen.")
        speed = _moveout(np.array(traces), np.array(distances), np.abs(time.values[self._samples]))
        energy = np.cumsum((np.abs(np.fft.rfft(traces)) ** 2).mean(axis=0))
        hertz = np.fft.rfftfreq(len(traces[0]), time.spacing)
        low, high = hertz[np.searchsorted(energy, energy[-1] * np.array([0.005, 0.97]))]
        band = np.unique(np.linspace(max(low, hertz[1]), max(high, hertz[1]), _AXIS_LENGTHS[0]))
        return band, np.linspace(0.5 * speed, 3 * speed, _AXIS_LENGTHS[1])


def _moveout(traces: HostArray, distances: HostArray, lags: HostArray) -> float:
    """Return the speed (m/s) along which most traces have a peak of their own.

    A burst near lag zero, as of a signal that all stations share, is as near to any high speed as
    to another. So an arrival counts by the energy within a share of its travel time.
    """
    energy = traces**2 / np.sum(traces**2, axis=1, keepdims=True)
    step = np.abs(np.diff(lags)).max()
    speeds = np.geomspace(distances.min() / lags.max() + 1e-9, distances.max() / step, 200)
    lateness = np.log(np.maximum(lags, step / 2) / np.maximum(distances, 1e-9)[:, None])
    shares = [(energy * (np.abs(lateness + np.log(speed)) < 0.2)).sum(axis=1) for speed in speeds]
    scores = np.sqrt(shares).sum(axis=1)
    return float(np.exp(np.log(speeds[scores > 0.95 * scores.max()]).mean()))
