"""The lazy arrays of records: their one time axis, and the samples on it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, note, warn
from ifdg_gpu.io.formats.segments import Channel
from ifdg_gpu.io.records.epochs import Stretch
from ifdg_gpu.io.records.ground_motion import Mixture
from ifdg_gpu.io.records.responses import Correction
from ifdg_gpu.io.stores.lazy import Box, LazyArray, box_shape

MAX_YEARS = 10
_YEAR = 365.25 * 86_400e9  # ns


class Times(LazyArray):
    def __init__(self, start: int, rate: float, count: int) -> None:
        self.start, self.rate, self.shape, self.dtype = start, rate, (count,), np.dtype("M8[ns]")

    def nanoseconds(self, numbers: Any) -> Any:
        # In two parts, because float64 does not hold months in ns.
        whole, fraction = divmod(1e9 / self.rate, 1)
        return self.start + numbers * int(whole) + np.rint(numbers * fraction).astype(np.int64)

    def first_from(self, time: int) -> int:
        return min(max(math.ceil((time - self.start) * 1e-9 * self.rate - 1e-3), 0), self.shape[0])

    def read_box(self, box: Box) -> HostArray:
        return np.asarray(self.nanoseconds(np.arange(box[0].start, box[0].stop)).view(self.dtype))


def time_axis(stretches: Sequence[Stretch]) -> Times:
    """Return an axis that falls on the samples of as many segments as possible."""
    segments = [segment for stretch in stretches for segment in stretch.segments]
    # A clock that runs at 99.99999 Hz is meant to run at 100.
    slowest = min(segment.rate for segment in segments)
    nominal = (float(f"{slowest:.3g}"), 1 / float(f"{1 / slowest:.3g}"))
    rate = next((value for value in nominal if abs(value / slowest - 1) < 3e-4), slowest)
    first, last = min(segments, key=lambda s: s.start), max(segments, key=lambda s: s.last)
    if last.last - first.start > MAX_YEARS * _YEAR:
        dates = (
            np.datetime64(time // 10**9, "s").astype("M8[D]") for time in (first.start, last.last)
        )
        raise InputError(
            f"The records run from {next(dates)} in {first.file} to {next(dates)} in {last.file}, "
            f"and the limit is {MAX_YEARS} years. Leave out the file whose clock is wrong."
        )
    _tell_of_lowered_rate(stretches, rate)
    period = 1e9 / rate
    phases = [round((segment.start - first.start) % period) for segment in segments]
    start = first.start + Counter(phases).most_common(1)[0][0] % round(period)
    return Times(start, rate, max(int((last.last - start) / period + 0.01) + 1, 1))


def _tell_of_lowered_rate(stretches: Sequence[Stretch], rate: float) -> None:
    slow = [s for s in stretches if min(segment.rate for segment in s.segments) < 1.01 * rate]
    if (fastest := max(g.rate for s in stretches for g in s.segments)) < 1.01 * rate:
        return
    # Most of one kind of channel make the array's own rate. Anything less costs it bandwidth.
    is_usual = 2 * len(slow) >= len(stretches) and {s.code for s in stretches} <= {
        s.code for s in slow
    }
    (note if is_usual else warn)(
        f"All channels are lowered from up to {fastest:g} Hz to the {rate:g} Hz of "
        f"{listed(s.name for s in slow)}. To keep the rate, choose channels."
    )


class _Term(NamedTuple):
    weight: float
    channel: Channel
    taps: HostArray | None

    def read(self, times: Times, low: int, high: int) -> HostArray:
        reach = 0 if self.taps is None else len(self.taps) // 2
        start, count = int(times.nanoseconds(low - reach)), high - low + 2 * reach
        values = self.channel.read(start, times.rate, count)
        if self.taps is None:
            return values
        from scipy.signal import oaconvolve

        if not (known := np.flatnonzero(np.isfinite(values))).size:
            return values[: high - low]
        # Gaps are bridged for the filter, and stay gaps.
        bridged = (
            values if len(known) == count else np.interp(np.arange(count), known, values[known])
        )
        filtered = oaconvolve(bridged.astype(float), self.taps, "valid")
        return np.where(np.isfinite(values[reach : count - reach]), filtered, np.nan)


class Samples(LazyArray):
    def __init__(
        self,
        mixtures: Sequence[Sequence[Sequence[Mixture]]],
        corrections: Mapping[Stretch, Correction],
        times: Times,
    ) -> None:
        """`mixtures` are listed by station and component."""

        def term(weight: float, stretch: Stretch) -> _Term:
            factor, taps = corrections.get(stretch, Correction())
            return _Term(weight * factor, stretch.channel, taps)

        def part(mixture: Mixture) -> tuple[int, int, list[_Term]]:
            low, high = map(times.first_from, mixture.epoch)
            return low, high, [term(*pair) for pair in mixture.terms]

        self._parts = [[[part(m) for m in own if m.terms] for own in node] for node in mixtures]
        self._times, self.dtype = times, np.dtype(np.float32)
        self.shape = (len(mixtures), len(mixtures[0]), *times.shape)

    def read_box(self, box: Box) -> HostArray:
        values = np.empty(box_shape(box), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # too large is as unusable as NaN
            for traces, components in zip(values, self._parts[box[0]], strict=True):
                for trace, parts in zip(traces, components[box[1]], strict=True):
                    self._fill(trace, parts, box[2].start, box[2].stop)
        return values

    def _fill(
        self, trace: HostArray, parts: list[tuple[int, int, list[_Term]]], begin: int, end: int
    ) -> None:
        parts = [
            (max(a, begin), min(b, end), terms) for a, b, terms in parts if a < end and b > begin
        ]
        if len(parts) == 1 and parts[0][:2] == (begin, end) and len(parts[0][2]) == 1:
            (term,) = parts[0][2]  # the usual case, with no copy in between
            np.multiply(
                term.weight, term.read(self._times, begin, end), out=trace, dtype=np.float32
            )
            return
        trace[:] = np.nan
        for low, high, terms in parts:
            if (lacking := np.isnan(target := trace[low - begin : high - begin])).any():
                mixed = sum(term.weight * term.read(self._times, low, high) for term in terms)
                np.copyto(target, mixed, "same_kind", where=lacking)
