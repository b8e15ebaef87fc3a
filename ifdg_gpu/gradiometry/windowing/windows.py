"""Where the torus falls in each trace, and how much each node of a gather then counts."""

import itertools
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.gradiometry.windowing.torus import GATE_TAPER, Torus, narrowed, pass_band

# A taper of zero length as a very short one, in samples, so that one formula serves.
_SHORTEST_TAPER = 1e-3
NO_FADE = -1.0, 1.0, 1e30, 1.0


class Window(NamedTuple):
    """In sample numbers, against offset (m). It is a row of the rules of `Masks`."""

    opens: float
    opening_slope: float
    closes: float
    closing_slope: float
    gate_opens: float
    gate_opening_slope: float
    gate_closes: float
    gate_closing_slope: float
    earliest: float
    latest: float
    taper: float

    @classmethod
    def of(cls, torus: Torus, gate: Torus | None, lags: Axis) -> "Window":
        order, seconds = 1 if lags.step > 0 else -1, narrowed(torus, gate, np.zeros(1))[2]
        lines = [
            (lags.index_of(np.array(lag)), 1 / speed / lags.step)
            for t in (torus, gate or torus)
            for lag, speed in [(t.outer_time, t.outer_velocity), (t.inner_time, t.inner_velocity)][
                ::order
            ]
        ]
        # Flanks that cross at lag zero share the record between its two sides.
        limits = np.array([seconds / 2, lags.high - seconds / 2] if gate else [-np.inf, np.inf])
        taper = max(seconds / lags.spacing, _SHORTEST_TAPER)
        return cls._make([*itertools.chain(*lines), *lags.index_of(limits)[::order], taper])

    @classmethod
    def flat(cls, begin: float, end: float) -> "Window":
        """Return one that is the same at all offsets, and falls to 0 within a sample."""
        return cls(begin, 0, end, 0, begin, 0, end, 0, begin, end, 1)

    def reach(self, offsets: HostArray) -> tuple[HostArray, HostArray]:
        """Return the places between which the mask is above 0."""
        opens, closes, begin, end = (self[n] + self[n + 1] * offsets for n in range(0, 8, 2))
        begin = np.maximum(np.maximum(np.minimum(begin, closes), opens), self.earliest)
        end = np.minimum(np.minimum(np.maximum(end, opens), closes), self.latest)
        return begin - self.taper, end + self.taper


def node_weights(
    torus: Torus | None, offsets: HostArray, lags: Axis | None, robust: bool
) -> HostArray:
    """Return the weight of each node, 0 where this source must not count.

    A source never counts where the record lacks part of the window. The robust weight also
    drops nodes whose window reaches lag zero, where the two sides of a correlation overlap, and
    undoes cylindrical spreading. It fades in while the outer half of the taper, which passes
    little, clears lag zero or the record's end, so that no rings print through.
    """
    weight = offsets / offsets.max() if robust else np.ones_like(offsets)
    if torus is None or lags is None:
        return weight
    begin, end = pass_band(torus, offsets)
    earliest = max(lags.low, 0) if robust else lags.low
    margin = np.where(end > begin, np.minimum(begin - earliest, lags.high - end), -np.inf)
    if not (robust and torus.taper):
        return np.where(margin >= 0, weight, 0)
    ramp = np.clip(2 * margin / torus.taper - 1, 0, 1)
    return np.asarray(weight * ramp**2 * (3 - 2 * ramp))


def arrival_fade(torus: Torus, gate: Torus, lags: Axis) -> tuple[float, float, float, float]:
    """Return a weight that fades as the middle of a wide window nears lag zero or the record's end.

    A pulse that is cut leaks into its weak frequencies. `faded` says what the numbers mean.
    """
    latest = (
        lags.high + lags.span + sum(abs(t.inner_time) + abs(t.outer_time) for t in (torus, gate))
    )
    offsets = np.linspace(0, 4 * latest * max(torus.inner_velocity, gate.inner_velocity), 2000)
    (early, late, _), pulse = narrowed(torus, gate, offsets), (gate.taper or 1) / GATE_TAPER
    middle, start = (early + late) / 2, lags.low if lags.low > lags.spacing else -np.inf
    rising = np.maximum(start + pulse * np.array([1, 2]), pulse * np.array([0.75, 1.25]))
    wanted = np.append(rising, lags.high - pulse * np.array([2, 1]))
    # The weight may have begun to rise before the source, so the first step is carried on there.
    before = np.minimum(wanted - middle[0], 0) * offsets[1] / (middle[1] - middle[0])
    foot, top, brink, end = np.interp(wanted, middle, offsets) + before
    return foot, 1 / max(top - foot, 1e-9), end, 1 / max(end - brink, 1e-9)


def faded(fade: Array, offsets: Array) -> Array:
    """`fade` is where the weight leaves 0 and its slope, then the same for its return."""
    foot, rise, end, fall = fade
    rising, falling = (offsets - foot) * rise, (end - offsets) * fall
    return np.minimum(rising, falling).clip(0, 1)


def far_field(phases: Array) -> Array:
    """Return weights that rise from half a wavelength off the source to one, given k x offset."""
    return (phases / np.float32(np.pi) - 1).clip(0, 1)


def turns_of(phases: HostArray) -> HostArray:
    """Return exp(i x phases) as complex64, several times sooner than np.exp would."""
    angles = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]
