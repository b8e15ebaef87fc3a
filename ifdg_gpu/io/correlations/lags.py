"""The lag of each stored sample."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, note, warn
from ifdg_gpu.io.correlations.catalogue import Catalogue
from ifdg_gpu.io.correlations.model import Pair, Stored
from ifdg_gpu.io.formats.lag_zero import by_closure, by_hole, by_symmetry

# All pairs among so many stations are looked at, in up to so many files each.
_STATIONS_TRIED, _FILES_TRIED = 12, 24


class Lags(NamedTuple):
    time: Axis
    """As far on one side as on the other, so that it can be reversed; or on one side only."""
    first: int
    """The stored sample that it starts at."""
    length: int
    example: Path

    def cut(self, file: Path, stored: Stored) -> HostArray:
        if len(stored.samples) != self.length or not abs(stored.step / self.time.step - 1) < 1e-5:
            raise InputError(
                f"{file}: its lags ({len(stored.samples)} every {stored.step:g} s) are not those "
                f"of {self.example} ({self.length} every {self.time.step:g} s). Open them apart."
            )
        return stored.samples[self.first : self.first + self.time.size].astype(float)


def find_lags(catalogue: Catalogue) -> Lags:
    degrees = Counter(name for pair in catalogue.own for name in pair)
    names = [name for name, _ in degrees.most_common()]
    some = set(names[:: len(names) // _STATIONS_TRIED + 1])
    pairs = [pair for pair in catalogue.own if some.issuperset(pair)]
    if len(pairs) < len(some):  # few pairs are stored
        pairs = list(catalogue.own)[:: len(catalogue.own) // _STATIONS_TRIED**2 + 1]
    # One component, so that a folder with a file for each is read for both its sides.
    named = sorted(catalogue.components, key=lambda name: (name != "ZZ", name[0] != name[1], name))
    found = list(catalogue.read(pairs, named[:1] or None, _FILES_TRIED))
    if not found:
        raise InputError(f"{catalogue.files[0]}: it holds no correlation that is not NaN.")
    (file, first), length = found[0], len(found[0][1].samples)
    if not (
        length > 8 and 0 < first.step < np.inf and 2 * max(map(abs, first.offsets)) + 2 < length
    ):
        raise InputError(f"{file}: it holds {length} lags every {first.step:g} s. Copy it again.")
    whole = Lags(Axis(0, first.step, length), 0, length, file)
    parts: dict[tuple[Pair, str], list[HostArray]] = {}
    for own, stored in found:
        parts.setdefault((stored.pair, stored.components), []).append(whole.cut(own, stored))
    means = {
        key: np.ma.masked_invalid(own).mean(axis=0).filled(np.nan) for key, own in parts.items()
    }
    zero = (length - 1) / 2 + _offset(means, first, file)
    held = np.flatnonzero(np.isfinite(list(means.values())).any(axis=0))
    low, high = int(held[0]), int(held[-1])
    if (low, high) == (0, length - 1):
        reach = min(zero, high - zero)
        low, high = round(zero - reach), round(zero + reach)
    else:
        note(
            f"{file}: only one side of the lags is given, so it serves for both ways of each pair."
        )
        low = max(low, round(zero)) if high == length - 1 else low
    return Lags(Axis((low - zero) * first.step, first.step, high - low + 1), low, length, file)


def _offset(traces: dict[tuple[Pair, str], HostArray], first: Stored, file: Path) -> float:
    """Return how many samples after the middle lag zero lies."""
    if len(first.offsets) == 1:
        return first.offsets[0]
    middle = len(first.samples) // 2
    candidates = [middle + offset for offset in first.offsets]
    live = {key: trace for key, trace in traces.items() if trace.any()}
    alike = {key: trace for key, trace in live.items() if len(set(key[1])) == 1 < len(set(key[0]))}
    component = max((name for _, name in alike), default="")
    # NoisePy leaves a hole, by which even a version that has no offset is told.
    zero: float | None = by_hole(list(live.values()), candidates) if 0 in first.offsets else None
    zero = zero or by_symmetry(list(alike.values()), candidates)
    zero = zero or by_closure(
        {p: t for (p, name), t in alike.items() if name == component}, candidates
    )
    if zero is None:
        warn(
            f"{file}: neither the files nor the data's symmetry tell which sample is lag zero. It "
            f"is taken as {candidates[0]}, counting from 0, which is right unless the length of "
            f"the windows' transform was odd. Then every lag here is {first.step:g} s too late."
        )
    return (zero or candidates[0]) - (len(first.samples) - 1) / 2
