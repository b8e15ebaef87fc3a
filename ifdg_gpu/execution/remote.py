"""Jobs on the workers of a cluster: what is sent to each, and what it does there."""

import math
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.budget import fit_budget
from ifdg_gpu.execution.cluster import reduce_in_rounds, worker_memory
from ifdg_gpu.execution.job import Job, Resources, Sums, Tasks
from ifdg_gpu.execution.overlap import lasting_threads
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.execution.passes import Passes, batches_in_order

Result = TypeVar("Result")

# A task uses all of a worker's cores and memory, however many threads the worker has.
_ONE_TASK_AT_A_TIME = threading.Lock()
# So that a worker reads several times what it sends back, and still no worker is left idle.
_READ_PER_SENT, _FEWEST_TASKS = 4, 32
# All the tasks of a round are done again if the run is killed.
_LONGEST_ROUND = 16


class _Part(NamedTuple):
    sums: Sums
    merge: Callable[[HostArray, HostArray], object]
    backends: set[str]


@dataclass(frozen=True)
class Workers:
    client: Any
    asked: str
    memory: float | str | None
    """The backend and the memory of each."""
    backends: set[str] = field(default_factory=set)
    """Those that they have used."""

    def add(
        self, job: Job, sums: Sums, sizes: HostArray, save: Callable[[], None], progress: Progress
    ) -> None:
        """Finish sums. What each worker gets, and the order of merging, depend on the job alone."""
        outline, step = job.outline, job.outline.together
        count = outline.tasks // step
        most = math.ceil(_READ_PER_SENT * outline.sums_bytes / max(step * sizes.mean(), 1))
        tasks = _cut(range(int(sums.done.max()), outline.tasks), step * _size(count, most))
        length = min(math.ceil(math.sqrt(count / _size(count, most))), _LONGEST_ROUND)
        rounds = [tasks[low : low + length] for low in range(0, len(tasks), length)]
        choices = self.asked, self.memory
        calls = ([(job.only(own), sums.rows, own, *choices) for own in each] for each in rounds)
        with closing(reduce_in_rounds(self.client, _sum, calls, progress, _merged)) as results:
            for each, part in zip(rounds, results, strict=True):
                _absorb(sums, part)
                self.backends.update(part.backends)
                del part
                save()
                read = sizes[each[0].start : each[-1].stop].sum()
                progress(int(read * len(sums.counts) / outline.rows))

    def map(
        self, job: Tasks[Result], tasks: range, sizes: HostArray, progress: Progress
    ) -> Generator[tuple[range, Result], None, None]:
        """Yield the results of batches in order."""
        # Light tasks travel in numbers that would fill a GPU.
        most = job.needs(select_backend("cpu")).batch(CudaBackend.batch_bytes)
        parts = _cut(tasks, _size(job.count, most))
        calls = ([(job.only(own), own, self.asked, self.memory)] for own in parts)
        with closing(reduce_in_rounds(self.client, _map, calls, progress)) as results:
            for own, (batches, backend) in zip(parts, results, strict=True):
                self.backends.add(backend)
                yield from batches
                progress(int(sizes[own.start : own.stop].sum()))


def _size(count: int, most: int) -> int:
    return max(1, min(most, count // _FEWEST_TASKS))


def _cut(tasks: range, size: int) -> list[range]:
    return [tasks[low : low + size] for low in range(0, len(tasks), size)]


@contextmanager
def _on_worker(
    job: Job | Tasks[Any], rows: int, asked: str, memory: float | str | None
) -> Iterator[Resources]:
    with _ONE_TASK_AT_A_TIME:
        backend = select_backend(asked)
        # Dask holds results of its own, and stops a worker well before its limit.
        free = min(worker_memory(), available_memory())
        needs = replace(job.needs(backend), on_host=0)
        budget = fit_budget(needs, rows, backend, memory, free, 1 / 3)
        with backend.session(), lasting_threads():
            yield Resources(backend, budget, lambda size: None)


def _map(
    job: Tasks[Result], tasks: range, asked: str, memory: float | str | None
) -> tuple[list[tuple[range, Result]], str]:
    with _on_worker(job, len(tasks), asked, memory) as resources:
        return list(batches_in_order(job, tasks, resources)), resources.backend.name


def _sum(job: Job, rows: slice, tasks: range, asked: str, memory: float | str | None) -> _Part:
    with _on_worker(job, rows.stop - rows.start, asked, memory) as resources:
        passes, values, counts = Passes(job, resources), [], []

        def work(sums: Sums) -> None:
            sums.counts["tasks"] = tasks.start
            passes.add(sums, tasks.stop)
            sums.counts["tasks"] = len(tasks)
            values.append(resources.backend.download(sums.values))
            counts.append(sums.counts)

        passes.run(rows, work)
        job.release()
    whole = values[0] if len(values) == 1 else np.concatenate(values)
    sums = Sums(rows, whole, np.concatenate(counts), passes.notes)
    return _Part(sums, job.merge, {resources.backend.name})


def _absorb(sums: Sums, part: _Part) -> None:
    part.merge(sums.values, part.sums.values)
    sums.counts.view(np.float64)[:] += part.sums.counts.view(np.float64)
    np.maximum(sums.notes, part.sums.notes, out=sums.notes)


def _merged(earlier: _Part, later: _Part) -> _Part:
    """Leaves both as they are: Dask uses them again if a worker dies."""
    own = earlier.sums
    _absorb(sums := Sums(own.rows, own.values.copy(), own.counts.copy(), own.notes.copy()), later)
    return _Part(sums, earlier.merge, earlier.backends | later.backends)
