"""Saving a stack as it grows, and carrying on from there."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.tally import COUNTS
from ifdg_gpu.io.places import files_in, locate
from ifdg_gpu.io.snapshots import Snapshots

logger = logging.getLogger("ifdg_gpu")

_WORK_PER_SAVE = 20
_SHORTEST_INTERVAL = 0.5  # s
_ASSUMED_WRITING_SPEED = 400e6  # bytes a second, until a save has been timed
# These change how the cube is computed, and not what it is.
_FREE_SETTINGS = ("memory", "input", "group_velocity")


class InterruptError(BaseException):
    """Raised by a progress function to stop a run at a point from which it can carry on."""


def input_fingerprint(path: str) -> str:
    """Return a digest of the names, sizes and stamps of a store's files."""
    return hashlib.sha256(repr(sorted(files_in(locate(path)).items())).encode()).hexdigest()


def identity_of(plan: Plan, fingerprint: str) -> dict[str, Any]:
    """Return everything that two runs must share for their sums to be added."""
    settings = plan.resolved_settings()
    shared = {name: value for name, value in settings.items() if name not in _FREE_SETTINGS}
    return {"ifdg-gpu version": __version__, "input data": fingerprint, **shared}


class Checkpoint:
    """The sums and counts of each frequency, so that passes may differ from run to run."""

    def __init__(
        self, snapshots: Snapshots, identity: dict[str, Any], interval: float | None
    ) -> None:
        """`snapshots` must be empty or have this identity. `interval` is in s."""
        self._snapshots, self._interval = snapshots, interval
        counts = np.zeros(len(identity["frequencies"]), COUNTS)
        fresh = {"identity": identity, "missing_traces": [], "empty_sources": []}
        self._record: dict[str, Any] = fresh | snapshots.record
        counts[:] = [tuple(row) for row in snapshots.record.get("counts", counts)]
        self._counts, self._due_at = counts, 0.0

    @property
    def shots(self) -> HostArray:
        """The number of shots in store at each frequency."""
        return np.asarray(self._counts["shots"], np.int64)

    @contextmanager
    def guard(self, stack: Stack) -> Iterator[Callable[[Stack], None]]:
        """Restore a stack, yield a function to call as it grows, and save it if the run stops."""
        self._restore(stack)
        self._schedule(stack.sums.nbytes / _ASSUMED_WRITING_SPEED)
        try:
            yield self._save_if_due
        except InterruptError:
            self._save(stack)
            raise
        except InputError:
            with suppress(InputError):  # the first error is the one to report
                self._save(stack)
            raise
        if stack.band.stop < len(self._counts):
            self._save(stack)

    def mark_complete(self) -> None:
        """Note that whatever is at the output from now on may be this run's own work."""
        self._record["publishing"] = True
        self._snapshots.save(self._record | {"counts": self._counts.tolist()}, [])

    def _restore(self, stack: Stack) -> None:
        stack.tally.empty_sources.update(self._record["empty_sources"])
        for source, count in self._record["missing_traces"]:
            stack.tally.note_missing(source, count)
        counts, damaged = self._counts[stack.band], 0
        for index in np.flatnonzero(counts["shots"]).tolist():
            if (content := self._snapshots.load(str(stack.band.start + index))) is None:
                counts[index], damaged = 0, damaged + 1
                continue
            sums = np.frombuffer(content, "<f4").reshape(stack.sums.shape[1:])
            stack.sums[index], stack.counts[index] = stack.work.backend.upload(sums), counts[index]
        if damaged:
            logger.warning(
                "The checkpoint is damaged at %d frequencies, which start again.", damaged
            )

    def _save_if_due(self, stack: Stack) -> None:
        is_last = stack.counts["shots"].min() == len(stack.work.survey.shots)
        if time.monotonic() >= self._due_at and not is_last:
            self._save(stack)

    def _save(self, stack: Stack) -> None:
        started, counts = time.monotonic(), self._counts.copy()
        changed = np.flatnonzero(stack.counts["shots"] != counts["shots"][stack.band]).tolist()
        if not changed:
            return
        counts[stack.band] = stack.counts
        self._record["missing_traces"] = sorted(stack.tally.missing_traces.items())
        self._record["empty_sources"] = sorted(stack.tally.empty_sources)
        download = stack.work.backend.download
        self._snapshots.save(
            self._record | {"counts": counts.tolist()},
            ((str(stack.band.start + index), download(stack.sums[index])) for index in changed),
        )
        self._counts = counts
        self._schedule(time.monotonic() - started)

    def _schedule(self, cost: float) -> None:
        wait = max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * cost)
        self._due_at = time.monotonic() + (wait if self._interval is None else self._interval)
