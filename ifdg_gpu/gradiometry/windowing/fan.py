"""The fan: a range of phase velocity, changing with frequency, that holds one mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError


@dataclass(frozen=True)
class Fan:
    """Picks the mode whose phase velocity lies between two curves, and rejects all others.

    Unlike a torus, it separates modes that arrive together.

    Parameters
    ----------
    slowest, fastest
        The limits (m/s): two numbers, or one pair for each of `frequencies`.
    frequencies
        Where the limits hold (Hz). They are joined by straight lines, and constant beyond.
    """

    slowest: float | Sequence[float]
    fastest: float | Sequence[float]
    frequencies: Sequence[float] | None = None

    def __post_init__(self) -> None:
        knots = 1.0 if self.frequencies is None else self.frequencies
        try:
            rows = np.array(np.broadcast_arrays(self.slowest, self.fastest, knots), float)
            rows = rows.reshape(3, np.size(knots))
        except (TypeError, ValueError):
            raise InputError(
                "The fan needs two velocities in m/s, or two for each of its frequencies."
            ) from None
        if rows.size == 0 or not (np.isfinite(rows) & (rows > 0)).all():
            raise InputError("The fan's velocities and frequencies must be numbers above 0.")
        if (rows[0] >= rows[1]).any():
            raise InputError("The fan is empty: slowest must be below fastest. Swap them.")
        if np.unique(rows[2]).size < rows.shape[1]:
            raise InputError("The fan lists a frequency twice. Remove the repeat.")
        slowest, fastest, frequencies = map(tuple, rows[:, rows[2].argsort()].tolist())
        if self.frequencies is not None:
            object.__setattr__(self, "frequencies", frequencies)
        object.__setattr__(self, "slowest", slowest if self.frequencies else slowest[0])
        object.__setattr__(self, "fastest", fastest if self.frequencies else fastest[0])


def wavenumber_limits(fan: Fan, frequencies: HostArray) -> HostArray:
    """Return the least and the greatest wavenumber (rad/m) at each frequency, as two rows."""
    knots = fan.frequencies or [1.0]
    speeds = [np.interp(frequencies, knots, np.ravel(edge)) for edge in (fan.fastest, fan.slowest)]
    return np.asarray(2 * np.pi * frequencies / np.array(speeds))


def whole_between(fan: Fan, frequencies: HostArray, time: Axis) -> tuple[float, float]:
    """Return the offsets (m) between which a record holds all of any mode in the fan."""
    below, above = (wavenumber_limits(fan, frequencies * n) for n in (0.95, 1.05))
    group_slowness = np.maximum(above - below, 0.1 * above) / (0.2 * np.pi * frequencies)
    period, longest = 1 / float(frequencies.min()), max(time.high, -time.low)
    # A record that starts at lag zero cuts the pulses near the source in two.
    nearest = 0.0 if time.is_two_sided else period / float(group_slowness.min())
    return nearest, (longest - period) / float(group_slowness.max())


def describe_fan(fan: Fan) -> str:
    limits = zip(np.ravel(fan.slowest), np.ravel(fan.fastest), strict=True)
    places = [f" at {frequency:g} Hz" for frequency in fan.frequencies or ()] or [""]
    parts = zip(limits, places, strict=True)
    return ", ".join(f"{low:g} to {high:g} m/s{place}" for (low, high), place in parts)
