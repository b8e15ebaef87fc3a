"""What the runner asks of a long job: a sum over tasks, on rows that are independent."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.budget import Budget, Needs
from ifdg_gpu.execution.pacing import Progress


class Resources(NamedTuple):
    backend: Backend
    budget: Budget
    progress: Progress


class Outline(NamedTuple):
    name: str
    """Tells the job from the others of a run."""
    rows: int
    tasks: int
    together: int
    """So many neighbouring tasks read the same input, and are not parted."""
    shape: tuple[int, ...]
    """Of the float32 sums of one row."""
    counts: np.dtype[np.void]
    """The float64 fields that are summed on the host for each row. One of them is `tasks`."""
    notes: int
    """Whole numbers for each task, of which the largest is kept."""

    @property
    def sums_bytes(self) -> int:
        return 4 * self.rows * int(np.prod(self.shape))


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
left as it was, so sums stay valid when memory runs out.
"""


class Job(Protocol):
    """It must be picklable, to reach the workers of a cluster."""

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
    def merge(self) -> Callable[[HostArray, HostArray], None]:
        """The function that adds the values of other tasks, in place."""
