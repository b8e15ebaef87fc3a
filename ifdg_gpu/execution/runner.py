"""Carrying out jobs: here or on a Dask cluster, with checkpoints, and within the memory."""

import math
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import memory_limit
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.budget import Budget, fit_budget
from ifdg_gpu.execution.checkpoint import Checkpoint
from ifdg_gpu.execution.cluster import (
    ONE_TASK_AT_A_TIME,
    cut_into_rounds,
    reduce_in_rounds,
    worker_memory,
)
from ifdg_gpu.execution.job import Job, Resources, Sums
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.execution.passes import Passes

Ready = TypeVar("Ready", bound=Job)

# A worker should read several times what it sends back.
_READ_PER_SENT = 4


@dataclass
class Runner:
    backend: Backend
    client: Any = None
    workers_backend: str = "auto"
    workers_memory: float | str | None = None
    progress: Progress = lambda size: None
    checkpoint: Checkpoint | None = None
    _workers_backends: set[str] = field(default_factory=set)

    @property
    def backends(self) -> str:
        """The names of those that did the work."""
        return "+".join(sorted(self._workers_backends or {self.backend.name}))

    def prepare(self, job: Job, budget: Budget, step: Callable[[Resources], Ready]) -> Ready:
        """Take the step that makes a job ready. It keeps what it read only if it starts here.

        The step runs alike in any case, so that a resumed job rounds as an unbroken one does.
        """
        starts_here = self.client is None and not (self.checkpoint and self.checkpoint.share_done)
        progress = self.progress if starts_here else lambda size: self.progress(0)
        ready = Passes(job, Resources(self.backend, budget, progress)).attempt(step)
        if not starts_here:
            ready.release()
        return ready

    def reduce(
        self, job: Job, budget: Budget, sizes: HostArray, use: Callable[[Sums, Resources], None]
    ) -> HostArray:
        """Hand the finished sums of each pass to `use`, and return the tasks' notes.

        `sizes` are the bytes that the tasks read.
        """
        outline, checkpoint = job.outline, self.checkpoint
        passes = Passes(job, Resources(self.backend, budget, self.progress))

        def work(sums: Sums) -> None:
            guard = checkpoint and checkpoint.guard(outline, sums, self.backend)
            with guard or nullcontext(lambda: None) as save:
                if self.client is None:
                    passes.add(sums, outline.tasks, save)
                else:
                    self._add_on_cluster(passes, sums, sizes, save)
            use(sums, passes.resources)

        head_start = None if checkpoint is None else checkpoint.done(outline)
        passes.run(slice(0, outline.rows), work, head_start)
        job.release()
        return passes.notes

    def _add_on_cluster(
        self, passes: Passes, sums: Sums, sizes: HostArray, save: Callable[[], None]
    ) -> None:
        """What each worker gets, and the order of merging, do not depend on the workers."""
        job, client, choices = passes.job, self.client, (self.workers_backend, self.workers_memory)
        outline, step = job.outline, job.outline.together
        # A run in one process may have stopped with a task added to some rows only.
        passes.add(sums, step * (first := math.ceil(sums.done.max() / step)))
        most = math.ceil(_READ_PER_SENT * outline.sums_bytes / max(step * sizes.mean(), 1))
        rounds = [
            [range(step * groups.start, step * groups.stop) for groups in each]
            for each in cut_into_rounds(first, outline.tasks // step, most)
        ]
        calls = ([(job.only(own), sums.rows, own, *choices) for own in each] for each in rounds)
        results = reduce_in_rounds(client, _work_on, _merged, calls, lambda: self.progress(0))
        with closing(results):
            for each, part in zip(rounds, results, strict=True):
                _absorb(sums, part)
                self._workers_backends |= part.backends
                del part
                save()
                read = sizes[each[0].start : each[-1].stop].sum()
                self.progress(int(read * len(sums.counts) / outline.rows))


class _Part(NamedTuple):
    sums: Sums
    merge: Callable[[HostArray, HostArray], None]
    backends: frozenset[str]


def _work_on(job: Job, rows: slice, tasks: range, asked: str, memory: float | str | None) -> _Part:
    """The task of a worker."""
    with ONE_TASK_AT_A_TIME:
        backend, limit = select_backend(asked), memory_limit(memory)
        limit = limit if memory is not None else min(limit, worker_memory() // 3)
        budget = fit_budget(job.needs(backend), rows.stop - rows.start, backend, limit)
        passes, values, counts = Passes(job, Resources(backend, budget, lambda _: None)), [], []

        def work(sums: Sums) -> None:
            sums.counts["tasks"] = tasks.start
            passes.add(sums, tasks.stop)
            sums.counts["tasks"] = len(tasks)
            values.append(backend.download(sums.values))
            counts.append(sums.counts)

        with backend.session():
            passes.run(rows, work)
        job.release()
        whole = values[0] if len(values) == 1 else np.concatenate(values)
        sums = Sums(rows, whole, np.concatenate(counts), passes.notes)
        return _Part(sums, job.merge, frozenset([backend.name]))


def _absorb(sums: Sums, part: _Part) -> None:
    part.merge(sums.values, part.sums.values)
    sums.counts.view(np.float64)[:] += part.sums.counts.view(np.float64)
    np.maximum(sums.notes, part.sums.notes, out=sums.notes)


def _merged(earlier: _Part, later: _Part) -> _Part:
    """Leaves both as they are: Dask uses them again if a worker dies."""
    own = earlier.sums
    _absorb(sums := Sums(own.rows, own.values.copy(), own.counts.copy(), own.notes.copy()), later)
    return _Part(sums, earlier.merge, earlier.backends | later.backends)
