"""A correlation from files to a store, which can be stopped at any moment and carried on."""

import math
from functools import partial
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.interferometry.checkpoint import Checkpoint
from ifdg_gpu.interferometry.pipeline import Correlator
from ifdg_gpu.interferometry.plan import CorrelationPlan
from ifdg_gpu.interferometry.results import gather_dims, make_gathers, places_in_order
from ifdg_gpu.io.files.staging import check_room, explaining_write_errors
from ifdg_gpu.io.formats.traces import TraceArray
from ifdg_gpu.io.gathers.streaming_layout import GatherWriter
from ifdg_gpu.io.stores.zarr_array import LazyZarrArray
from ifdg_gpu.io.stores.zarr_writer import create_array


class BatchCorrelation:
    """Groups of stations finish one after another, so their traces wait in a scratch array."""

    def __init__(
        self,
        plan: CorrelationPlan,
        destination: Destination,
        interval: float | None,
        on_cluster: bool,
    ) -> None:
        self._plan, self._destination = plan, destination
        self.correlator = Correlator(plan, on_cluster)
        self.passes = math.ceil(plan.job.group_count / self.correlator.per_pass)
        self._checkpoint = Checkpoint(destination.snapshots, interval)
        check_room(destination.output, round((2 - self.share_done) * plan.result_bytes))

    @property
    def share_done(self) -> float:
        job, checkpoint = self._plan.job, self._checkpoint
        started = sum(checkpoint.blocks.values()) / job.block_count
        return (checkpoint.finished + started) / job.group_count

    @property
    def work_left(self) -> int:
        return round((1 - self.share_done) * self._plan.sample_bytes)

    def run(self, progress: Progress, client: Any = None) -> None:
        plan, destination, job = self._plan, self._destination, self._plan.job
        sizes = {"source": len(plan.sources), "pair": len(plan.pairs), "place": len(plan.names)}
        lags, scratch = 2 * job.windowing.lags + 1, destination.scratch
        group = (sizes["source"], sizes["pair"], job.group_size)
        with explaining_write_errors(destination.output):
            layout = {"chunks": (1, 1, job.group_size, lags), "shards": (*group, lags)}
            write_traces = create_array(
                scratch / "traces", sizes | {"lag": lags}, "f4", {}, **layout
            )
            write_counts = create_array(scratch / "counts", sizes, "i4", {}, chunks=group)

            def deliver(places: slice, traces: HostArray, counts: HostArray) -> None:
                write_traces((slice(None), slice(None), places), traces)
                write_counts((slice(None), slice(None), places), counts)

            backends = self.correlator.run(deliver, progress, self._checkpoint, client)

        counts = LazyZarrArray(scratch / "counts").read_box(
            tuple(map(slice, (0, 0, 0), sizes.values()))
        )
        places = places_in_order(plan)
        rows = np.arange(sizes["source"] * sizes["pair"]).reshape(*group[:2], *[1] * places.ndim)
        numbers = np.where(places < 0, -1, rows * sizes["place"] + places)
        traces = TraceArray(numbers, lags, partial(_read_traces, LazyZarrArray(scratch / "traces")))
        amplitude = traces.as_variable(gather_dims(plan), {})
        gathers = make_gathers(plan, amplitude, counts.astype(np.int32), backends)
        with destination.writing() as store:
            GatherWriter(gathers, None).write(store, gathers.attrs, lambda size: progress(0))


def _read_traces(scratch: LazyZarrArray, numbers: HostArray, samples: slice) -> HostArray:
    parts, places = [], scratch.shape[2]
    breaks = np.flatnonzero((np.diff(numbers) != 1) | (numbers[1:] % places == 0)) + 1
    for run in np.split(numbers, breaks):
        source, pair, place = map(int, np.unravel_index(run[0], scratch.shape[:3]))
        box = slice(source, source + 1), slice(pair, pair + 1), slice(place, place + len(run))
        parts.append(scratch.read_box((*box, samples))[0, 0])
    return np.concatenate(parts)
