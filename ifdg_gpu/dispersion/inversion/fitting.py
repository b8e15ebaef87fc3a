"""The inversion of columns, as tasks for the runner."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.dispersion.inversion.curves import PAGE, Curves, StoredCurves
from ifdg_gpu.dispersion.inversion.gauss_newton import appraise, fit, fit_near
from ifdg_gpu.dispersion.inversion.medium import Medium
from ifdg_gpu.dispersion.inversion.problem import Problem
from ifdg_gpu.dispersion.inversion.sampling import CHAINS, SAMPLES, diagnose, sample
from ifdg_gpu.dispersion.inversion.settings import InversionSettings
from ifdg_gpu.dispersion.modes import is_love
from ifdg_gpu.dispersion.roots import ModeSolver
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Resources, Work
from ifdg_gpu.execution.runner import Runner

# Fixed, so that a seed gives the same chains on any number of cores.
_COLUMNS_A_TASK = 16
# Columns stop at different iterations, and the last few should still be worth a call.
_CALLS_IN_A_BATCH = 3
# Of a column's sensitivities: as the backend returns them, chained to vs, and weighted.
_COPIES_OF_SENSITIVITIES = 3
# Interpolation in a bracket this wide leaves an error of about a millionth.
_ROOT_TOLERANCE = 5e-4


@dataclass(frozen=True)
class ColumnFits:
    """Each column gives one `record`. A row is a column's place among the `numbers`."""

    settings: InversionSettings
    curves: StoredCurves | Curves
    numbers: HostArray
    medium: Medium
    profiles: tuple[HostArray, ...] | None = None
    """For smoothing: each row's best model, its roughness, and its neighbours' mean."""
    first_row: int = 0

    @property
    def name(self) -> str:
        return "fits" if self.profiles is None else "smoothed"

    @property
    def count(self) -> int:
        return math.ceil(len(self.numbers) / _COLUMNS_A_TASK)

    @property
    def work(self) -> Work:
        return Work(self.name, np.bincount(np.arange(len(self.numbers)) // _COLUMNS_A_TASK))

    @property
    def record(self) -> np.dtype[np.void]:
        layers, points = self.medium.tops.shape, self.curves.modes.shape
        unknowns = (self.medium.departures + layers[0],)
        shapes = {"model": unknowns, "log_std": unknowns, "predicted": points}
        shapes |= dict.fromkeys(("roughness", "reach", "misfit", "at_bound"), ())
        if self.settings.method == "bayesian":
            shapes |= {"r_hat": layers, "effective_samples": (), "acceptance": ()}
            shapes |= dict.fromkeys(("sample_misfit", "sample_knots"), (CHAINS, SAMPLES))
        return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()])

    def needs(self, backend: Backend) -> Needs:
        layers, points = len(self.medium.tops), len(self.curves.modes)
        sensitivities = _COLUMNS_A_TASK * 32 * layers * points
        if self.settings.method == "bayesian":  # the samples are listed, and then stacked
            kept = 16 * _COLUMNS_A_TASK * SAMPLES * (layers + points)
            copies = CHAINS * (_COPIES_OF_SENSITIVITIES * sensitivities + kept)
            return Needs(per_item=copies, threads=usable_cores())
        copies = _COPIES_OF_SENSITIVITIES * sensitivities
        item = sensitivities // _CALLS_IN_A_BATCH
        return Needs(per_item=copies, item_bytes=item, threads=usable_cores())

    def _rows(self, tasks: range) -> HostArray:
        low, high = (_COLUMNS_A_TASK * n - self.first_row for n in (tasks.start, tasks.stop))
        return np.arange(low, min(high, len(self.numbers)))

    def only(self, tasks: range) -> "ColumnFits":
        rows = self._rows(tasks)
        parts = self.curves.of(self.numbers[rows]), rows - rows[0], self.medium.of(rows)
        profiles = None if self.profiles is None else tuple(own[rows] for own in self.profiles)
        settings = replace(self.settings, water_depth=0, vp=None, density=None)
        return ColumnFits(settings, *parts, profiles, int(rows[0]))

    def problem(self, backend: Backend, rows: HostArray) -> Problem:
        curves, love = self.curves.of(self.numbers[rows]), is_love(self.settings.wave)
        solver = ModeSolver(backend, curves.frequencies, curves.modes, love, _ROOT_TOLERANCE)
        return Problem.pose(solver, self.medium.of(rows), curves, self.settings.error_floor)

    @contextmanager
    def worker(self, resources: Resources) -> Iterator[Callable[[range], HostArray]]:
        def run(tasks: range) -> HostArray:
            records = self._invert(resources, self._rows(tasks))
            resources.progress(len(records))
            return records

        yield run

    def _invert(self, resources: Resources, rows: HostArray) -> HostArray:
        problem = self.problem(resources.backend, rows)
        if self.profiles is None:
            best = fit(problem)
        else:
            best = fit_near(problem, *(own[rows] for own in self.profiles))
        (model, predicted, _), found = best, best._asdict() | appraise(problem, best)._asdict()
        if self.settings.method == "bayesian":
            random = np.random.default_rng([self.settings.seed, self.first_row + rows[0]])
            is_seen = self.medium.tops <= found["reach"][:, None]
            steps = None if self.settings.steps == "auto" else int(self.settings.steps)
            samples = sample(problem, model, is_seen, steps, random, lambda: resources.progress(0))
            model, predicted = np.median(samples.model, axis=(1, 2)), samples.predicted
            found |= diagnose(samples, is_seen)
            found |= {
                "log_std": samples.model.std(axis=(1, 2)),
                "misfit": problem.rms(model, predicted),
            }
        records = np.empty(len(rows), self.record)
        for name, values in (found | {"model": model, "predicted": predicted}).items():
            records[name] = values
        return records

    def solved(self, runner: Runner) -> Array:
        """Return the records, as float64 on (row, field)."""
        width = self.record.itemsize // 8
        table = runner.array(self.name, (len(self.numbers), width), "f8", (PAGE // 4, width))

        def keep(tasks: range, records: HostArray) -> None:
            low = _COLUMNS_A_TASK * tasks.start
            table[low : low + len(records), :] = records.view(np.float64).reshape(-1, width)

        runner.map(self, keep)
        return table
