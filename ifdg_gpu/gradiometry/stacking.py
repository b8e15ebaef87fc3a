"""One estimator's stack over the shots of a survey, as a job for the runner."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps, NodeStatus, empty_maps
from ifdg_gpu.execution.budget import Needs, even_batches
from ifdg_gpu.execution.job import Adder, Outline, Resources, Sums
from ifdg_gpu.gradiometry.estimators.base import COUNTS, Estimator
from ifdg_gpu.gradiometry.maps.assembly import Stacked
from ifdg_gpu.gradiometry.maps.ellipse import turned
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.fan import wavenumber_limits
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra, windowed_spectra
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey

# Offsets, windows, weights and index maps of the two shots in hand, with their temporaries.
_BYTES_A_NODE = 220


@dataclass(frozen=True)
class Stack:
    kind: type[Estimator]
    survey: Survey
    settings: Settings
    mode: int = 0
    statics: Statics | None = None
    tuning: HostArray | None = None
    _held: dict[Shot, ShotSpectra] = field(default_factory=dict, init=False)
    _estimators: dict[tuple[int, int], Estimator] = field(default_factory=dict, init=False)

    @property
    def outline(self) -> Outline:
        """A shot's notes are the traces that it lacks, and whether it has any."""
        survey, shape = self.survey, self.kind.shape(self.survey, self.settings, self.tuning)
        sizes = len(survey.frequencies), len(survey.shots)
        return Outline(f"{self.kind.name}{self.mode}", *sizes, shape, COUNTS, len(survey.signs), 2)

    @property
    def merge(self) -> Callable[[HostArray, HostArray], None]:
        return self.kind.merge

    def needs(self, backend: Backend) -> Needs:
        survey, own = self.survey, self.kind.needs(self.survey, self.settings, backend)
        nodes = survey.mapped.node_count
        # The sums, and two shots' spectra, whose place the finished maps then take.
        each = 4 * math.prod(self.outline.shape) + 4 * nodes * max(4, len(self.settings.map_names))
        if survey.bins is None:  # the waves that traces are multiplied by
            each += 8 * len(survey.signs) * survey.pieces.count * survey.pieces.width
        fixed, chunk = own.fixed + _BYTES_A_NODE * nodes, survey.reader.chunk_bytes
        return dataclasses.replace(own, fixed=fixed, per_row=own.per_row + each, chunk=chunk)

    def tuned(self, statics: Statics | None, resources: Resources) -> "Stack":
        """Return the stack after a first look at its gathers, for `statics` too if not given."""
        if self.tuning is not None:
            return self
        look = FirstLook(self.survey, resources)
        statics = statics or self.kind.statics_of(look, self.settings.repairs)
        tuned = dataclasses.replace(self, statics=statics, tuning=self.kind.tune(look, statics))
        tuned._held.update(look.held)
        return tuned

    def only(self, tasks: range) -> "Stack":
        sides = len(self.survey.signs)
        reader = self.survey.reader.only(range(tasks[0] // sides, tasks[-1] // sides + 1))
        return dataclasses.replace(self, survey=dataclasses.replace(self.survey, reader=reader))

    def release(self) -> None:
        self._held.clear()
        self._estimators.clear()

    def _estimator(self, backend: Backend, rows: slice) -> Estimator:
        assert self.statics is not None and self.tuning is not None
        if (key := (rows.start, rows.stop)) not in self._estimators:
            self._estimators.clear()
            parts = self.survey.at(rows), self.settings, self.statics, self.tuning[rows]
            self._estimators[key] = self.kind(backend, *parts)
        return self._estimators[key]

    def adders(
        self, resources: Resources, sums: Sums, tasks: range
    ) -> Generator[Adder, None, None]:
        backend, shots = resources.backend, self.survey.shots
        estimator, held = self._estimator(backend, sums.rows), dict(self._held)
        survey, statics = estimator.survey, estimator.statics
        self._held.clear()
        if len(survey.frequencies) < len(self.survey.frequencies):
            held.clear()
        unread = [shots[task] for task in tasks if shots[task] not in held]
        correct = statics.correction(backend, survey)
        with closing(windowed_spectra(survey, unread, resources)) as stream:
            for task in tasks:
                found = held.pop(shots[task], None) or next(stream)
                present = backend.download(found.present).view(bool)
                notes = _missing(present[: None if survey.bins is not None else 1], found, statics)
                np.maximum(sums.notes[task], notes, out=sums.notes[task])
                correct(found.spectra, found.shot.sign)
                yield estimator.adder(found, present, sums)

    def finish(self, use: Callable[[Stacked], None], sums: Sums, resources: Resources) -> None:
        """Hand on the maps of a pass over the data."""
        estimator, counts = self._estimator(resources.backend, sums.rows), sums.counts
        frequencies, nodes = estimator.survey.frequencies, self.survey.mapped.node_count
        maps = empty_maps((len(counts), nodes), self.settings.map_names)
        widths = np.zeros(len(counts))

        def finish(rows: slice) -> None:
            each = estimator.maps(rows, sums.values[rows], counts[rows])
            for index, (found, width) in enumerate(each, rows.start):
                widths[index] = width
                keep(index, found)

        def keep(index: int, found: Maps) -> None:
            found = {name: values.ravel() for name, values in found.items()}
            found.setdefault("phase_velocity_noise", found["phase_velocity_std"])
            if self.settings.robust and (biases := estimator.survey.biases) is not None:
                bias = biases[index] * found["phase_velocity"]
                found["phase_velocity_std"] = np.hypot(found["phase_velocity_std"], bias)
            if self.settings.anisotropy:
                found["fast_azimuth"] = turned(found["fast_azimuth"], self.survey.rotation)
            for name, values in self._inside_fan(found, frequencies[index]).items():
                if name in maps:
                    maps[name][index] = values

        # Much of this is the host's work, so it gets as many cores as the batches leave room for.
        maps_in_hand = (budget := resources.budget).threads * budget.batch
        size = min(math.ceil(maps_in_hand / usable_cores()), CpuBackend.maps_in_step)
        threads = min(usable_cores(), maps_in_hand // size)
        batches = map(estimator.finishing_together, even_batches(counts["stacked"] > 0, size))
        resources.map(finish, itertools.chain(*batches), threads)
        use(Stacked(self.mode, self.kind.name, frequencies, maps, widths, counts))

    def _inside_fan(self, maps: Maps, frequency: HostArray) -> Maps:
        if (fan := self.settings.fan) is None:
            return maps
        wavenumbers = 2 * np.pi * frequency / maps["phase_velocity"]
        least, greatest = wavenumber_limits(fan, frequency)
        inside, kept = (least <= wavenumbers) & (wavenumbers <= greatest), ("coherence", "fold")
        return {n: v if n in kept else np.where(inside, v, np.nan) for n, v in maps.items()}


def _missing(present: HostArray, found: ShotSpectra, statics: Statics) -> list[int]:
    """Return a shot's notes. A trace fails at all frequencies alike; stored spectra need not."""
    expected = found.recorded.ravel() & (statics.status != NodeStatus.NOISY)
    counts = np.array([np.count_nonzero(expected & ~row) for row in present])
    has_data = counts < np.count_nonzero(expected)
    return [int(counts.max(where=has_data, initial=0)), int(has_data.any() or not expected.any())]
