"""What the runner asks of a long job, which is a sum (`Job`) or a map (`Tasks`)."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.budget import Budget, Needs
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress

Result = TypeVar("Result", covariant=True)

TASKS_ONLY = np.dtype([("tasks", np.float64)])


class Resources(NamedTuple):
    backend: Backend
    budget: Budget
    progress: Progress

    def map(
        self, work: Callable[[Any], Result], items: Iterable[Any], threads: int = 0
    ) -> list[Result]:
        """Return the results of the parts of a step, by default from the budget's threads."""
        with thread_pool(threads or self.budget.threads, self.backend) as pool:
            return list(pool.map(work, items))


class Work(NamedTuple):
    """A job, as progress counts it."""

    name: str
    sizes: HostArray
    """What each task will report, over all rows."""
    saved_bytes: int = 0
    rows: int = 1


class Outline(NamedTuple):
    name: str
    """Tells the job from the others of a run."""
    rows: int
    tasks: int
    shape: tuple[int, ...]
    """Of the float32 sums of one row."""
    counts: np.dtype[np.void]
    """The float64 fields that are summed on the host for each row. One of them is `tasks`."""
    together: int = 1
    """So many neighbouring tasks read the same input, and are not parted."""
    notes: int = 0
    """Whole numbers for each task, of which the largest is kept."""

    @property
    def sums_bytes(self) -> int:
        return 4 * self.rows * int(np.prod(self.shape))

    def work(self, sizes: HostArray, rows_saved: int | None = None) -> Work:
        saved = self.sums_bytes // self.rows * (rows_saved or self.rows)
        return Work(self.name, sizes, saved, self.rows)


@dataclass(frozen=True)
class Sums:
    """Some rows of a job, as far as they have got."""

    rows: slice
    values: Array
    counts: HostArray
    notes: HostArray

    @classmethod
    def empty(cls, outline: Outline, rows: slice, backend: Backend, notes: HostArray) -> "Sums":
        count = rows.stop - rows.start
        values = backend.xp.zeros((count, *outline.shape), np.float32)
        return cls(rows, values, np.zeros(count, outline.counts), notes)

    @property
    def done(self) -> HostArray:
        return np.asarray(self.counts["tasks"], np.int64)


Adder = Callable[[slice], None]
"""Adds one task to some neighbouring rows of sums, and counts it in `tasks`.

Threads may add different rows at once. Each row gets the task, sums and counts together, or is
left as it was, so sums stay valid whatever stops the work.
"""


class Job(Protocol):
    """A sum over tasks, on independent rows. What `only` returns must be picklable."""

    @property
    def outline(self) -> Outline: ...

    def needs(self, backend: Backend) -> Needs: ...

    def adders(
        self, resources: Resources, sums: Sums, tasks: range
    ) -> Generator[Adder, None, None]:
        """Yield the adder of each task in turn."""

    def only(self, tasks: range) -> Self:
        """Return the job with no more of its input than these tasks need."""

    def release(self) -> None:
        """Drop whatever is kept only to save time."""

    @property
    def merge(self) -> Callable[[HostArray, HostArray], object]:
        """The function that adds the values of other tasks, in place."""


class Tasks(Protocol[Result]):
    """Independent tasks, each with a result. What `only` returns must be picklable."""

    @property
    def name(self) -> str: ...

    @property
    def count(self) -> int: ...

    def needs(self, backend: Backend) -> Needs: ...

    def worker(self, resources: Resources) -> AbstractContextManager[Callable[[range], Result]]:
        """Lend a function that carries out a batch of tasks. Threads may call it at once."""

    def only(self, tasks: range) -> "Tasks[Result]":
        """Return the job with no more of its input than these tasks need."""
