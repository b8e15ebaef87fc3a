"""Spreading the runs of a simulation over threads, or over the workers of a cluster."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ifdg_gpu.backend import Backend, select_backend
from ifdg_gpu.backend.base import DEVICE_SHARE
from ifdg_gpu.execution.cluster import ONE_TASK_AT_A_TIME, reduce_in_rounds
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.simulation.solver.propagation import Propagator
from ifdg_gpu.simulation.solver.scheme import make_scheme
from ifdg_gpu.simulation.survey import Survey, check_memory

Result = TypeVar("Result")

# Larger grids are shared among the threads. Smaller ones run side by side, and need not wait.
_MOST_CELLS_OF_ITS_OWN = 1_000_000
# Arrays of the grid's size that are alive while the coefficients are worked out.
_SCRATCH_FIELDS = 7


@dataclass(frozen=True)
class Runner:
    """What a task computes with."""

    propagator: Propagator
    helpers: Executor | None
    tick: Callable[[], None]
    """To be called for each sample."""


class Job(ABC, Generic[Result]):
    """Independent tasks in one survey. It travels to the workers of a cluster."""

    survey: Survey

    @property
    @abstractmethod
    def result_shape(self) -> tuple[int, ...]:
        """Of the float32 values that the tasks' results are gathered into."""

    @property
    def result_bytes(self) -> int:
        return 4 * math.prod(self.result_shape)

    @property
    @abstractmethod
    def task_count(self) -> int: ...

    @property
    @abstractmethod
    def samples_a_task(self) -> int:
        """How often a task ticks."""

    @property
    @abstractmethod
    def bytes_a_task(self) -> int:
        """Besides the wavefield."""

    @abstractmethod
    def run(self, task: int, runner: Runner) -> Result: ...

    def for_task(self, task: int) -> "Job[Result]":
        """Return the job without what only the other tasks need."""
        return self


def runs_at_once(job: Job[Any], backend: Backend, reserved: int) -> int:
    """Return how many tasks to run side by side, having refused a job that cannot fit."""
    mesh = job.survey.mesh
    field = 4 * math.prod(mesh.padded_shape)
    shared = field * (mesh.field_count + 2 - mesh.axes)
    each = field * mesh.field_count + 8 * mesh.axes * mesh.strip_cells + job.bytes_a_task
    if (free := backend.free_device_memory()) is not None:
        check_memory(shared + each, int(DEVICE_SHARE * free), "the GPU")
        each = job.bytes_a_task
    count = min(backend.threads, job.task_count) if field <= 4 * _MOST_CELLS_OF_ITS_OWN else 1
    check_memory(reserved + shared + max(count * each, _SCRATCH_FIELDS * field))
    return count


def run_job(
    job: Job[Result], backend: str, client: Any, progress: Callable[[int], None]
) -> Iterator[tuple[Result, str]]:
    """Yield each task's result in order, with the backend that it ran on.

    `progress` is told of samples.
    """
    if client is None:
        reserved = job.result_bytes
        yield from _run_here(
            job, range(job.task_count), select_backend(backend), reserved, progress
        )
        return
    rounds = ([(job.for_task(task), task, backend)] for task in range(job.task_count))
    for result in reduce_in_rounds(
        client, _run_on_worker, lambda a, _: a, rounds, lambda: progress(0)
    ):
        progress(job.samples_a_task)
        yield result


def _run_on_worker(job: Job[Result], task: int, backend: str) -> tuple[Result, str]:
    with ONE_TASK_AT_A_TIME:
        (result,) = _run_here(
            job, range(task, task + 1), select_backend(backend), 0, lambda _: None
        )
    return result


def _run_here(
    job: Job[Result], tasks: range, backend: Backend, reserved: int, progress: Callable[[int], None]
) -> Iterator[tuple[Result, str]]:
    survey, is_over = job.survey, threading.Event()
    count = min(runs_at_once(job, backend, reserved), len(tasks))

    def tick() -> None:
        if is_over.is_set():
            raise CancelledError
        progress(1)

    with backend.session(), thread_pool(backend.threads, backend) as pool:
        scheme = make_scheme(survey.materials, survey.peak_frequency, survey.interval)
        runner = Runner(Propagator(scheme, backend), pool if count == 1 else None, tick)
        try:
            for result in (map if count == 1 else pool.map)(lambda n: job.run(n, runner), tasks):
                yield result, backend.name
        finally:
            is_over.set()
