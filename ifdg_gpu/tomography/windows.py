"""Windows round the fundamental mode and round the higher ones.

They come from the observed traces alone, so the misfit is a smooth function of the model.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from ifdg_gpu.datasets.arrays import HostArray

Ranges = tuple[tuple[float, float], ...]
"""The slowest and the fastest group velocity (m/s) of each mode's window."""

# In periods: the room round the fundamental mode, the taper that is centred on each end of a
# window, and the shortest window.
_ROOM, _TAPER, _SHORTEST = 1.25, 1.0, 1.5
_LEAST_ENERGY = 0.02
"""In a window, as a share of its trace's."""
# The loudest arrival reaches to where it has this share of its energy, and higher modes are
# sought up to this multiple of its speed.
_EDGE_OF_ARRIVAL, _FASTEST_MODE = 0.25, 2.5
_BIN = 0.01
"""Of ln group velocity."""


def dominant_period(traces: HostArray, interval: float) -> float:
    """Return the median over traces (..., sample) of one over their mean frequency, in s."""
    frequency, means = scipy.fft.rfftfreq(traces.shape[-1], interval), []
    for gather in traces:
        power = np.abs(scipy.fft.rfft(gather[gather.any(axis=-1)].astype(np.float64))) ** 2
        means.append(power @ frequency / power.sum(axis=-1))
    return float(1 / np.median(np.concatenate(means)))


def find_ranges(traces: HostArray, distances: HostArray, times: HostArray) -> Ranges:
    """Take the loudest arrival in traces (source, receiver, sample) for the fundamental mode."""
    is_late, far = times > times[1] - times[0], distances[np.isfinite(distances)].max()
    # No arrival is faster than this, or slower than one that takes the whole record to get near.
    edges = np.arange(np.log(0.02 * far / times[-1]), np.log(100 * far / times[-1]), _BIN)
    energy = np.zeros(len(edges) - 1)
    for gather, distance in zip(traces, distances, strict=True):
        used = (distance > 0) & gather.any(axis=-1)
        power = np.abs(scipy.signal.hilbert(gather[used].astype(np.float64))) ** 2
        # Far traces tell speeds apart best, but may end before the slow waves come.
        power *= (distance[used] / power.sum(axis=-1))[:, None] * _ending(power)[:, None]
        speeds = np.log(distance[used, None] / times[is_late])
        energy += np.histogram(speeds, edges, weights=power[:, is_late])[0]
    energy = scipy.ndimage.gaussian_filter1d(energy, 2.0)
    arrivals = scipy.ndimage.label(energy >= _EDGE_OF_ARRIVAL * energy.max())[0]
    slowest, fastest = np.exp(edges[np.flatnonzero(arrivals == arrivals[energy.argmax()])[[0, -1]]])
    ceiling = max(_FASTEST_MODE * float(np.exp(edges[energy.argmax()])), 1.2 * fastest)
    return (float(slowest), float(fastest)), (float(fastest), float(ceiling))


def _ending(power: HostArray) -> HostArray:
    """Return 1 for a trace that has died down by its end, and less for one that is cut short."""
    tail = power[:, -max(power.shape[1] // 8, 1) :].max(axis=1)
    return np.asarray(1.02 - tail / power.max(axis=1))


@dataclass(frozen=True, eq=False)
class Windows:
    """Those of one source."""

    edges: HostArray
    """The times (s) at which each is half open, on (mode, receiver, 2)."""
    is_usable: HostArray
    """On (component, mode, receiver)."""
    period: float
    """In s."""

    @classmethod
    def of(
        cls,
        traces: HostArray,
        distance: HostArray,
        times: HostArray,
        ranges: Ranges,
        modes: tuple[int, ...],
        period: float,
        reach: tuple[float, float],
    ) -> "Windows":
        """The fundamental mode must come within `reach` (s), which is also where windows end."""
        distance = np.nan_to_num(distance)
        arrivals = distance[:, None] / np.array(ranges)[:, None, ::-1]
        edges = arrivals + _ROOM * period * np.array([-1, 1])
        edges[1:, :, 1] = np.minimum(edges[1:, :, 1], edges[0, :, 0])
        edges[..., 1] = np.minimum(edges[..., 1], reach[1] - _TAPER / 2 * period)
        middle = np.mean(arrivals, axis=2)
        fits = (middle[0] >= reach[0]) & (np.minimum(middle, edges.mean(axis=2)) < edges[..., 1])
        fits[0] &= middle[0] < edges[0, :, 1]
        fits &= np.diff(edges)[..., 0] >= _SHORTEST * period
        edges, power = edges[list(modes)], np.square(traces, dtype=np.float64)
        held = np.einsum("mrt,crt->cmr", cls._shapes(edges, times, period) ** 2, power)
        is_loud = held > _LEAST_ENERGY * power.sum(axis=2)[:, None]
        return cls(edges, fits[list(modes)] & is_loud, period)

    @staticmethod
    def _shapes(edges: HostArray, times: HostArray, period: float) -> HostArray:
        inside = np.minimum(times - edges[..., :1], edges[..., 1:] - times) / (_TAPER * period)
        return np.asarray(0.5 + 0.5 * np.sin(np.pi * inside.clip(-0.5, 0.5)))

    def shapes(self, times: HostArray) -> HostArray:
        """Return the weights on (mode, receiver, time)."""
        return self._shapes(self.edges, times, self.period)

    @property
    def end(self) -> float:
        """The time (s) by which all usable windows have closed."""
        last = self.edges[..., 1].max(where=self.is_usable.any(axis=0), initial=0)
        return float(last + _TAPER / 2 * self.period)
