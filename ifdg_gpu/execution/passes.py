"""Working through a job in one process: as much at a time as fits, and less if it does not."""

import gc
import itertools
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.budget import Budget, even_batches, with_smaller_buffers
from ifdg_gpu.execution.job import Job, Resources, Sums, Tasks
from ifdg_gpu.execution.overlap import thread_pool

Result = TypeVar("Result")


class Shrinking:
    """Resources that shrink when memory runs out. `release` drops what a job has kept."""

    def __init__(self, resources: Resources, release: Callable[[], None] = lambda: None) -> None:
        self.resources, self._release = resources, release

    def attempt(self, step: Callable[[Resources], Result]) -> Result:
        """Take a step, and again with smaller buffers for as long as memory runs out."""
        while True:
            try:
                return step(self.resources)
            except Exception as error:
                if not self.can_shrink_for(error):
                    raise
            self.recover(with_smaller_buffers(self.resources.budget))

    def can_shrink_for(self, error: Exception) -> bool:
        backend, budget, _ = self.resources
        return backend.is_out_of_memory(error) and with_smaller_buffers(budget) != budget

    def recover(self, budget: Budget) -> None:
        logging.getLogger("ifdg_gpu").warning(
            "Memory ran out. Going on with %d thread(s), batches of %d and passes of %d.",
            *(budget.threads, budget.batch, budget.rows_per_pass),
        )
        self.resources = self.resources._replace(budget=budget)
        self._release()
        gc.collect()  # tracebacks hold on to the arrays of the failed attempt
        self.resources.backend.release()


class Passes(Shrinking):
    """A sum, in bands of rows that each take one pass over the data."""

    def __init__(self, job: Job, resources: Resources) -> None:
        super().__init__(resources, job.release)
        self.job, self.notes = job, np.zeros((job.outline.tasks, job.outline.notes), np.int64)

    def run(
        self, rows: slice, work: Callable[[Sums], None], head_start: HostArray | None = None
    ) -> None:
        """Hand empty sums of each band of rows to `work`, with shorter bands if memory runs out.

        `head_start` is the number of tasks that `work` already has in store for each row.
        """
        low, backend = rows.start, self.resources.backend
        while low < rows.stop:
            high = min(low + self.resources.budget.rows_per_pass, rows.stop)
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
                    raise MemoryError(f"Out of memory in the smallest pass ({error})") from error
            half = math.ceil((high - low) / 2)
            self.recover(replace(self.resources.budget, rows_per_pass=half, spare=0))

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
                    list(pool.map(next(adders), even_batches(sums.done == task, budget.batch)))
                    if (task + 1) % self.job.outline.together == 0:
                        after_each()

        self.attempt(stream)


def batches_in_order(
    job: Tasks[Result], tasks: range, resources: Resources
) -> Generator[tuple[range, Result], None, None]:
    """Yield the results of a map. After memory has run out, it goes on from the last of them."""
    shrinking = Shrinking(resources)
    while tasks:
        try:
            with closing(_overlapped(job, tasks, shrinking.resources)) as results:
                for batch, result in results:
                    yield batch, result
                    tasks = range(batch.stop, tasks.stop)
            return
        except Exception as error:
            if not shrinking.can_shrink_for(error):
                raise
        shrinking.recover(with_smaller_buffers(shrinking.resources.budget))


def _overlapped(
    job: Tasks[Result], tasks: range, resources: Resources
) -> Generator[tuple[range, Result], None, None]:
    (backend, budget, report), is_over = resources, threading.Event()

    def progress(size: int) -> None:  # also ends long tasks whose results nobody waits for
        if is_over.is_set():
            raise CancelledError
        report(size)

    batches = [tasks[low : low + budget.batch] for low in range(0, len(tasks), budget.batch)]
    with (
        job.worker(resources._replace(progress=progress)) as work,
        thread_pool(budget.threads, backend) as pool,
    ):
        # Enough are queued to keep threads busy behind a slow one. More results would pile up.
        submitted = (pool.submit(work, batch) for batch in batches)
        queue = deque(itertools.islice(submitted, 2 * budget.threads))
        try:
            for batch in batches:
                yield batch, queue.popleft().result()
                queue.extend(itertools.islice(submitted, 1))
        finally:
            is_over.set()
