"""Working through a job in one process: as many rows at a time as fit, and fewer if they do not."""

import gc
import logging
import math
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.budget import Budget, with_shorter_passes, with_smaller_buffers
from ifdg_gpu.execution.job import Job, Resources, Sums
from ifdg_gpu.execution.overlap import thread_pool

Result = TypeVar("Result")


class Passes:
    def __init__(self, job: Job, resources: Resources) -> None:
        self.job, self.resources = job, resources
        self.notes = np.zeros((job.outline.tasks, job.outline.notes), np.int64)

    def attempt(self, step: Callable[[Resources], Result]) -> Result:
        """Take a step, and again with smaller buffers for as long as memory runs out."""
        while True:
            backend, budget, _ = self.resources
            try:
                return step(self.resources)
            except Exception as error:
                if with_smaller_buffers(budget) == budget or not backend.is_out_of_memory(error):
                    raise
            self._recover(with_smaller_buffers(budget))

    def run(
        self, rows: slice, work: Callable[[Sums], None], head_start: HostArray | None = None
    ) -> None:
        """Hand empty sums of each band of rows to `work`, with shorter bands if memory runs out.

        `head_start` is the number of tasks that `work` already has in store for each row.
        """
        low, backend = rows.start, self.resources.backend
        while low < rows.stop:
            high = min(low + self.resources.budget.frequencies_per_pass, rows.stop)
            if head_start is not None:
                # A row that is far behind would have all input read again for its neighbours.
                lead = np.abs(head_start[low:high] - head_start[low])
                apart = np.flatnonzero(lead > self.job.outline.together)
                high = low + int(apart[0]) if apart.size else high
            try:
                work(Sums.empty(self.job.outline, slice(low, high), backend, self.notes))
                low = high
                continue
            except Exception as error:
                if not backend.is_out_of_memory(error):
                    raise
                if high - low == 1:
                    raise MemoryError(f"Out of memory with a single frequency ({error})") from error
            self._recover(with_shorter_passes(self.resources.budget, high - low))

    def add(self, sums: Sums, stop: int, after_each: Callable[[], None] = lambda: None) -> None:
        """Bring every row of the sums up to task `stop`."""

        def stream(resources: Resources) -> None:
            tasks, (backend, budget, _) = range(int(sums.done.min()), stop), resources
            if not tasks:
                return
            with (
                thread_pool(budget.threads, backend) as pool,
                closing(self.job.adders(resources, sums, tasks)) as adders,
            ):
                for task in tasks:
                    list(pool.map(next(adders), _batches(sums.done == task, budget.batch)))
                    if (task + 1) % self.job.outline.together == 0:
                        after_each()

        self.attempt(stream)

    def _recover(self, budget: Budget) -> None:
        logging.getLogger("ifdg_gpu").warning(
            "Memory ran out. Going on with batches of %d maps and passes of %d frequencies.",
            budget.batch,
            budget.frequencies_per_pass,
        )
        self.resources = self.resources._replace(budget=budget)
        self.job.release()
        gc.collect()  # tracebacks hold on to the arrays of the failed attempt
        self.resources.backend.release()


def _batches(due: HostArray, most: int) -> list[slice]:
    """Cut each run of rows into batches of one size, for which cuFFT needs one plan."""
    batches = []
    for low, high in np.flatnonzero(np.diff(due, prepend=False, append=False)).reshape(-1, 2):
        size = math.ceil((high - low) / math.ceil((high - low) / most))
        batches += [slice(i, min(i + size, int(high))) for i in range(low, high, size)]
    return batches
