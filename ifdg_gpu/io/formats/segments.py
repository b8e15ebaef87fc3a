"""Stretches of one channel's samples, and putting them on a time axis shared by all."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ifdg_gpu.datasets.arrays import HostArray

# In samples: a misplacement that is not worth interpolating for.
_NEGLIGIBLE = 2e-3
# miniSEED's clock ticks every 100 microseconds.
_TICK = 1e-4
# A Kaiser-windowed sinc, good to 1e-4 up to 0.8 of the Nyquist frequency.
_HALF_WIDTH, _BETA = 16, 9.0
_LETTERS = {"E": "X", "N": "Y", "H": "P", "3": "Z"}


def component_of(channel: str) -> str:
    """Return our name for a channel code such as 00.BHE or BDH. 1 and 2 stay as they are."""
    code = channel.rpartition(".")[2].upper()
    return "P" if len(code) == 3 and code[1] == "D" else _LETTERS.get(code[-1:], code[-1:])


@dataclass(frozen=True, slots=True)
class Segment:
    station: str
    channel: str
    start: int
    """In ns since 1970."""
    rate: float
    count: int
    read: Callable[[slice], HostArray]
    file: Path
    position: tuple[float, float, bool] | None = None
    """x and y, and whether they are longitude and latitude."""
    is_z_up: bool = True

    @property
    def last(self) -> int:
        return self.start + round((self.count - 1) * 1e9 / self.rate)


class _Run:
    """Segments that follow each other without a break."""

    def __init__(self, first: Segment) -> None:
        self.start, self.rate, self.count = first.start, first.rate, first.count
        self.overhang = _NEGLIGIBLE
        """How far past its last sample it supplies values, in samples."""
        self._segments, self._firsts = [first], [0]

    def lateness_of(self, segment: Segment) -> float:
        """Return by how many samples a segment misses following on."""
        return (segment.start - self.start) * 1e-9 * self.rate - self.count

    def extend(self, segment: Segment) -> None:
        self._segments.append(segment)
        self._firsts.append(self.count)
        self.count += segment.count

    def read(self, low: int, high: int) -> HostArray:
        """Past the ends, samples continue smoothly, offset included."""
        begin, end = max(min(low, self.count - 1), 0), min(high, self.count)
        parts = []
        for n in range(
            bisect.bisect(self._firsts, begin) - 1, bisect.bisect(self._firsts, end - 1)
        ):
            segment, first = self._segments[n], self._firsts[n]
            a, b = max(begin, first), min(end, first + segment.count)
            parts.append(segment.read(slice(a - first, b - first)))
        values, padding = np.concatenate(parts), (max(begin - low, 0), high - end)
        if any(padding):
            values = np.pad(values.astype(float), padding, "reflect", reflect_type="odd")
        return values[max(low - begin, 0) :]

    def resample(self, first: float, step: float, count: int) -> HostArray:
        """Return the values at `count` fractional sample numbers, `step` apart."""
        if abs(first - round(first)) + count * abs(step - 1) <= _NEGLIGIBLE:
            return self.read(round(first), round(first) + count)
        width = math.ceil(_HALF_WIDTH * max(step, 1))
        low = math.floor(first) - width
        stretch = self.read(low, math.ceil(first + step * count) + width + 2).astype(float)
        windows, values = sliding_window_view(stretch, 2 * width + 1), np.empty(count)
        # With a rational step, every n-th value needs the same taps, until the clocks drift apart.
        ratio = Fraction(step).limit_denominator(500)
        length = max(1, int(min(_NEGLIGIBLE / (abs(step - ratio) or 1e-30), count)))
        # Lowering the rate must also keep out what would alias.
        cutoff = 0.9 / step if step > 1.01 else 1.0
        for begin in range(0, count, length):
            for n in range(begin, min(begin + min(ratio.denominator, length), count)):
                whole, fraction = divmod(first + n * step - low - width, 1)
                distance = np.arange(-width, width + 1) - fraction
                window = np.i0(_BETA * np.sqrt(np.maximum(1 - (distance / width) ** 2, 0)))
                taps = np.sinc(cutoff * distance) * window
                target = values[n : begin + length : ratio.denominator]
                rows = windows[int(whole) :: ratio.numerator][: len(target)]
                target[:] = np.einsum("ij,j", rows, taps / taps.sum())
        return values


class Channel:
    def __init__(self, segments: Iterable[Segment]) -> None:
        self._runs: list[_Run] = []
        for segment in sorted(segments, key=lambda segment: segment.start):
            # Not only the newest: a repeated stretch may lie inside a longer run.
            for run in self._runs[:-4:-1]:
                lateness = abs(run.lateness_of(segment)) if run.rate == segment.rate else 1
                if lateness <= min(max(0.01, _TICK * run.rate), 0.1):
                    run.extend(segment)
                    break
                if lateness <= 0.5:  # a clock correction, and not a gap
                    run.overhang = 1.5
            else:
                self._runs.append(_Run(segment))
        self._starts = [run.start for run in self._runs]
        ends = (run.start + (run.count + 1) * 1e9 / run.rate for run in self._runs)
        self._latest_ends = list(itertools.accumulate(ends, max))

    def read(self, start: int, rate: float, count: int) -> HostArray:
        """Return samples from `start` (ns), NaN in gaps. In an overlap the earlier run is kept."""
        parts = []
        low = bisect.bisect_left(self._latest_ends, start)
        high = bisect.bisect(self._starts, start + round(count * 1e9 / rate))
        for run in self._runs[low:high]:
            first, step = (start - run.start) * 1e-9 * run.rate, run.rate / rate
            begin = max(math.ceil((-_NEGLIGIBLE - first) / step), 0)
            end = min(math.floor((run.count - 1 + run.overhang - first) / step) + 1, count)
            if begin < end:
                parts.append((begin, run.resample(first + begin * step, step, end - begin)))
        return overlaid(parts, count)


def overlaid(parts: list[tuple[int, HostArray]], count: int) -> HostArray:
    """Return samples from parts that each start somewhere in them; the first that has one wins."""
    if parts and len(parts[0][1]) == count:
        return parts[0][1]
    values = np.full(count, np.nan)
    for begin, part in reversed(parts):
        values[begin : begin + len(part)] = part
    return values
