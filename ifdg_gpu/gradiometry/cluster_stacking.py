"""Stacking on a Dask cluster: workers stack a few sources each, and merge their stacks."""

import copy
import dataclasses
import math
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.base import (
    FOLD,
    MEAN_IMAG,
    MEAN_REAL,
    SCATTER,
    STACK_PLANES,
    WEIGHT,
    WEIGHT_SQUARED,
)
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.cluster import reduce_in_rounds, worker_memory
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.stacking import add_shots, stack_in_passes
from ifdg_gpu.gradiometry.streaming import Progress
from ifdg_gpu.gradiometry.survey import Shot, Survey
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.work import fit_work, memory_limit

# A task should read several times what it sends back, so long as that leaves many tasks.
_READ_PER_SENT = 4
_FEWEST_TASKS = 32
_LONGEST_ROUND = 16
# A task uses all of a worker's cores and memory, however many threads the worker has.
_ONE_TASK_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class PartialStack:
    sums: HostArray
    tally: Tally
    backends: frozenset[str]


class ClusterStacker:
    """Tasks, and the order in which they are merged, do not depend on the workers."""

    def __init__(self, client: Any, plan: Plan) -> None:
        self._client, self._plan = client, plan
        self.backends: set[str] = set()
        survey = plan.work.survey
        sources = survey.geometry.source_count
        sent = 4 * len(STACK_PLANES) * survey.geometry.grid.node_count * len(survey.frequencies)
        enough = math.ceil(_READ_PER_SENT * sent * sources / max(plan.bytes_to_read, 1))
        per_task = max(1, min(enough, sources // _FEWEST_TASKS))
        self._task = per_task * len(survey.signs)
        self._round = self._task * min(math.ceil(math.sqrt(sources / per_task)), _LONGEST_ROUND)

    def add_shots(
        self, stack: Stack, progress: Progress, after_each: Callable[[Stack], None]
    ) -> None:
        """Add the shots that the stack lacks, a round of tasks at a time."""
        work, band = self._plan.work, stack.band
        shots, first = work.survey.shots, int(stack.counts["shots"].max())
        # A run in one process may have stopped with a shot added at some frequencies only.
        add_shots(stack, shots[:first], progress)
        bins = None if work.survey.bins is None else work.survey.bins[band]
        survey = dataclasses.replace(
            work.survey, frequencies=work.survey.frequencies[band], bins=bins
        )

        def task(start: int) -> tuple[Survey, Settings, list[Shot]]:
            own = shots[start : start + self._task]
            reader = survey.reader.only(range(own[0].source, own[-1].source + 1))
            return dataclasses.replace(survey, reader=reader), work.settings, own

        starts = range(first, len(shots), self._round)
        rounds = (
            [task(i) for i in range(start, min(start + self._round, len(shots)), self._task)]
            for start in starts
        )
        results = reduce_in_rounds(self._client, stack_shots, merge, rounds, lambda: progress(0))
        with closing(results):
            for start, partial in zip(starts, results, strict=True):
                _merge_sums(stack.sums, partial.sums)
                stack.tally.absorb(partial.tally, band)
                self.backends |= partial.backends
                del partial
                after_each(stack)
                read = self._plan.shot_bytes[start : start + self._round].sum()
                progress(int(read) // len(work.passes))


def stack_shots(survey: Survey, settings: Settings, shots: list[Shot]) -> PartialStack:
    """The task of a worker."""
    with _ONE_TASK_AT_A_TIME:
        backend = select_backend(settings.backend, survey.reader.device)
        memory = memory_limit(settings)
        if settings.memory is None:
            memory = min(memory, worker_memory() // 3)
        work = fit_work(survey, settings, backend, memory, result_in_memory=False)
        tally, parts = Tally.empty(survey), []
        with backend.session():
            stack_in_passes(
                work,
                tally,
                lambda stack: add_shots(stack, shots),
                lambda stack: parts.append(backend.download(stack.sums)),
            )
        sums = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return PartialStack(sums, tally, frozenset([backend.name]))


def merge(earlier: PartialStack, later: PartialStack) -> PartialStack:
    """Leaves both as they are: Dask uses them again if a worker dies."""
    sums, tally = earlier.sums.copy(), copy.deepcopy(earlier.tally)
    _merge_sums(sums, later.sums)
    tally.absorb(later.tally, slice(None))
    return PartialStack(sums, tally, earlier.backends | later.backends)


def _merge_sums(sums: HostArray, added: HostArray) -> None:
    """Pool two weighted means and their scatters, in place."""
    with np.errstate(over="ignore", invalid="ignore"):
        for own, other in zip(sums, added, strict=True):
            total = np.maximum(own[WEIGHT] + other[WEIGHT], np.finfo(np.float32).tiny)
            kept, share = own[WEIGHT] / total, other[WEIGHT] / total
            for plane in (MEAN_REAL, MEAN_IMAG):
                own[SCATTER] += other[WEIGHT] * kept * (other[plane] - own[plane]) ** 2
                own[plane] = kept * own[plane] + share * other[plane]
            for plane in (WEIGHT, SCATTER, WEIGHT_SQUARED, FOLD):
                own[plane] += other[plane]
