"""Seismic interferometry: correlating noise into virtual shot gathers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.records import between
from ifdg_gpu.execution.budget import Budget
from ifdg_gpu.execution.job import Resources, Sums
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.interferometry.plan import CorrelationPlan, SourceChoice, plan_correlation
from ifdg_gpu.interferometry.results import (
    check_counts,
    gather_dims,
    lag_traces,
    make_gathers,
    places_in_order,
)
from ifdg_gpu.interferometry.settings import Processing
from ifdg_gpu.io.formats.traces import TraceArray
from ifdg_gpu.io.records.opening import RecordsLike, as_records

Keep = Callable[[slice, HostArray, HostArray], None]
"""Takes places in the job's order, their traces and their window counts; from any thread."""


def correlate(
    records: RecordsLike,
    *,
    max_lag: float,
    window: float,
    sources: SourceChoice = None,
    overlap: float = 0.5,
    fmin: float | None = None,
    fmax: float | None = None,
    normalisation: str = "array",
    burst: float | None = 10.0,
    components: Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    halves: bool = False,
    memory: float | str | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Correlate virtual sources against all stations.

    Each window is detrended and tapered, and the result is the mean over windows of

        C(lag) = sum over t of source(t) receiver(t + lag) / samples in a window,

    so a wave that travels from the source to the receiver shows at positive lags.

    Parameters
    ----------
    records
        A dataset of continuous records, or paths that `open_records` opens.
    max_lag, window
        The longest lag, and the length of each window (s).
    sources
        Station names, station numbers, or rows of (x, y) in m that pick the nearest stations.
        By default every station.
    overlap
        The share of a window that the next one repeats.
    fmin, fmax
        The flat part of a zero-phase band-pass (Hz), which reaches zero at fmin / 2 and 1.5 fmax.
        With `fmax` the lags are decimated, to four or more samples a period.
    normalisation
        "array" divides all stations by one level in each window, which keeps the relative
        amplitudes that gradiometry needs. "none" keeps the records' units. "one-bit" and "whiten"
        act on each station alone.
    burst
        A station's window is rejected if its loudest sixteenth is this many times louder than
        its quiet ones. None keeps all windows that have no gap.
    components
        Pairs such as "ZZ" or "ZR", the source's first. By default all pairs of R, T and Z, and PP,
        as far as the records have them.
    start, end
        Use only the records from one date or time up to another, as in "2026-03-01", in UTC.
    halves
        Whether to keep two independent stacks too, `first_half` and `second_half`, which take
        turns through the records. Their difference is the noise that the stack still holds.
    memory
        A bound on the arrays that the run holds, the result included: bytes, or text such as "4GB".
    backend
        "auto", "cpu" or "cuda".
    client
        A `distributed.Client` whose workers stack stretches of time.

    Returns
    -------
    Gathers, on a grid if the stations form one, with `window_count` for each trace.
    """
    choices = max_lag, window, overlap, fmin, fmax, normalisation, burst, components, bool(halves)
    plan = plan_correlation(between(as_records(records), start, end), Processing(*choices), sources)
    receivers, lags = plan.layout.receivers, 2 * plan.job.windowing.lags + 1
    shape = len(plan.sources), len(plan.pairs)
    with Runner.of(backend, memory, client) as runner:
        budget = budget_of(plan, runner, plan.result_bytes)
        amplitude = np.full((*shape, receivers.size, lags), np.nan, np.float32)
        counts = np.zeros((*shape, len(plan.names)), np.int32)
        node_of = np.argsort(receivers.ravel())[-len(plan.names) :]

        def keep(places: slice, traces: HostArray, used: HostArray) -> None:
            amplitude[:, :, node_of[plan.job.order[places]]], counts[..., places] = traces, used

        _stack(plan, budget, runner, keep)
    variable = xr.Variable(gather_dims(plan), amplitude.reshape(*shape, *receivers.shape, lags))
    check_counts(plan, gathers := make_gathers(plan, variable, counts, runner.backends))
    return gathers.load()


def budget_of(plan: CorrelationPlan, runner: Runner, held: int = 0) -> Budget:
    needs = replace(plan.job.needs(runner.backend), on_host=held)
    return runner.budget(needs, plan.job.group_count)


def correlate_lazily(plan: CorrelationPlan, budget: Budget, runner: Runner) -> xr.Dataset:
    """Return gathers of any size. Groups finish one after another, so their traces wait on disk."""
    shape = len(plan.sources), len(plan.pairs), len(plan.names)
    group, lags = (*shape[:2], plan.job.group_size), 2 * plan.job.windowing.lags + 1
    traces = runner.array("traces", (*shape, lags), "f4", (1, 1, group[2], lags), (*group, lags))
    counts = runner.array("counts", shape, "f4", group)

    def keep(places: slice, own: HostArray, used: HostArray) -> None:
        traces[:, :, places], counts[:, :, places] = own, used.astype(np.float32)

    _stack(plan, budget, runner, keep)
    places = places_in_order(plan)
    rows = np.arange(shape[0] * shape[1]).reshape(*shape[:2], *[1] * places.ndim)
    numbers = np.where(places < 0, -1, rows * shape[2] + places)
    amplitude = TraceArray(numbers, lags, partial(_read_traces, traces)).as_variable(
        gather_dims(plan), {}
    )
    return make_gathers(plan, amplitude, counts[:, :, :].astype(np.int32), runner.backends)


def _stack(plan: CorrelationPlan, budget: Budget, runner: Runner, keep: Keep) -> None:
    job = plan.job

    def finish(sums: Sums, resources: Resources) -> None:
        def finish_group(index: int) -> None:
            group, own = (
                sums.rows.start + index,
                (sums.values[index], sums.counts["windows"][index]),
            )
            keep(job.places_of(group), *lag_traces(resources.backend, plan, group, *own))

        resources.map(finish_group, range(len(sums.counts)))

    runner.expect(job.outline.work(np.full(job.block_count, job.block_bytes), budget.rows_per_pass))
    runner.reduce(job, budget, finish, once=True)


def _read_traces(traces: Array, numbers: HostArray, samples: slice) -> HostArray:
    parts, places = [], traces.shape[2]
    breaks = np.flatnonzero((np.diff(numbers) != 1) | (numbers[1:] % places == 0)) + 1
    for run in np.split(numbers, breaks):
        source, pair, place = map(int, np.unravel_index(run[0], traces.shape[:3]))
        parts.append(
            traces[source : source + 1, pair : pair + 1, place : place + len(run), samples]
        )
    return np.asarray(np.concatenate(parts, axis=2)[0, 0])
