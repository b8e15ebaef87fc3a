"""The stack of raw noise over blocks of windows, as a job for the runner."""

import dataclasses
import operator
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.datasets.cube import Maps, empty_maps
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import TASKS_ONLY, Adder, Outline, Resources, Sums
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request
from ifdg_gpu.gradiometry.estimators.local.method import (
    LocalMethod,
    bytes_per_frequency,
    member_count,
)
from ifdg_gpu.gradiometry.estimators.local.scan import ArrayWave
from ifdg_gpu.gradiometry.noise.band_stack import PARTS, BandStack, plane_count, weighted_samples
from ifdg_gpu.gradiometry.noise.first_look import SAMPLED_BLOCKS, Sample, first_look
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.interferometry.narrow_bands import BandSpectra, NarrowBands

# A block's spectra exist as read, in double precision while they are levelled, and weighted.
_COPIES_OF_A_BLOCK = 5
# The fit downloads the sums, and recombines them.
_COPIES_FOR_A_FIT = 2
# Of the power. There are windows enough to do without those whose gaps are filled badly.
_MOST_FILL_ERROR = 3e-3


@dataclass(frozen=True)
class NoiseStack:
    """A row is a band, and a task is a block of windows."""

    bands: NarrowBands
    stations: Stations
    settings: Settings
    in_time: bool
    statics: Statics
    waves: list[ArrayWave] = field(default_factory=list)
    _held: Sample = field(default_factory=dict, init=False)
    merge = staticmethod(operator.iadd)

    @property
    def outline(self) -> Outline:
        members = member_count(nodes := self.stations.node_count, self.settings.stencil_choices)
        shape = plane_count(members), nodes
        return Outline("noise", len(self.bands.bins), len(self.bands.blocks), shape, TASKS_ONLY)

    def needs(self, backend: Backend) -> Needs:
        sums = bytes_per_frequency(self.stations.node_count, self.settings.stencil_choices, PARTS)
        block = self.bands.block_bytes(len(self.bands.bins) - 1)
        return Needs(
            per_row=sums + (SAMPLED_BLOCKS + 2) * block,
            per_item=_COPIES_FOR_A_FIT * sums + _COPIES_OF_A_BLOCK * block,
            threads=usable_cores(),
            advice=", or take fewer stations or a narrower band",
        )

    def tuned(self, resources: Resources) -> "NoiseStack":
        """Return the stack after a first look at the records, for statics and for the waves."""
        statics, waves, held = first_look(
            self.bands, self.stations, self.settings.repairs, resources
        )
        tuned = dataclasses.replace(self, statics=statics, waves=waves)
        tuned._held.update(held)
        return tuned

    def only(self, tasks: range) -> "NoiseStack":
        return dataclasses.replace(self, bands=self.bands.only(tasks))

    def release(self) -> None:
        self._held.clear()

    def _method(self) -> LocalMethod:
        choices = self.settings.stencil_choices, self.settings.fixed_radius
        return LocalMethod(self.stations, self.statics.usable, *choices)

    def _stacks(self, method: LocalMethod, backend: Backend, sums: Sums) -> dict[int, BandStack]:
        """Return those of the bands that hold a wave, by their place in the sums."""
        return {
            index: BandStack(backend, around, self.bands.ratios(band), sums.values[index])
            for index, band in enumerate(range(sums.rows.start, sums.rows.stop))
            if (around := method.neighbourhoods(self.waves[band])) is not None
        }

    def adders(
        self, resources: Resources, sums: Sums, tasks: range
    ) -> Generator[Adder, None, None]:
        method, usable = self._method(), self.statics.usable
        stacks = self._stacks(method, resources.backend, sums)
        bands = range(self.outline.rows)[sums.rows]

        def add(spectra: list[BandSpectra], rows: slice) -> None:
            band, index = bands[rows.start], rows.start
            if index in stacks and spectra and (own := spectra[index]).known.any():
                samples = weighted_samples(own, self.bands.ratios(band), self.in_time)
                samples *= np.nan_to_num(1 / self.statics.gains(self.bands.frequencies[band]))
                known = own.known & usable
                fill = partial(method.fill, wave=self.waves[band], most=_MOST_FILL_ERROR)
                windows = zip(samples, known, strict=True)
                errors = [fill(window, had, usable & ~had) for window, had in windows]
                stacks[index].add(samples, known, np.isfinite(errors))
            sums.counts["tasks"][index] += 1

        if len(bands) < self.outline.rows:
            self.release()
        for block in self.bands.blocks[tasks.start : tasks.stop]:
            if (spectra := self._held.pop(block, None)) is None and stacks:
                spectra = self.bands.read(resources.backend, block, bands, resources.progress)
            yield partial(add, spectra or [])

    def finish(
        self, use: Callable[[slice, Maps, HostArray], None], sums: Sums, resources: Resources
    ) -> None:
        """Hand on the maps of a pass over the records, and the widths (m) that they average."""
        backend, method, count = resources.backend, self._method(), len(sums.counts)
        maps = empty_maps((count, self.stations.node_count), self.settings.map_names)
        stacks, widths = self._stacks(method, backend, sums), np.zeros(count)

        def finish(index: int) -> None:
            band, found = sums.rows.start + index, Maps()
            frequency = float(self.bands.frequencies[band])
            if (stack := stacks.get(index)) is not None:
                choices = self.settings.anisotropy, self.statics.scatter, self.in_time
                request = Request(frequency, self.waves[band], *choices)
                found, widths[index] = method.maps(backend, *stack.field_and_fold(), request)
            found["node_gain"] = self.statics.gains(frequency) * found.get("node_gain", 1)
            for name in maps.keys() & found.keys():
                maps[name][index] = found[name]

        resources.map(finish, range(count))
        use(sums.rows, maps, widths)
