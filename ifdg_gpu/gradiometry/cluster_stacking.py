"""Stacking on a Dask cluster: workers stack a few sources each, and merge their stacks."""

import copy
import dataclasses
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.machine import memory_limit
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.cluster import (
    ONE_TASK_AT_A_TIME,
    cut_into_rounds,
    reduce_in_rounds,
    worker_memory,
)
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.stacking import add_shots, stack_in_passes, stack_type
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.windowing import Shot, Survey
from ifdg_gpu.gradiometry.work import fit_work

# A task should read several times what it sends back.
_READ_PER_SENT = 4


@dataclass(frozen=True)
class PartialStack:
    sums: HostArray
    tally: Tally
    backends: frozenset[str]
    kind: type[Stack]


class ClusterStacker:
    """Tasks, and the order in which they are merged, do not depend on the workers."""

    def __init__(self, client: Any, plan: Plan) -> None:
        self._client, self._plan = client, plan
        self.backends: set[str] = set()
        sent = plan.work.sums_bytes
        self._shots_a_task = math.ceil(_READ_PER_SENT * sent / max(plan.shot_bytes.mean(), 1))

    def add_shots(
        self, stack: Stack, progress: Progress, after_each: Callable[[Stack], None]
    ) -> None:
        """Add the shots that the stack lacks, a round of tasks at a time."""
        work, band = stack.work, stack.band
        shots, first = work.survey.shots, int(stack.counts["shots"].max())
        # A run in one process may have stopped with a shot added at some frequencies only.
        add_shots(stack, shots[:first], progress)
        survey = work.survey.at(band)

        def task(numbers: range) -> tuple[Survey, Settings, list[Shot]]:
            own = shots[numbers.start : numbers.stop]
            reader = survey.reader.only(range(own[0].source, own[-1].source + 1))
            return dataclasses.replace(survey, reader=reader), work.settings, own

        rounds = cut_into_rounds(first, len(shots), self._shots_a_task)
        tasks = (list(map(task, each)) for each in rounds)
        results = reduce_in_rounds(self._client, stack_shots, merge, tasks, lambda: progress(0))
        with closing(results):
            for each, partial in zip(rounds, results, strict=True):
                stack.merge_sums(stack.sums, partial.sums)
                stack.tally.absorb(partial.tally, band)
                self.backends |= partial.backends
                del partial
                after_each(stack)
                read = self._plan.shot_bytes[each[0].start : each[-1].stop].sum()
                progress(int(read) // len(self._plan.work.passes))


def stack_shots(survey: Survey, settings: Settings, shots: list[Shot]) -> PartialStack:
    """The task of a worker."""
    with ONE_TASK_AT_A_TIME:
        backend = select_backend(settings.backend, survey.reader.device)
        memory = memory_limit(settings.memory)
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
        return PartialStack(sums, tally, frozenset([backend.name]), stack_type(survey))


def merge(earlier: PartialStack, later: PartialStack) -> PartialStack:
    """Leaves both as they are: Dask uses them again if a worker dies."""
    sums, tally = earlier.sums.copy(), copy.deepcopy(earlier.tally)
    earlier.kind.merge_sums(sums, later.sums)
    tally.absorb(later.tally, slice(None))
    return PartialStack(sums, tally, earlier.backends | later.backends, earlier.kind)
