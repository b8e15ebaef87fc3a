"""Stacking the cross-spectra of virtual sources against groups of stations."""

import dataclasses
import math
import operator
from collections.abc import Generator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray, loaded
from ifdg_gpu.execution.budget import COPIES_OF_A_BLOCK, Needs
from ifdg_gpu.execution.job import Adder, Outline, Resources, Sums
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.interferometry.decimation import WindowReader
from ifdg_gpu.interferometry.preprocessing import Preprocessor, WindowSpectra
from ifdg_gpu.interferometry.settings import Processing, Windowing
from ifdg_gpu.io.stores.lazy import read_directly

# A batch of windows stays in the cache. It exists in so many copies on its way to spectra.
BATCH_VALUES, _BYTES_A_SAMPLE = 400_000, 36
# A station this many times `burst` louder than the array has a burst that fills its window.
_LOUDER_THAN_ARRAY = 10
# The halves take turns, so that both see the same weather. Only where they meet do windows overlap.
_WINDOWS_A_TURN = 16


@dataclass(frozen=True)
class CorrelationStack:
    """The runner's job: a row is a group of stations, and a task is a block of windows."""

    amplitude: xr.Variable
    processing: Processing
    windowing: Windowing
    components: list[int]
    is_pressure: HostArray
    order: HostArray
    """The station numbers. Those that every group needs lead."""
    sources: HostArray
    references: HostArray
    """Places in `order`. With halves, the sources are listed twice. The references set the
    level that is common to the array."""
    block: int
    group_size: int
    leading_groups: int
    windows: range
    """Those to stack."""
    windows_before: int = 0
    """How many would fit between 1970 and the first, so that all runs share them out alike."""
    first_sample: int = 0
    merge = staticmethod(operator.iadd)

    @property
    def block_count(self) -> int:
        return math.ceil(len(self.windows) / self.block)

    @property
    def group_count(self) -> int:
        return math.ceil(len(self.order) / self.group_size)

    @property
    def outline(self) -> Outline:
        """Sums are complex, on (bin, source's channel, receiver's channel). Windows are counted."""
        channels = tuple(len(self.components) * n for n in (len(self.sources), self.group_size))
        counts = np.dtype([("tasks", np.float64), ("windows", np.float64, channels)])
        shape = self.windowing.bin_count, channels[0], 2 * channels[1]
        return Outline("correlations", self.group_count, self.block_count, shape, counts)

    @property
    def block_bytes(self) -> int:
        """The size of the records in a block, on average."""
        samples = (span := self.windowing.samples_of(self.windows)).stop - span.start
        return 4 * len(self.order) * len(self.components) * int(samples) // self.block_count

    def needs(self, backend: Backend) -> Needs:
        width, windowing = len(self.components), self.windowing
        row = 8 * windowing.bin_count * width
        group = row * len(self.sources) * width * self.group_size
        leaders = row * self.block * (self.leading_groups * self.group_size + 2 * len(self.sources))
        batch = _BYTES_A_SAMPLE * max(BATCH_VALUES, self.block * windowing.fft_size * width)
        thread = 3 * row * self.block * self.group_size + 2 * group
        advice = ", or take fewer sources or components, a shorter window or a lower fmax"
        # Decoding keeps all cores busy, whatever the device.
        chunk = batch // COPIES_OF_A_BLOCK
        return Needs(leaders, group, thread, chunk, threads=usable_cores(), advice=advice)

    def release(self) -> None:
        return

    def adders(
        self, resources: Resources, sums: Sums, tasks: range
    ) -> Generator[Adder, None, None]:
        backend, budget, progress = resources
        preprocess = Preprocessor(backend, self.processing, self.windowing)

        def add(block: _Block, rows: slice) -> None:
            progress(self.block_bytes // self.group_count)
            block.add(sums.rows.start + rows.start, sums.values[rows.start], sums.counts[rows])

        with thread_pool(budget.readers, backend) as readers:
            for number in tasks:
                block = _Block(self, backend, preprocess, readers, range(number, number + 1))
                block.lead_with(resources.map(block.transform, range(self.leading_groups)))
                yield partial(add, block)

    def places_of(self, group: int) -> slice:
        return slice(group * self.group_size, min((group + 1) * self.group_size, len(self.order)))

    @cached_property
    def _reader(self) -> WindowReader:
        return WindowReader(self.windowing)

    def windows_of(self, blocks: range) -> range:
        return self.windows[blocks.start * self.block : blocks.stop * self.block]

    def only(self, blocks: range) -> "CorrelationStack":
        """Return a job that holds just these blocks, to send away."""
        span = self._reader.span(self.windows_of(blocks))
        part = self.amplitude.isel(time=span)
        return dataclasses.replace(self, amplitude=part, first_sample=span.start)

    def read(self, station: int, blocks: range) -> HostArray:
        """Return (component, window, time)."""

        def samples(component: int, span: slice) -> HostArray:
            time = slice(span.start - self.first_sample, span.stop - self.first_sample)
            box: dict[str, int | slice] = {"station": station, "component": component, "time": time}
            if (values := read_directly(self.amplitude, box)) is not None:
                return values
            return np.asarray(loaded(self.amplitude.isel(box, missing_dims="ignore")).to_numpy())

        return self._reader([partial(samples, n) for n in self.components], self.windows_of(blocks))


class _Block:
    def __init__(
        self,
        job: CorrelationStack,
        backend: Backend,
        preprocess: Preprocessor,
        readers: Executor,
        blocks: range,
    ) -> None:
        self._job, self._backend, self._preprocess = job, backend, preprocess
        self._readers, self._blocks = readers, blocks

    def transform(self, group: int) -> WindowSpectra:
        job, windowing = self._job, self._job.windowing
        stations = job.order[job.places_of(group)].tolist()
        samples = job.block * windowing.fft_size * windowing.decimation * len(job.components)
        batch = max(1, BATCH_VALUES // samples)

        def transform(low: int) -> WindowSpectra:
            windows = [job.read(n, self._blocks) for n in stations[low : low + batch]]
            with self._backend.streamed(np.concatenate(windows)) as arrived:
                return self._preprocess(arrived)

        return self._joined(list(self._readers.map(transform, range(0, len(stations), batch))))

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
        if job.processing.halves:
            numbers = np.array(job.windows_of(self._blocks)) + job.windows_before
            halves = np.repeat([[0], [1]], len(self._source_kept) // 2, axis=0)
            self._source_kept *= (is_own := numbers // _WINDOWS_A_TURN % 2 == halves)
            spectra = spectra * self._backend.upload(np.ascontiguousarray(is_own.T, np.float32))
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

    def add(self, group: int, sums: Array, counts: HostArray) -> None:
        """The last group may be short of stations."""
        windows = self._leading[group] if group < len(self._leading) else self.transform(group)
        spectra, kept = self._weighted(windows)
        own = sums.view(np.complex64)[..., : len(kept)]
        self._backend.xp.add(own, self._sources @ spectra, out=own)
        counts["windows"][..., : len(kept)] += self._source_kept @ kept.T
        counts["tasks"] += 1


def _median(levels: HostArray) -> HostArray:
    """Return each window's median level over stations and components; NaN if all are."""
    known = np.sort(levels.reshape(-1, levels.shape[-1]), axis=0)  # NaN sorts last
    middle = np.maximum(np.isfinite(known).sum(axis=0) - 1, 0) // 2
    return np.asarray(known[middle, np.arange(known.shape[1])])
