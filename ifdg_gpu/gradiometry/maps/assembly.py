"""Putting the maps of each mode and estimator together into a cube."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Deliver, Maps, NodeStatus, empty_maps
from ifdg_gpu.gradiometry.maps.warnings import cause_of_gaps
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.waves.curves import Mode
from ifdg_gpu.gradiometry.windowing.survey import Survey

_BLENDED = "phase_velocity", "phase_velocity_std", "phase_velocity_noise", "coherence"


class Stacked(NamedTuple):
    """What one pass over the data gave."""

    mode: int
    method: str
    frequencies: HostArray
    maps: Maps
    """On (frequency, node)."""
    widths: HostArray
    """That each averages over (m)."""
    counts: HostArray


class Assembly:
    """Delivers each map as soon as it is whole, and keeps what is to be said of it."""

    def __init__(
        self,
        survey: Survey,
        modes: Sequence[int],
        expected: Sequence[tuple[int, HostArray]],
        carrier_shares: HostArray,
        deliver: Deliver,
    ) -> None:
        """`expected` holds the mode and the frequencies of each stack."""
        self._survey, self.modes, self._shares = survey, list(modes), carrier_shares
        self._deliver, self._waiting = deliver, dict[int, Maps]()
        self.statics = Statics.none(survey.geometry.nodes.node_count)
        self.fastest = np.nan
        """Of the array's mean velocities (m/s)."""
        self._due = Counter((mode, row) for mode, own in expected for row in self._rows(own))
        shape, nodes = (len(modes), len(survey.frequencies)), survey.geometry.nodes
        self.velocities, self.causes = np.full(shape, np.nan), np.full(shape, "silent", object)
        self.widths, self.shares = np.zeros(shape), np.zeros(shape)
        self._nearest = np.arange(nodes.node_count)
        self._is_heard = np.zeros(survey.mapped.node_count, bool)
        if survey.regridded is not None:
            self._nearest = scipy.spatial.KDTree(nodes.positions).query(survey.mapped.positions)[1]

    def _rows(self, frequencies: HostArray) -> list[int]:
        return list(map(int, np.searchsorted(self._survey.frequencies, frequencies)))

    def add(self, stacked: Stacked) -> None:
        place, rows, ready = self.modes.index(stacked.mode), self._rows(stacked.frequencies), []
        for index, (row, counts) in enumerate(zip(rows, stacked.counts, strict=True)):
            own = {name: values[index] for name, values in stacked.maps.items()}
            # Aliasing can hide from some directions, so a third of the shots speaks for all. With
            # no offsets to test against, a wave far past the limit passes for a long one.
            is_aliased = counts["aliased"] >= max(counts["stacked"] / 2, 1)
            if self._survey.geometry.sources is None:
                is_aliased |= "aliased" in self.causes[place, :row]
            for name, blank in empty_maps((), own).items() if is_aliased else ():
                own[name][:] = blank
            self.widths[place, row] = max(self.widths[place, row], stacked.widths[index])
            if self._due[stacked.mode, row] > 1:
                if row not in self._waiting:
                    self._waiting[row] = {name: values.copy() for name, values in own.items()}
                    continue
                share = 1 - self._shares[row] if stacked.method == "carrier" else self._shares[row]
                _blend(own, self._waiting.pop(row), share)
            self._note(place, row, own, "aliased" if is_aliased else stacked.method)
            ready.append(index)
        for _, run in itertools.groupby(enumerate(ready), lambda pair: rows[pair[1]] - pair[0]):
            indices = [index for _, index in run]
            maps = {name: v[indices[0] : indices[-1] + 1] for name, v in stacked.maps.items()}
            self._write(place, slice(rows[indices[0]], rows[indices[-1]] + 1), maps)

    def _note(self, place: int, row: int, maps: Maps, method: str) -> None:
        velocity, usable = maps["phase_velocity"], self.statics.usable[self._nearest]
        if (known := np.isfinite(velocity)).any():
            self.velocities[place, row] = 1 / np.mean(1 / velocity[known], dtype=float)
        self.shares[place, row] = known.sum() / max(usable.sum(), 1)
        self.causes[place, row] = cause_of_gaps(maps, usable, method)
        self._is_heard |= maps["fold"] > 0

    def _write(self, place: int, band: slice, maps: Maps) -> None:
        if (gains := maps.pop("node_gain", None)) is not None and place == 0:
            for own, frequency in zip(gains, self._survey.frequencies[band], strict=True):
                own[np.isnan(own)] = 1
                own *= self.statics.gains(frequency)[self._nearest]
            maps["node_gain"] = gains
        self._deliver(band, maps, place)

    def finish(self, names: Sequence[str], curves: Sequence[Mode | None]) -> None:
        """Deliver the rest. A mode's own curve stands in for the mean of a map with no value."""
        frequencies = self._survey.frequencies
        for place, mode in enumerate(self.modes):
            for row in range(len(frequencies)):
                if not self._due[mode, row]:
                    blank = empty_maps((1, len(self._nearest)), names)
                    self._write(place, slice(row, row + 1), blank)
            velocities = self.velocities[place]
            if (curve := curves[place]) is not None:
                scanned = 2 * np.pi * frequencies / curve.wavenumbers_at(frequencies)
                velocities = np.where(np.isnan(velocities), scanned, velocities)
            self.fastest = float(np.fmax.reduce(velocities, initial=self.fastest))
            self._deliver(slice(None), {"array_velocity": velocities.astype(np.float32)}, place)
        if "node_gain" in names:
            statics, nearest = self.statics, self._nearest
            status, is_silent = statics.status[nearest], ~self._is_heard & self._is_heard.any()
            status[statics.is_unheard[nearest] & is_silent] = NodeStatus.DEAD
            clocks = np.where(statics.usable, statics.clocks, np.nan).astype(np.float32)
            self._deliver(slice(None), {"node_status": status, "node_clock": clocks[nearest]}, 0)


def _blend(maps: Maps, others: Maps, share: float) -> None:
    """Mix a share of another estimator's maps in. Where only one has a value, that is taken."""
    for name, own in maps.items():
        other, weight = others[name], share if name in _BLENDED else round(share)
        mixed = np.maximum(own, other) if name == "fold" else own + weight * (other - own)
        own[:] = np.where(np.isnan(own), other, np.where(np.isnan(other), own, mixed))
