"""The torus: the window in lag, moving out with offset, that keeps one mode."""

import math
from dataclasses import dataclass, fields

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

GATE_TAPER = 1.5
"""That of the window at one frequency, in lengths of the pulse. A shorter one leaks."""


@dataclass(frozen=True)
class Torus:
    """A window that passes ``r / outer_velocity + outer_time <= t <= r / inner_velocity +
    inner_time`` at offset r, and falls to zero as a cosine outside that.

    In a time slice it is a ring: the outer edge is the earliest lag, the inner edge the latest.
    The torus of Davis et al. (2026) is ``Torus(830, 830, 5, -5, 1)``.

    Parameters
    ----------
    inner_velocity, outer_velocity
        Speeds of the two edges (m/s). They follow the group velocity, not the phase velocity.
    inner_time, outer_time
        Lags of the two edges at the source (s).
    taper
        Length of each cosine flank (s). If None, one period of the lowest frequency with the
        robust preset, and 1 s with the paper preset.
    """

    inner_velocity: float
    outer_velocity: float
    inner_time: float
    outer_time: float
    taper: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.name == "taper":
                continue
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f"The torus's {field.name} is {value!r}; give a number in SI.")
            object.__setattr__(self, field.name, number)
        if min(self.inner_velocity, self.outer_velocity) <= 0 or (self.taper or 0) < 0:
            raise InputError("The torus needs velocities above 0 and a taper of 0 or more.")
        if self.inner_time <= self.outer_time and self.inner_velocity >= self.outer_velocity:
            raise InputError(
                "The torus is empty. The inner edge is the later one, so inner_time must be above "
                "outer_time, or inner_velocity below outer_velocity. Swap them."
            )


def pass_band(torus: Torus, offsets: HostArray) -> tuple[HostArray, HostArray]:
    """Return the first and last lags (s) that pass unchanged at these offsets (m)."""
    return (
        offsets / torus.outer_velocity + torus.outer_time,
        offsets / torus.inner_velocity + torus.inner_time,
    )


def describe_torus(torus: Torus) -> str:
    return (
        f"r / {torus.outer_velocity:.4g} m/s {torus.outer_time:+.3g} s to "
        f"r / {torus.inner_velocity:.4g} m/s {torus.inner_time:+.3g} s"
        + ("" if torus.taper is None else f", taper {torus.taper:.3g} s")
    )


def widened(torus: Torus, share: float) -> Torus:
    """Return a torus for arrivals that are earlier or later by a share of their travel time."""
    speeds = torus.inner_velocity / (1 + share), torus.outer_velocity / (1 - share)
    return Torus(*speeds, torus.inner_time, torus.outer_time, torus.taper)


def narrowed(
    torus: Torus, gate: Torus | None, offsets: HostArray
) -> tuple[HostArray, HostArray, float]:
    """Return the first and last lags (s) that both pass unchanged, and the shorter taper."""
    (early, late), taper = pass_band(torus, offsets), torus.taper or 0
    if gate is None:
        return early, late, taper
    begin, end = pass_band(gate, offsets)
    return np.clip(begin, early, late), np.clip(end, early, late), min(taper, gate.taper or 0)
