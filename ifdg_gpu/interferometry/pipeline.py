"""Seismic interferometry: correlating noise into virtual shot gathers."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.backend import select_backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.interferometry.checkpoint import Checkpoint
from ifdg_gpu.interferometry.cluster_stacking import add_blocks_on_cluster
from ifdg_gpu.interferometry.plan import CorrelationPlan, SourceChoice, plan_correlation
from ifdg_gpu.interferometry.results import gather_dims, lag_traces, make_gathers
from ifdg_gpu.interferometry.settings import Processing
from ifdg_gpu.interferometry.stacking import CrossSpectra, add_blocks
from ifdg_gpu.io.records.opening import RecordsLike, as_records

Deliver = Callable[[slice, HostArray, HostArray], None]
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
    processing = Processing(
        max_lag, window, overlap, fmin, fmax, normalisation, burst, components, memory, backend
    )
    plan = plan_correlation(as_records(records), processing, sources)
    correlator = Correlator(plan, client is not None, reserved=plan.result_bytes)
    receivers, lags = plan.layout.receivers, 2 * plan.job.windowing.lags + 1
    shape = len(plan.sources), len(plan.pairs)
    amplitude = np.full((*shape, receivers.size, lags), np.nan, np.float32)
    counts = np.zeros((*shape, len(plan.names)), np.int32)
    node_of = np.argsort(receivers.ravel())[-len(plan.names) :]

    def keep(places: slice, traces: HostArray, used: HostArray) -> None:
        amplitude[:, :, node_of[plan.job.order[places]]], counts[..., places] = traces, used

    backends = correlator.run(keep, client=client)
    variable = xr.Variable(gather_dims(plan), amplitude.reshape(*shape, *receivers.shape, lags))
    return make_gathers(plan, variable, counts, backends)


class Correlator:
    """Takes as many groups of stations through the records at once as fit in memory."""

    def __init__(self, plan: CorrelationPlan, on_cluster: bool, reserved: int = 0) -> None:
        self._plan = plan
        self.backend = select_backend("cpu" if on_cluster else plan.job.processing.backend)
        # On a cluster, a round's stacks arrive beside those that they are added to.
        self.per_pass = max(1, plan.groups_per_pass(self.backend, reserved) // (1 + on_cluster))

    def run(
        self,
        deliver: Deliver,
        progress: Progress = lambda size: None,
        checkpoint: Checkpoint | None = None,
        client: Any = None,
    ) -> set[str]:
        """Return the names of the backends that did the work."""
        job, backends = self._plan.job, set[str]()
        groups = range(0 if checkpoint is None else checkpoint.finished, job.group_count)
        with self.backend.session():
            while groups:
                own = groups[: self.per_pass]
                stacks = {n: CrossSpectra.zeros(job, n, self.backend) for n in own}
                first = 0 if checkpoint is None else checkpoint.restore(stacks, self.backend)
                backends |= self._fill(stacks, first, progress, checkpoint, client)
                self._finish(stacks, deliver)
                groups = groups[len(stacks) :]
                if checkpoint is not None:
                    checkpoint.finish(list(stacks))
                del stacks
        return backends or {self.backend.name}

    def _fill(
        self,
        stacks: dict[int, CrossSpectra],
        first: int,
        progress: Progress,
        checkpoint: Checkpoint | None,
        client: Any,
    ) -> set[str]:
        job, done = self._plan.job, first
        block_bytes = self._plan.sample_bytes * len(stacks) // (job.group_count * job.block_count)
        guard = (
            checkpoint.guard(stacks, self.backend) if checkpoint else nullcontext(lambda _: None)
        )
        with guard as note:

            def after_each(blocks: int) -> None:
                nonlocal done
                note(blocks)
                added, done = blocks - done, blocks
                progress(added * block_bytes)

            if client is None:
                add_blocks(job, self.backend, stacks, range(first, job.block_count), after_each)
                return set()
            return add_blocks_on_cluster(
                client, job, stacks, first, after_each, lambda: progress(0)
            )

    def _finish(self, stacks: dict[int, CrossSpectra], deliver: Deliver) -> None:
        def finish(group: int, stack: CrossSpectra) -> None:
            fetched = stack._replace(sums=self.backend.download(stack.sums))
            deliver(self._plan.job.places_of(group), *lag_traces(self._plan, group, fetched))

        with thread_pool(self.backend.threads, self.backend) as pool:
            list(pool.map(finish, stacks.keys(), stacks.values()))
