"""Evenly sampled axes, and the nodes of an array: on a grid, or at stations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

# Room for coordinates that were rounded or once stored as float32, as a fraction of one step.
_JITTER_ALLOWED = 0.02
_STATIONS_IN_AN_AREA = 32


def positive(value: object, name: str, unit: str) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} is {value!r}; give a number above 0 {unit}.")
    return float(value)


def positive_values(listed: ArrayLike, name: str, unit: str, most: int) -> HostArray:
    """Return up to `most` values that a user listed, in the order given."""
    try:
        values = np.array(listed, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not (0 < values.size <= most and (np.isfinite(values) & (values > 0)).all()):
        raise InputError(f"{name} must list 1 to {most:,} values above 0 {unit}.")
    return values


def checked_frequencies(listed: Sequence[float] | HostArray, most: int) -> HostArray:
    """Return up to `most` distinct frequencies (Hz) that a user listed, in rising order."""
    values = np.sort(positive_values(listed, "frequencies", "Hz", most))
    if np.unique(values).size < values.size:
        raise InputError("frequencies lists a value twice. Remove the repeat.")
    return values


@dataclass(frozen=True)
class Axis:
    """Evenly spaced values. `step` is negative on a descending axis."""

    start: float
    step: float
    size: int

    @classmethod
    def from_values(cls, values: HostArray, name: str, unit: str) -> "Axis":
        if values.size < 2:
            raise InputError(f"The {name} axis has {values.size} sample(s); it needs at least 2.")
        step = float(values[-1] - values[0]) / (values.size - 1)
        axis = cls(float(values[0]), step, values.size)
        if step == 0 or np.abs(values - axis.values).max() > _JITTER_ALLOWED * abs(step):
            steps = np.diff(values)
            usual = np.median(steps)
            worst = int(np.argmax(np.abs(steps - usual)))
            raise InputError(
                f"The {name} axis is uneven: the step after {values[worst]:.8g} {unit} is "
                f"{steps[worst]:.6g} {unit}, and the usual step is {usual:.6g} {unit}. "
                f"Sort and resample the data onto an even {name} axis."
            )
        return axis

    @property
    def values(self) -> HostArray:
        return self.start + self.step * np.arange(self.size)

    @property
    def spacing(self) -> float:
        return abs(self.step)

    @property
    def span(self) -> float:
        return self.spacing * (self.size - 1)

    @property
    def low(self) -> float:
        return min(self.start, self.start + self.step * (self.size - 1))

    @property
    def high(self) -> float:
        return self.low + self.span

    @property
    def is_two_sided(self) -> bool:
        return min(-self.low, self.high) > self.span / 3

    @property
    def starts_at_zero(self) -> bool:
        return abs(self.start) < self.step / 100

    def negated(self) -> "Axis":
        return Axis(-self.start, -self.step, self.size)

    def index_of(self, value: HostArray) -> HostArray:
        """Return fractional sample numbers."""
        return (value - self.start) / self.step


@dataclass(frozen=True)
class Grid:
    """Nodes on a rectangle, in m."""

    y: Axis
    x: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def node_count(self) -> int:
        return self.y.size * self.x.size

    @property
    def spacing(self) -> float:
        """The coarser spacing (m), which sets the shortest wavelength in every direction."""
        return max(self.y.spacing, self.x.spacing)

    @property
    def aperture(self) -> float:
        """The shorter side (m)."""
        return min(self.y.span, self.x.span)

    def offsets(self, source: HostArray) -> HostArray:
        """Return each node's distance (m) from a source at (x, y)."""
        east, north = self.x.values - source[0], self.y.values - source[1]
        return np.asarray(np.sqrt(north[:, None] ** 2 + east**2))

    @property
    def positions(self) -> HostArray:
        """Rows of (x, y)."""
        return np.stack(np.meshgrid(self.x.values, self.y.values), axis=-1).reshape(-1, 2)

    @property
    def corners(self) -> HostArray:
        """The lowest and the highest (x, y)."""
        return np.array([[self.x.low, self.y.low], [self.x.high, self.y.high]])


@dataclass(frozen=True, eq=False)
class Stations:
    """Nodes anywhere. Their maps have the shape of a grid of one row."""

    positions: HostArray
    """Rows of (x, y) in m."""

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.positions)

    @property
    def node_count(self) -> int:
        return len(self.positions)

    @cached_property
    def spacing(self) -> float:
        """That of a square grid with as many nodes to the area (m), where most stations are."""
        from scipy.spatial import KDTree

        rank = min(_STATIONS_IN_AN_AREA, max(len(self.positions) // 2, 2), len(self.positions))
        radii = KDTree(self.positions).query(self.positions, [rank])[0]
        return float(np.median(radii) * np.sqrt(np.pi / rank))

    @property
    def aperture(self) -> float:
        """The width (m) in the narrowest direction."""
        about = self.positions - self.positions.mean(axis=0)
        return float(np.ptp(about @ np.linalg.eigh(about.T @ about)[1][:, 0]))

    def offsets(self, source: HostArray) -> HostArray:
        return np.asarray(np.hypot(*(self.positions - source).T)[None])

    @property
    def corners(self) -> HostArray:
        return np.array([self.positions.min(axis=0), self.positions.max(axis=0)])


Nodes: TypeAlias = Grid | Stations
