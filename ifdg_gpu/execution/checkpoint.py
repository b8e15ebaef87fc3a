"""Saving the sums of jobs as they grow, and carrying on from there."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.execution.job import Outline, Sums
from ifdg_gpu.execution.pacing import InterruptError, Pace
from ifdg_gpu.io.files.snapshots import Snapshots


class Checkpoint:
    """The sums and counts of each row, so that passes may differ from run to run."""

    def __init__(
        self, snapshots: Snapshots, outlines: Sequence[Outline], interval: float | None
    ) -> None:
        """`outlines` are those of all jobs of the run, in their order."""
        self._snapshots, self._outlines, self._pace = snapshots, outlines, Pace(interval)

    def done(self, job: Outline) -> HostArray:
        """Return the number of tasks in store for each row."""
        return np.asarray(self._counts(job)["tasks"], np.int64)

    @property
    def share_done(self) -> float:
        shares = [self.done(job).sum() / job.tasks for job in self._outlines]
        return float(sum(shares) / max(sum(job.rows for job in self._outlines), 1))

    @contextmanager
    def guard(self, job: Outline, sums: Sums, backend: Backend) -> Iterator[Callable[[], None]]:
        """Restore sums, yield a function to call as they grow, and save them if the run stops."""

        def save_if_due() -> None:
            if self._pace.is_due and sums.done.min() < job.tasks:
                self._save(job, sums, backend)

        self._restore(job, sums, backend)
        self._pace.start(sums.values.nbytes)
        try:
            yield save_if_due
        except InterruptError:
            self._save(job, sums, backend)
            raise
        except InputError:
            with suppress(InputError):  # the first error is the one to report
                self._save(job, sums, backend)
            raise
        if sums.rows.stop < job.rows or job.name != self._outlines[-1].name:
            self._save(job, sums, backend)

    def _counts(self, job: Outline) -> HostArray:
        counts = np.zeros(job.rows, job.counts)
        if (stored := self._snapshots.record.get(f"counts of {job.name}")) is not None:
            counts[:] = [tuple(row) for row in stored]
        return counts

    def _restore(self, job: Outline, sums: Sums, backend: Backend) -> None:
        notes = self._snapshots.record.get(f"notes of {job.name}", 0)
        np.maximum(sums.notes, notes, out=sums.notes)
        counts, damaged = self._counts(job), 0
        for index, row in enumerate(range(sums.rows.start, sums.rows.stop)):
            if not counts["tasks"][row]:
                continue
            if (content := self._snapshots.load(f"{row}-{job.name}")) is None:
                counts[row], damaged = 0, damaged + 1
                continue
            values = np.frombuffer(content, "<f4").reshape(job.shape)
            sums.values[index], sums.counts[index] = backend.upload(values), counts[row]
        if damaged:
            self._snapshots.record[f"counts of {job.name}"] = counts.tolist()
            logging.getLogger("ifdg_gpu").warning(
                "The checkpoint is damaged at %d frequencies, which start again.", damaged
            )

    def _save(self, job: Outline, sums: Sums, backend: Backend) -> None:
        counts = self._counts(job)
        changed = np.flatnonzero(sums.done != counts["tasks"][sums.rows]).tolist()
        if not changed:
            return
        counts[sums.rows] = sums.counts
        record = {
            f"counts of {job.name}": counts.tolist(),
            f"notes of {job.name}": sums.notes.tolist(),
        }
        arrays = (
            (f"{sums.rows.start + n}-{job.name}", backend.download(sums.values[n])) for n in changed
        )
        with self._pace.saving():
            self._snapshots.save(self._snapshots.record | record, arrays)
