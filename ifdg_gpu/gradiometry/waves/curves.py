"""A mode as the whole array sees it, and the torus that holds it."""

import itertools
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.waves.sample import STEPS_AN_OCTAVE
from ifdg_gpu.gradiometry.windowing.torus import GATE_TAPER, Torus, narrowed, pass_band


class Room(NamedTuple):
    """What a window allows for, round a mode's mean arrival."""

    spread: float
    """Of the slowness, between the paths of one array."""
    before: float
    after: float
    taper: float
    """In periods, unless the pulse is longer. Faster modes come before it, and its coda after."""


WIDE, NARROW = Room(0.2, 0.75, 1.5, GATE_TAPER), Room(0.03, 0.75, 0.75, 1)
"""A wide window reaches lag zero at many traces, which only the carrier method can bear."""
_LONGER_IF_SHARED = 1.2


@dataclass(frozen=True)
class Mode:
    """All arrays are at the frequencies where the mode was seen."""

    frequencies: HostArray
    wavenumbers: HostArray
    """In rad/m."""
    delays: HostArray
    slownesses: HostArray
    """The mode's energy arrives at delay (s) + slowness (s/m) x offset."""
    shares: HostArray
    """Of the sample's power."""
    amplitudes: HostArray

    def at(self, values: HostArray, frequencies: HostArray | float) -> HostArray:
        """Interpolate one of the arrays."""
        return np.asarray(np.interp(np.log(frequencies), np.log(self.frequencies), values))

    def wavenumbers_at(self, frequencies: HostArray) -> HostArray:
        """Return NaN more than a step beyond where the mode was seen."""
        slownesses = self.at(self.wavenumbers / self.frequencies, frequencies)
        step = 2 ** (1 / STEPS_AN_OCTAVE)
        low, high = self.frequencies[0] / step, self.frequencies[-1] * step
        seen = (low < frequencies) & (frequencies < high)
        return np.where(seen, slownesses * frequencies, np.nan)

    def arrival(self, frequency: float) -> tuple[float, float]:
        """Return the delay (s) and the slowness (s/m)."""
        return float(self.at(self.delays, frequency)), float(self.at(self.slownesses, frequency))

    def loudest(self, low: float | None, high: float | None) -> float:
        """Return the strongest frequency (Hz) in a band."""
        return float(np.clip(self.frequencies[self.amplitudes.argmax()], low or 0, high or np.inf))

    @property
    def power(self) -> float:
        return float(np.median(self.shares))

    @property
    def pulse_length(self) -> float:
        """One over the width of the spectrum at half its height (s)."""
        loud = self.frequencies[self.amplitudes >= self.amplitudes.max() / 2]
        return float(1 / (loud[-1] * 2 ** (1 / STEPS_AN_OCTAVE) - loud[0]))

    def torus(self, band: tuple[float, float], offsets: tuple[float, float], room: Room) -> Torus:
        """Return a torus that holds the mode in a band (Hz), between two offsets (m)."""
        frequencies = np.clip(np.append(self.frequencies, band), *band)
        delays, slownesses = (self.at(v, frequencies) for v in (self.delays, self.slownesses))
        ends = np.array(offsets)
        lags = delays[:, None] + slownesses[:, None] * ends
        # The way from a distant source is shared, so only that across the array counts.
        across = np.minimum(ends, np.ptp(ends)) * max(0.5, 1 - ends[0] / np.ptp(ends))
        leeway = room.spread * slownesses[:, None] * across
        before, after = (max(n / band[0], self.pulse_length) for n in (room.before, room.after))
        late, early = (lags + leeway).max(axis=0) + after, (lags - leeway).min(axis=0) - before
        return _through(ends, early, late, max(1 / band[0], self.pulse_length) * room.taper)

    def gates(
        self, frequencies: HostArray, offsets: tuple[float, float], within: Torus | None = None
    ) -> list[Torus]:
        """Return a wide torus for each of some rising frequencies.

        Neighbours share one, which saves time, for as long as that lets in little more noise.
        """

        def around(low: float, high: float) -> tuple[Torus, float]:
            torus = self.torus((low, high), offsets, WIDE)
            early, late, taper = narrowed(within or torus, torus, np.linspace(*offsets, 5))
            return torus, float(np.mean(late - early)) + taper

        gates, band = list[Torus](), frequencies.tolist()
        while rest := band[len(gates) :]:
            fits = (around(rest[0], f)[1] <= _LONGER_IF_SHARED * around(f, f)[1] for f in rest)
            count = sum(itertools.takewhile(bool, fits))
            gates += [around(rest[0], rest[count - 1])[0]] * count
        return gates


def enclosing(tori: Sequence[Torus], offsets: tuple[float, float]) -> Torus:
    """Return the narrowest torus that holds others between two offsets (m)."""
    early, late = np.transpose([pass_band(torus, np.array(offsets)) for torus in tori], (1, 0, 2))
    taper = max(torus.taper or 0 for torus in tori)
    return rounded(_through(np.array(offsets), early.min(axis=0), late.max(axis=0), taper))


def rounded(torus: Torus) -> Torus:
    return Torus(*(float(f"{value:.3g}") for value in astuple(torus)))


def _through(offsets: HostArray, early: HostArray, late: HostArray, taper: float) -> Torus:
    """Return the torus whose edges have these lags (s) at two offsets (m)."""
    slowest, fastest = (np.diff(lags)[0] / np.ptp(offsets) for lags in (late, early))
    slowest, fastest = (max(slope, 1e-3 * abs(slowest)) for slope in (slowest, fastest))
    times = late[0] - slowest * offsets[0], early[0] - fastest * offsets[0]
    return Torus(1 / slowest, 1 / fastest, *times, taper)
