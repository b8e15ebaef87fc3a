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
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.formats.sensors import Sensor, component_of

# In samples: a misplacement that is not worth interpolating for.
_NEGLIGIBLE = 2e-3
# miniSEED's clock ticks every 100 microseconds.
_TICK = 1e-4
# A Kaiser-windowed sinc, good to 1e-4 up to 0.8 of the Nyquist frequency.
_HALF_WIDTH, _BETA = 16, 9.0


@dataclass(frozen=True, slots=True)
class Segment:
    station: str
    channel: str
    """LOCATION.CHANNEL."""
    start: int
    """In ns since 1970."""
    rate: float
    count: int
    read: Callable[[slice], HostArray]
    file: Path | str
    sensor: Sensor = Sensor()  # noqa: RUF009 (a tuple)
    """As the file describes it."""
    letter: str = ""
    """The component, if the channel's code does not name it as SEED's do."""

    def __post_init__(self) -> None:
        # Beyond these, times in ns would overflow or could not tell samples apart.
        if not (1e-7 <= self.rate <= 1e9 and -(2**62) < self.start <= self.last < 2**63 - 1):
            raise InputError(
                f"{self.file}: it claims {self.count:,} samples at {self.rate:g} Hz from about the "
                f"year {1970 + self.start / 3.156e16:.0f}. Mend its header, or leave it out."
            )

    @property
    def component(self) -> str:
        return self.letter or component_of(self.channel) or "Z"

    @property
    def last(self) -> int:
        return self.start + round((self.count - 1) * 1e9 / self.rate)


def jitter_allowed(rate: float) -> float:
    """Return by how many samples a time stamp may be off, and still count as following on."""
    return min(max(0.01, _TICK * rate), 0.1)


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
                if lateness <= jitter_allowed(run.rate):
                    run.extend(segment)
                    break
                if lateness <= 0.5:  # a clock correction, and not a gap
                    run.overhang = 1.5
            else:
                self._runs.append(_Run(segment))
        self._starts = [run.start for run in self._runs]
        ends = (run.start + (run.count + 1) * 1e9 / run.rate for run in self._runs)
        self._latest_ends = list(itertools.accumulate(ends, max))

    def spans(self, start: int, end: int) -> list[tuple[int, int]]:
        """Return when it has samples between two times, all in ns."""
        whole = ((r.start, r.start + round((r.count - 1) * 1e9 / r.rate) + 1) for r in self._runs)
        return [(max(a, start), min(b, end)) for a, b in whole if a < end and b > start]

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
