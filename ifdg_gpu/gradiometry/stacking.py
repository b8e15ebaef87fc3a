"""Stacking a survey, one band of frequencies at a time, and going on when memory runs out."""

import dataclasses
import gc
import logging
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.budget import with_shorter_passes, with_smaller_buffers
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.estimators.local.estimator import StationStack
from ifdg_gpu.gradiometry.estimators.spectral.estimator import GridStack
from ifdg_gpu.gradiometry.following import ArrivalFollower
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra, windowed_spectra
from ifdg_gpu.gradiometry.windowing.windowing import Shot, Survey
from ifdg_gpu.gradiometry.work import Work

logger = logging.getLogger("ifdg_gpu")


def stack_type(survey: Survey) -> type[Stack]:
    return StationStack if survey.is_local else GridStack


def shot_spectra(
    work: Work, band: slice, shots: Sequence[Shot], progress: Progress
) -> Generator[ShotSpectra, None, None]:
    """Yield the masked spectra of each shot at the receivers."""
    kept, frequencies = work.held_spectra, work.survey.frequencies
    is_whole = frequencies[band].size == frequencies.size
    held = {shot: kept[shot] for shot in shots if is_whole and shot in kept}
    kept.clear()
    unread = [shot for shot in shots if shot not in held]
    follow = None if work.survey.guide is None else ArrivalFollower(work, lambda _: progress(0))
    with closing(windowed_spectra(work, band, unread, progress, follow)) as stream:
        for shot in shots:
            yield held.pop(shot, None) or next(stream)


def stack_in_passes(
    work: Work,
    tally: Tally,
    fill: Callable[[Stack], None],
    use: Callable[[Stack], None],
    head_start: HostArray | None = None,
) -> None:
    """Fill the stack of each band and hand it to `use`, with shorter bands if memory runs out.

    `head_start` is the number of shots that `fill` already has in store at each frequency.
    """
    low, count = 0, len(work.survey.frequencies)
    while low < count:
        high = min(low + work.budget.frequencies_per_pass, count)
        if head_start is not None:
            # A frequency that is far behind would have all gathers read again for its neighbours.
            apart = np.flatnonzero(np.abs(head_start[low:high] - head_start[low]) > 1)
            high = low + int(apart[0]) if apart.size else high
        stack = None
        try:
            stack = stack_type(work.survey)(work, slice(low, high), tally)
            fill(stack)
            use(stack)
            low, work, stack = high, stack.work, None
            continue
        except Exception as error:
            if not work.backend.is_out_of_memory(error):
                raise
            work, stack = work if stack is None else stack.work, None
            if high - low == 1:
                raise MemoryError(f"Out of memory with a single frequency ({error})") from error
        budget = with_shorter_passes(work.budget, high - low)
        work = recovered(dataclasses.replace(work, budget=budget))


def add_shots(
    stack: Stack,
    shots: Sequence[Shot],
    progress: Progress = lambda size: None,
    after_each: Callable[[Stack], None] = lambda stack: None,
) -> None:
    """Bring every frequency of the stack up to the last of `shots`."""
    while True:
        try:
            return _stream_into(stack, shots, progress, after_each)
        except Exception as error:
            if (smaller := after_running_out(stack.work, error)) is None:
                raise
        stack.work = recovered(smaller)


def after_running_out(work: Work, error: Exception) -> Work | None:
    """Return the work with smaller buffers, if that could mend the error."""
    budget = with_smaller_buffers(work.budget)
    if budget == work.budget or not work.backend.is_out_of_memory(error):
        return None
    return dataclasses.replace(work, budget=budget)


def recovered(work: Work) -> Work:
    """Say how the work goes on, and free what the failed attempt held."""
    logger.warning(
        "Memory ran out. Going on with batches of %d maps and passes of %d frequencies.",
        work.budget.batch,
        work.budget.frequencies_per_pass,
    )
    work.held_spectra.clear()
    gc.collect()  # tracebacks hold on to the arrays of the failed attempt
    work.backend.release()
    return work


def _stream_into(
    stack: Stack, shots: Sequence[Shot], progress: Progress, after_each: Callable[[Stack], None]
) -> None:
    work, done = stack.work, stack.counts["shots"]
    if (first := int(done.min())) >= len(shots):
        return
    with (
        thread_pool(work.budget.threads, work.backend) as pool,
        closing(shot_spectra(work, stack.band, shots[first:], progress)) as stream,
    ):
        for number, spectra in enumerate(stream, first):
            stacker, due = stack.adder(spectra), done == number
            list(pool.map(stacker.add, _batches(due, work.budget.batch)))
            if due.all() and not stacker.has_data:
                stack.tally.empty_sources.add(spectra.shot.source)
            del stacker
            after_each(stack)


def _batches(due: HostArray, most: int) -> list[slice]:
    """Cut each run of frequencies into batches of one size, for which cuFFT needs one plan."""
    batches = []
    for low, high in np.flatnonzero(np.diff(due, prepend=False, append=False)).reshape(-1, 2):
        size = math.ceil((high - low) / math.ceil((high - low) / most))
        batches += [slice(i, min(i + size, int(high))) for i in range(low, high, size)]
    return batches
