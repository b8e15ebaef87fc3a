"""Correlating on a Dask cluster: each task stacks a stretch of time."""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any, NamedTuple

from ifdg_gpu.backend import select_backend
from ifdg_gpu.execution.cluster import ONE_TASK_AT_A_TIME, cut_into_rounds, reduce_in_rounds
from ifdg_gpu.interferometry.stacking import CrossSpectra, Job, add_blocks

_MOST_BLOCKS_A_TASK = 16


class PartialStacks(NamedTuple):
    stacks: dict[int, CrossSpectra]
    backends: frozenset[str]


def add_blocks_on_cluster(
    client: Any,
    job: Job,
    stacks: Mapping[int, CrossSpectra],
    first: int,
    after_each: Callable[[int], None],
    poll: Callable[[], None],
) -> set[str]:
    """Add the blocks from `first` on, and return the names of the backends that did so."""
    rounds, backends = cut_into_rounds(first, job.block_count, _MOST_BLOCKS_A_TASK), set[str]()
    tasks = ([(job.only(blocks), list(stacks), blocks) for blocks in each] for each in rounds)
    with closing(reduce_in_rounds(client, stack_blocks, merge, tasks, poll)) as results:
        for each, partial in zip(rounds, results, strict=True):
            for group, stack in stacks.items():
                stack.sums[:] += partial.stacks[group].sums
                stack.counts[:] += partial.stacks[group].counts
            backends |= partial.backends
            after_each(each[-1].stop)
    return backends


def stack_blocks(job: Job, groups: list[int], blocks: range) -> PartialStacks:
    """The task of a worker."""
    with ONE_TASK_AT_A_TIME:
        backend = select_backend(job.processing.backend)
        with backend.session():
            stacks = {group: CrossSpectra.zeros(job, group, backend) for group in groups}
            add_blocks(job, backend, stacks, blocks)
            fetched = {n: s._replace(sums=backend.download(s.sums)) for n, s in stacks.items()}
    return PartialStacks(fetched, frozenset([backend.name]))


def merge(earlier: PartialStacks, later: PartialStacks) -> PartialStacks:
    pairs = ((n, stack, later.stacks[n]) for n, stack in earlier.stacks.items())
    stacks = {n: CrossSpectra(a.sums + b.sums, a.counts + b.counts) for n, a, b in pairs}
    return PartialStacks(stacks, earlier.backends | later.backends)
