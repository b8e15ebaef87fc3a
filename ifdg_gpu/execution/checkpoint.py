"""Saving what jobs have reached, and carrying on from there."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.provenance import exact_version
from ifdg_gpu.execution.job import Outline, Sums
from ifdg_gpu.execution.pacing import InterruptError, Pace
from ifdg_gpu.io.files.places import files_in
from ifdg_gpu.io.files.snapshots import Snapshots
from ifdg_gpu.io.files.staging import check_room

logger = logging.getLogger("ifdg_gpu")

State = dict[str, Any]
"""NumPy arrays, and values that JSON can hold."""


class Checkpoint:
    """Each row of a job counts its own tasks, so that passes may differ from run to run."""

    def __init__(self, snapshots: Snapshots | None = None, interval: float | None = None) -> None:
        """Without `snapshots`, nothing is saved. `interval` is as for `Pace`."""
        self._snapshots, self._pace = snapshots, Pace(interval)

    @property
    def _record(self) -> dict[str, Any]:
        return self._snapshots.record if self._snapshots else {}

    def done(self, name: str, rows: int = 1) -> HostArray:
        """Return the tasks in store for each row; one more than all, if the row has retired."""
        return np.array(self._record.get(f"tasks of {name}", [0] * rows), np.int64)

    def check_room(self, size: int) -> None:
        """While a checkpoint of `size` bytes is being replaced, there are two of it."""
        if self._snapshots:
            held = sum(file.size for file in files_in(self._snapshots.folder).values())
            check_room(self._snapshots.folder, 2 * size - held)

    @contextmanager
    def keeping_sums(
        self, job: Outline, sums: Sums, backend: Backend
    ) -> Iterator[Callable[[], None]]:
        """Restore sums, yield a function to call as they grow, and save them if the run stops."""
        done, damaged = self.done(job.name, job.rows), 0
        notes = np.array(self._record.get(f"notes of {job.name}", 0), np.int64)
        np.maximum(sums.notes, notes, out=sums.notes)
        for index in np.flatnonzero(done[sums.rows]).tolist():
            row = sums.rows.start + index
            if (content := self._load(f"{row}-{job.name}")) is None:
                done[row], damaged = 0, damaged + 1
                continue
            sums.counts[index] = np.frombuffer(content, job.counts, 1)[0]
            values = np.frombuffer(content, "<f4", offset=job.counts.itemsize)
            sums.values[index] = backend.upload(values.reshape(job.shape))
        if damaged:
            self._record[f"tasks of {job.name}"] = done.tolist()
            logger.warning("The checkpoint is damaged in %d parts, which start again.", damaged)

        def save_if_due() -> None:
            if self._pace.is_due and sums.done.min() < job.tasks:
                self.save_sums(job, sums, backend)

        with self._saving_on_stop(sums.values.nbytes, lambda: self.save_sums(job, sums, backend)):
            yield save_if_due

    def save_sums(self, job: Outline, sums: Sums, backend: Backend) -> None:
        done = self.done(job.name, job.rows)
        if changed := np.flatnonzero(sums.done != done[sums.rows]).tolist():
            done[sums.rows] = sums.done
            record = {f"tasks of {job.name}": done, f"notes of {job.name}": sums.notes}
            rows = ((n, sums.counts[n : n + 1], backend.download(sums.values[n])) for n in changed)
            arrays = (
                (f"{sums.rows.start + n}-{job.name}", np.concatenate([_bytes(a) for a in parts]))
                for n, *parts in rows
            )
            self._save({key: values.tolist() for key, values in record.items()}, arrays)

    def retire(self, job: Outline, rows: slice) -> None:
        """Drop the sums of rows whose results are in store."""
        (done := self.done(job.name, job.rows))[rows] = job.tasks + 1
        dropped = [f"{row}-{job.name}" for row in range(job.rows)[rows]]
        self._save({f"tasks of {job.name}": done.tolist()}, [], dropped)

    @contextmanager
    def keeping_state(self, name: str, state: State) -> Iterator[tuple[int, Callable[[int], None]]]:
        """Restore a state, and yield the steps that it holds, and a function to tell of more."""
        forms, values = self._record.get(f"state of {name}", ({}, {}))
        contents = {key: self._load(f"{key}-{name}") for key in forms}
        if None in contents.values():
            logger.warning("The checkpoint is damaged, so the work starts again.")
            self._record[f"tasks of {name}"] = [0]
        else:
            state.update(json.loads(json.dumps(values)))
            for key, (dtype, shape) in forms.items():
                state[key] = np.frombuffer(contents.pop(key) or b"", dtype).reshape(shape).copy()
        done, is_saved = int(self.done(name)[0]), True

        def save() -> None:
            nonlocal is_saved
            if is_saved or not self._snapshots:
                return
            arrays = {key: value for key, value in state.items() if isinstance(value, np.ndarray)}
            forms = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
            rest = json.dumps([forms, {key: state[key] for key in state if key not in arrays}])
            record = {f"tasks of {name}": [done], f"state of {name}": json.loads(rest)}
            self._save(record, ((f"{key}-{name}", _bytes(a)) for key, a in arrays.items()))
            is_saved = True

        def reach(count: int) -> None:
            nonlocal done, is_saved
            done, is_saved = count, False
            if self._pace.is_due:
                save()

        with self._saving_on_stop(sum(getattr(v, "nbytes", 0) for v in state.values()), save):
            yield done, reach
        save()

    @contextmanager
    def _saving_on_stop(self, size: int, save: Callable[[], None]) -> Iterator[None]:
        self._pace.start(size)
        try:
            yield
        except InterruptError:
            save()
            raise
        except InputError:
            with suppress(InputError):  # the first error is the one to report
                save()
            raise

    def _load(self, key: str) -> bytes | None:
        return self._snapshots.load(key) if self._snapshots else None

    def _save(
        self, record: State, arrays: Iterable[tuple[str, HostArray]], dropped: Iterable[str] = ()
    ) -> None:
        with self._pace.saving():
            if self._snapshots:
                self._snapshots.save(self._record | record, arrays, dropped)


def _bytes(array: HostArray) -> HostArray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def adopt(
    snapshots: Snapshots,
    settings: Mapping[str, Any],
    discard: Callable[[], None],
    advice: str | None,
) -> None:
    """Take over a checkpoint of the same settings, or `discard` one of another version.

    One of other settings is refused with `advice`, or discarded if there is none.
    """
    identity = json.loads(json.dumps({"ifdg-gpu version": exact_version(), **settings}))
    stored = snapshots.record.get("identity", identity)
    changed = [name for name in identity if stored.get(name) != identity[name]]
    if "ifdg-gpu version" in changed:
        logger.warning("Starting again, because another version of ifdg-gpu left the checkpoint.")
    elif changed and advice:
        raise InputError(
            f"{snapshots.folder}: an unfinished run left this checkpoint, and these have "
            f"changed since: {', '.join(changed)}. Restore them to carry on, or {advice}."
        )
    elif changed:
        logger.warning("Starting again, because these have changed: %s.", ", ".join(changed))
    if changed:
        discard()
    # Stored with the first checkpoint, so that a run which achieves nothing leaves nothing.
    snapshots.record["identity"] = identity
