"""The runs of the wave solver in a survey, as tasks for the runner."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ifdg_gpu.backend import Backend
from ifdg_gpu.backend.base import DEVICE_SHARE
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Resources, Work
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.simulation.solver.propagation import Propagator
from ifdg_gpu.simulation.solver.scheme import make_scheme
from ifdg_gpu.simulation.survey import Survey, check_memory

Result = TypeVar("Result")

# Larger grids are shared among the threads. Smaller ones run side by side, and need not wait.
_MOST_CELLS_OF_ITS_OWN = 1_000_000
# Arrays of the grid's size that are alive while the coefficients are worked out.
_SCRATCH_FIELDS = 7


@dataclass(frozen=True)
class Solver:
    """What a task computes with."""

    propagator: Propagator
    helpers: Executor | None
    tick: Callable[[], None]
    """To be called for each sample."""


class SolverTasks(ABC, Generic[Result]):
    """Independent tasks in one survey."""

    survey: Survey
    name = "runs"

    @property
    @abstractmethod
    def result_shape(self) -> tuple[int, ...]:
        """Of the float32 values that the tasks' results are gathered into."""

    @property
    def result_bytes(self) -> int:
        return 4 * math.prod(self.result_shape)

    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    @abstractmethod
    def samples_a_task(self) -> int:
        """How often a task ticks."""

    @property
    @abstractmethod
    def bytes_a_task(self) -> int:
        """Besides the wavefield."""

    @abstractmethod
    def run(self, task: int, solver: Solver) -> Result: ...

    def only(self, tasks: range) -> Self:
        return self

    def blank_recording(self, runner: Runner) -> dict[str, Any]:
        """Announce the tasks as the whole of a run, and return the state that they fill in."""
        check_memory(self.result_bytes)
        runner.expect(Work(self.name, np.full(self.count, self.samples_a_task), self.result_bytes))
        return {"amplitude": np.zeros(self.result_shape, np.float32)}

    def needs(self, backend: Backend) -> Needs:
        mesh = self.survey.mesh
        field = 4 * math.prod(mesh.padded_shape)
        shared = field * (mesh.field_count + 2 - mesh.axes)
        each = field * mesh.field_count + 8 * mesh.axes * mesh.strip_cells + self.bytes_a_task
        if (free := backend.free_device_memory()) is not None:
            check_memory(shared + each, int(DEVICE_SHARE * free), "the GPU")
            each = self.bytes_a_task
        return Needs(
            per_item=each,
            on_host=self.result_bytes + shared + max(_SCRATCH_FIELDS * field - each, 0),
            threads=None if field <= 4 * _MOST_CELLS_OF_ITS_OWN else 1,
            advice=", or give a wider spacing, a smaller model, or fewer traces",
        )

    @contextmanager
    def worker(self, resources: Resources) -> Iterator[Callable[[range], Result]]:
        survey, (backend, budget, progress) = self.survey, resources
        scheme = make_scheme(survey.materials, survey.peak_frequency, survey.interval)
        with thread_pool(backend.threads, backend) as pool:
            helpers = pool if budget.threads == 1 else None
            solver = Solver(Propagator(scheme, backend), helpers, partial(progress, 1))
            yield lambda tasks: self.run(tasks[0], solver)
