"""Stacking the cross-spectra of virtual sources against groups of stations."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.interferometry.preprocessing import Preprocessor, WindowSpectra
from ifdg_gpu.interferometry.settings import Processing, Windowing

BATCH_VALUES = 400_000
# A station this many times `burst` louder than the array has a burst that fills its window.
_LOUDER_THAN_ARRAY = 10


@dataclass(frozen=True)
class Job:
    """The records, cut into blocks of windows and into groups of stations."""

    amplitude: xr.Variable
    processing: Processing
    windowing: Windowing
    components: list[int]
    is_pressure: HostArray
    order: HostArray
    """The station numbers. Those that every group needs lead."""
    sources: HostArray
    references: HostArray
    """Places in `order`. The references set the level that is common to the array."""
    block: int
    group_size: int
    leading_groups: int
    first_sample: int = 0

    @property
    def block_count(self) -> int:
        return math.ceil(self.windowing.count / self.block)

    @property
    def group_count(self) -> int:
        return math.ceil(len(self.order) / self.group_size)

    def places_of(self, group: int) -> slice:
        return slice(group * self.group_size, min((group + 1) * self.group_size, len(self.order)))

    def samples_of(self, blocks: range) -> slice:
        windows = range(self.windowing.count)[blocks.start * self.block : blocks.stop * self.block]
        span = self.windowing.samples_of(windows)
        return slice(span.start - self.first_sample, span.stop - self.first_sample)

    def only(self, blocks: range) -> "Job":
        """Return a job that holds just these blocks, to send away."""
        span = self.samples_of(blocks)
        part = self.amplitude.isel(time=span)
        return dataclasses.replace(self, amplitude=part, first_sample=span.start)

    def read(self, station: int, span: slice) -> Array:
        """Return (component, time)."""
        rows = []
        for component in self.components:
            box = {"station": station, "component": component, "time": span}
            part = self.amplitude.isel(box, missing_dims="ignore")
            rows.append(
                (part if part.chunks is None else part.compute(scheduler="synchronous")).to_numpy()
            )
        return np.array(rows, np.float32)


class CrossSpectra(NamedTuple):
    """Sums over windows for one group. Channels are by station, then by component."""

    sums: Array
    """On (bin, source's channel, receiver's channel)."""
    counts: HostArray

    @classmethod
    def zeros(cls, job: Job, group: int, backend: Backend) -> "CrossSpectra":
        stations = len(job.sources), len(job.order[job.places_of(group)])
        channels = tuple(len(job.components) * count for count in stations)
        sums = backend.xp.zeros((job.windowing.bin_count, *channels), np.complex64)
        return cls(sums, np.zeros(channels, np.int64))


def add_blocks(
    job: Job,
    backend: Backend,
    stacks: Mapping[int, CrossSpectra],
    blocks: range,
    after_each: Callable[[int], None] = lambda blocks_done: None,
) -> None:
    """Add blocks of windows to the stacks of some groups."""
    preprocess = Preprocessor(backend, job.processing, job.windowing)
    with thread_pool(usable_cores(), backend) as pool:
        for number in blocks:
            block = _Block(job, backend, preprocess, job.samples_of(range(number, number + 1)))
            block.lead_with(list(pool.map(block.transform, range(job.leading_groups))))
            list(pool.map(block.add, stacks.keys(), stacks.values()))
            del block
            after_each(number + 1)


class _Block:
    def __init__(self, job: Job, backend: Backend, preprocess: Preprocessor, span: slice) -> None:
        self._job, self._backend, self._preprocess, self._span = job, backend, preprocess, span

    def transform(self, group: int) -> WindowSpectra:
        job, parts = self._job, []
        stations = job.order[job.places_of(group)].tolist()
        batch = max(1, BATCH_VALUES // (job.block * job.windowing.fft_size * len(job.components)))
        for low in range(0, len(stations), batch):
            samples = np.concatenate([job.read(n, self._span) for n in stations[low : low + batch]])
            with self._backend.streamed(samples) as arrived:
                parts.append(self._preprocess(arrived))
        return self._joined(parts)

    def _joined(self, parts: list[WindowSpectra]) -> WindowSpectra:
        spectra, scales, levels = zip(*parts, strict=True)
        spectra = self._backend.xp.concatenate(spectra)
        return WindowSpectra(spectra, np.concatenate(scales), np.concatenate(levels))

    def lead_with(self, leading: list[WindowSpectra]) -> None:
        """Find the array's level in each window, and the sources' spectra."""
        job, width = self._job, len(self._job.components)
        self._leading = leading
        levels = np.concatenate([part.level for part in leading])
        levels = levels.reshape(-1, width, levels.shape[1])
        self._level = np.ones(levels.shape[1:])
        if job.processing.normalisation == "array":
            # One level for pressure, and one for all motion, which keeps its polarisation.
            for kind in filter(np.any, (job.is_pressure, ~job.is_pressure)):
                usual, spare = (
                    _median(levels[rows][:, kind]) for rows in (job.references, job.sources)
                )
                self._level[kind] = np.where(np.isnan(usual), spare, usual)
        picks = [divmod(place, job.group_size) for place in job.sources.tolist()]
        rows = [[a[n * width : (n + 1) * width] for a in leading[group]] for group, n in picks]
        spectra, self._source_kept = self._weighted(self._joined([WindowSpectra(*r) for r in rows]))
        self._sources = self._backend.xp.ascontiguousarray(spectra.conj().transpose(0, 2, 1))

    def _weighted(self, windows: WindowSpectra) -> tuple[Array, HostArray]:
        """Return normalised spectra on (bin, window, channel), and which of them count."""
        processing = self._job.processing
        level = np.tile(self._level, (len(windows.scale) // len(self._level), 1))
        weight = np.nan_to_num(windows.scale / level)
        if processing.normalisation == "array" and processing.burst is not None:
            weight[windows.level > _LOUDER_THAN_ARRAY * processing.burst * level] = 0
        spectra = windows.spectra * self._backend.upload(weight.astype(np.float32)[..., None])
        return self._backend.xp.ascontiguousarray(spectra.T), (weight > 0).astype(np.int64)

    def add(self, group: int, stack: CrossSpectra) -> None:
        windows = self._leading[group] if group < len(self._leading) else self.transform(group)
        spectra, kept = self._weighted(windows)
        self._backend.xp.add(stack.sums, self._sources @ spectra, out=stack.sums)
        stack.counts[:] += self._source_kept @ kept.T


def _median(levels: HostArray) -> HostArray:
    """Return each window's median level over stations and components; NaN if all are."""
    known = np.sort(levels.reshape(-1, levels.shape[-1]), axis=0)  # NaN sorts last
    middle = np.maximum(np.isfinite(known).sum(axis=0) - 1, 0) // 2
    return np.asarray(known[middle, np.arange(known.shape[1])])
