"""Where the torus falls in each trace, and how much each node of a gather then counts."""

from dataclasses import dataclass

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.gradiometry.windowing.torus import GATE_TAPER, Torus, narrowed, pass_band

# A taper of zero length as a very short one, in samples, so that one formula serves.
_SHORTEST_TAPER = 1e-3


@dataclass(frozen=True)
class Windows:
    """Each node's window, in sample numbers of its trace."""

    first: HostArray
    stop: HostArray
    """The samples from `first` to `stop` - 1 are needed; none if `stop` <= `first`."""
    flat: HostArray
    """Where the mask is 1, as (begin, end) along the last axis; fractional."""
    taper: float


def sample_windows(
    torus: Torus | None,
    offsets: HostArray | None,
    lags: Axis,
    shape: tuple[int, ...],
    gate: Torus | None = None,
) -> Windows:
    """Place the torus on traces at `offsets` (m); with no torus, take whole traces."""
    if torus is None or offsets is None:
        return whole_windows(0, lags.size, shape)
    early, late, seconds = narrowed(torus, gate, offsets)
    if gate is not None:  # flanks that cross at lag zero share the record between its two sides
        early, late = np.maximum(early, seconds / 2), np.minimum(late, lags.high - seconds / 2)
    begin, end = (
        lags.index_of(edge) for edge in ((early, late) if lags.step > 0 else (late, early))
    )
    taper = max(seconds / lags.spacing, _SHORTEST_TAPER)
    first = np.clip(np.floor(begin - taper) + 1, 0, lags.size).astype(np.int64)
    stop = np.clip(np.ceil(end + taper), 0, lags.size).astype(np.int64)
    return Windows(first, stop, np.stack([begin, end], axis=-1), taper)


def whole_windows(first: int, stop: int, shape: tuple[int, ...], inset: float = 0) -> Windows:
    """Take the same samples from every node, unmasked from `inset` samples after the first."""
    flat = np.broadcast_to(np.array([first + inset, stop], np.float64), (*shape, 2))
    return Windows(np.full(shape, first), np.full(shape, stop), flat, 1.0)


def longest_window(torus: Torus | None, largest_offset: float, lags: Axis) -> int:
    """Return a bound on the samples in any window out to `largest_offset` (m)."""
    if torus is None:
        return lags.size
    begin, end = pass_band(torus, np.array([0, largest_offset]))
    duration = max(float((end - begin).max()), 0) + 2 * (torus.taper or 0)
    return min(lags.size, int(duration / lags.spacing) + 3)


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


def arrival_weights(torus: Torus, gate: Torus, offsets: HostArray, lags: Axis) -> HostArray:
    """Return weights that fade as the middle of a wide window nears lag zero or the record's end.

    A pulse that is cut leaks into its weak frequencies.
    """
    (early, late, _), pulse = narrowed(torus, gate, offsets), (gate.taper or 1) / GATE_TAPER
    middle, start = (early + late) / 2, lags.low if lags.low > lags.spacing else -np.inf
    inside = np.minimum(lags.high - middle, middle - start) / pulse - 1
    return np.asarray(np.clip(np.minimum(inside, 2 * middle / pulse - 1.5), 0, 1))


def far_field(phases: Array) -> Array:
    """Return weights that rise from half a wavelength off the source to one, given k x offset."""
    return (phases / np.float32(np.pi) - 1).clip(0, 1)


def turns_of(phases: HostArray) -> HostArray:
    """Return exp(i x phases) as complex64, several times sooner than np.exp would."""
    angles = (phases - 2 * np.pi * np.rint(phases / (2 * np.pi))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]
