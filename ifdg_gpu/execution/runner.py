"""The one way in which long jobs are carried out. Science code sees nothing else of this layer."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution import remote
from ifdg_gpu.execution.budget import Budget, Needs, fit_budget
from ifdg_gpu.execution.checkpoint import Checkpoint, State, adopt
from ifdg_gpu.execution.job import Job, Resources, Sums, Tasks, Work
from ifdg_gpu.execution.overlap import lasting_threads
from ifdg_gpu.execution.pacing import Progress, quiet
from ifdg_gpu.execution.passes import Passes, Shrinking, batches_in_order
from ifdg_gpu.io.files.claims import claimed
from ifdg_gpu.io.files.places import PathLike, Place, locate
from ifdg_gpu.io.files.snapshots import Snapshots
from ifdg_gpu.io.stores.zarr_writer import StoredArray

Ready = TypeVar("Ready", bound=Job)
Result = TypeVar("Result")


@dataclass
class Runner:
    """As a context, it holds the backend's session and the run's threads."""

    backend: Backend
    memory: float | str | None = None
    workers: remote.Workers | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    scratch: Place | None = None
    """A folder that lasts as long as the checkpoint."""
    progress: Progress = lambda size: None
    announce: Callable[[float, int], None] = lambda share_done, work_left: None
    _expected: dict[str, Work] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        backend: str,
        memory: float | str | None = None,
        client: Any = None,
        device: int | None = None,
    ) -> "Runner":
        """On a cluster each worker picks its own device, and this process needs none."""
        if client is None:
            return cls(select_backend(backend, device), memory)
        return cls(select_backend("cpu"), memory, remote.Workers(client, backend, memory))

    def __enter__(self) -> Self:
        self._contexts = ExitStack()
        self._contexts.enter_context(self.backend.session())
        self._contexts.enter_context(lasting_threads())
        return self

    def __exit__(self, *error: Any) -> None:
        self._contexts.close()

    @property
    def backends(self) -> set[str]:
        """The names of those that did the work."""
        return set((self.workers and self.workers.backends) or [self.backend.name])

    def describe(self) -> str:
        return f"{self.workers.asked}, on Dask workers" if self.workers else self.backend.describe()

    def stay_on_host(self) -> None:
        """Leave the GPUs alone from here on."""
        if self.workers is not None:
            self.workers = replace(self.workers, asked="cpu")
        elif self.backend.name != "cpu":
            self.backend = CpuBackend(reason="about half of this work would stay there in any case")

    def aside(self) -> "Runner":
        """Return a runner for a part of a step, which is neither counted nor saved on its own."""
        return Runner(self.backend, self.memory, self.workers, progress=quiet(self.progress))

    @contextmanager
    def saving_steps_in(
        self, folder: PathLike | None, name: str, settings: Callable[[], State]
    ) -> Iterator[None]:
        """Save every step in a folder, if one is given, for a caller who writes no output."""
        if folder is None:
            yield
            return
        with claimed((place := locate(folder)) / f"{name}.lock", place) as confirm_claim:
            # In a folder of its own, because saving clears out what it does not know.
            snapshots = Snapshots(place / f"{name}.partial", confirm_claim)
            adopt(snapshots, settings(), snapshots.clear, "give another folder")
            self.checkpoint = Checkpoint(snapshots, 0)
            yield

    def budget(self, needs: Needs, rows: int) -> Budget:
        return fit_budget(needs, rows, self.backend, self.memory, available_memory(), 1 / 2)

    def array(
        self, name: str, shape: Sequence[int], dtype: str, chunks: Sequence[int], shards: Any = None
    ) -> Array:
        """Return NaN to fill in by slices: on disk if the run can resume, and else in memory."""
        if self.scratch is None:
            return np.full(shape, np.nan, dtype)
        return StoredArray(self.scratch / name, shape, dtype, chunks=chunks, shards=shards)

    def expect(self, *jobs: Work) -> None:
        """Say what the run consists of, in order, before the first job starts."""
        self._expected = {job.name: job for job in jobs}
        self.checkpoint.check_room(sum(job.saved_bytes for job in jobs))
        left = ([job.sizes[n:].sum() for n in self._done(job)] for job in jobs)
        self.announce(self.share_done, int(sum(np.mean(rows) for rows in left)))

    @property
    def share_done(self) -> float:
        """Of the expected work, as far as it has been saved."""
        shares = [self._done(job) / len(job.sizes) for job in self._expected.values()]
        return float(np.concatenate(shares).mean()) if shares else 0.0

    def _done(self, job: Work) -> HostArray:
        return np.minimum(self.checkpoint.done(job.name, job.rows), len(job.sizes))

    def prepare(self, job: Job, budget: Budget, step: Callable[[Resources], Ready]) -> Ready:
        """Take the step that makes a job ready. It keeps what it read only if it starts here.

        The step runs alike in any case, so that a resumed job rounds as an unbroken one does.
        """
        starts_here = self.workers is None and not self.share_done
        progress = self.progress if starts_here else quiet(self.progress)
        ready = Shrinking(Resources(self.backend, budget, progress), job.release).attempt(step)
        if not starts_here:
            ready.release()
        return ready

    def reduce(
        self, job: Job, budget: Budget, use: Callable[[Sums, Resources], None], once: bool = False
    ) -> HostArray:
        """Hand the finished sums of each pass to `use`, and return the tasks' notes.

        A resumed run hands on all sums again, unless `once` says that `use` fills in an `array`.
        """
        outline, checkpoint, step = job.outline, self.checkpoint, job.outline.together
        passes = Passes(job, Resources(self.backend, budget, self.progress))

        def work(sums: Sums) -> None:
            with checkpoint.keeping_sums(outline, sums, self.backend) as save:
                if self.workers is None:
                    passes.add(sums, outline.tasks, save)
                else:
                    # A run in one process may have stopped with a task added to some rows only.
                    passes.add(sums, math.ceil(sums.done.max() / step) * step)
                    sizes = self._expected[outline.name].sizes
                    self.workers.add(job, sums, sizes, save, self.progress)
            is_last = sums.rows.stop == outline.rows and outline.name == [*self._expected][-1]
            if not (once or is_last):
                checkpoint.save_sums(outline, sums, self.backend)
            use(sums, passes.resources)
            if once:
                checkpoint.retire(outline, sums.rows)

        done = checkpoint.done(outline.name, outline.rows)
        passes.run(slice(np.count_nonzero(done > outline.tasks), outline.rows), work, done)
        job.release()
        return passes.notes

    def map(
        self,
        job: Tasks[Result],
        use: Callable[[range, Result], None] = lambda tasks, result: None,
        state: State | None = None,
    ) -> None:
        """Hand the results of some tasks at a time to `use`, in order and on this thread.

        A resumed run leaves out the tasks that were done, and restores `state` as they left it.
        """

        def steps(first: int) -> Iterator[int]:
            tasks = range(first, job.count)
            if self.workers is None:
                budget = self.budget(job.needs(self.backend), max(len(tasks), 1))
                resources = Resources(self.backend, budget, self.progress)
                results = batches_in_order(job, tasks, resources)
            else:
                work = self._expected.get(job.name) or Work(job.name, np.zeros(job.count))
                results = self.workers.map(job, tasks, work.sizes, self.progress)
            with closing(results):
                for batch, result in results:
                    use(batch, result)
                    yield batch.stop

        self.iterate(job.name, {} if state is None else state, steps)

    def iterate(self, name: str, state: State, steps: Callable[[int], Iterator[int]]) -> None:
        """Work through steps that each need the last, and that hold in `state` all they reach.

        `steps` is told how many are done, and yields that number as it grows. The state must be
        whole whenever it yields or reports progress.
        """
        with self.checkpoint.keeping_state(name, state) as (first, reach):
            for done in steps(first):
                reach(done)
