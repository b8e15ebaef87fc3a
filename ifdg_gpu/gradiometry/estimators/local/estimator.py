"""The local stack: the covariance of each node's neighbours, summed over shots."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.ndimage

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import Maps, NodeStatus
from ifdg_gpu.execution.budget import Budget, Needs
from ifdg_gpu.execution.job import Adder, Resources, Sums
from ifdg_gpu.gradiometry.estimators.base import Estimator
from ifdg_gpu.gradiometry.estimators.local.all_pairs import as_noise
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request
from ifdg_gpu.gradiometry.estimators.local.covariances import (
    FOLD,
    LocalField,
    add_samples,
    row_count,
)
from ifdg_gpu.gradiometry.estimators.local.method import (
    LocalMethod,
    bytes_per_frequency,
    member_count,
)
from ifdg_gpu.gradiometry.estimators.local.scan import ArrayWave, WavenumberScan
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import FIT_SIZE, Neighbourhoods
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.gathers import find_statics, for_each_frequency
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey

# The field of a point source is no sum of J_m until the source is well outside the members.
_SOURCE_CLEARANCE = 1.5
_COPIES_FOR_A_FIT = 4
# As shares of the power: the noise if none was measured; the error of a filled trace that is too
# small to matter, and that at which it tells nothing.
_UNKNOWN_NOISE, _SMALL_ERROR, _LARGEST_ERROR = 0.01, 1e-3, 0.2
# In apertures, and as a share of the wave's power.
_LONGEST_WAVE, _MOST_NOISE = 1.4, 1.0


class Bessel(Estimator):
    name, suits_a_gpu = "bessel", False

    @staticmethod
    def shape(
        survey: Survey, settings: Settings, tuning: HostArray | None = None
    ) -> tuple[int, ...]:
        nodes = survey.mapped.node_count
        return row_count(member_count(nodes, settings.stencil_choices)), nodes

    @staticmethod
    def needs(survey: Survey, settings: Settings, backend: Backend) -> Needs:
        sums = 4 * math.prod(Bessel.shape(survey, settings))
        members = bytes_per_frequency(survey.mapped.node_count, settings.stencil_choices, parts=0)
        return Needs(0, members, _COPIES_FOR_A_FIT * sums, 0, sums, threads=usable_cores())

    @staticmethod
    def tune(look: FirstLook, statics: Statics) -> HostArray:
        scan = WavenumberScan(look.survey.geometry.nodes, statics.usable)

        def find(samples: HostArray) -> ArrayWave:
            samples = np.repeat(samples, look.survey.samples_a_shot, axis=0)
            return scan(samples, np.isfinite(samples))

        waves = for_each_frequency(look, statics, find)
        if (expected := look.survey.expected) is not None and len(statics.usable) > FIT_SIZE:
            # The scan needs whole patches of traces, which gathers with many gaps do not have.
            lost = np.isnan(waves[:, 0]) & np.isfinite(expected)
            waves[lost, 0], waves[lost, 1] = expected[lost], _UNKNOWN_NOISE
        return waves

    @cached_property
    def _method(self) -> LocalMethod:
        choices = self.settings.stencil_choices, self.settings.fixed_radius
        return LocalMethod(self.survey.geometry.nodes, self.statics.usable, *choices)

    @cached_property
    def _bands(self) -> list[tuple[ArrayWave, Neighbourhoods | None, Array]]:
        """For each frequency: the wave, the neighbourhoods, and their members on the device."""
        waves = [ArrayWave(*row) for row in self.tuning.tolist()]
        found = [self._method.neighbourhoods(wave) for wave in waves]
        distinct = {id(each): each for each in found if each is not None}
        members = {key: self.backend.upload(each.members) for key, each in distinct.items()}
        return [(w, each, members.get(id(each))) for w, each in zip(waves, found, strict=True)]

    def adder(self, spectra: ShotSpectra, present: HostArray, sums: Sums) -> Adder:
        backend, survey, bands = self.backend, self.survey, self._bands
        weight = survey.weights(spectra.shot, True).ravel()
        due = (weight > 0) & self.statics.usable
        offsets = survey.geometry.offsets(spectra.shot.source)
        if offsets is not None:
            at_source = (offsets := offsets.ravel()) == 0
            due &= not (self.statics.status[at_source] == NodeStatus.NOISY).any()
            # A whole correlation is smooth at its source. A small array has no stations to spare.
            if survey.takes_both_sides or (survey.bins is not None and len(due) <= 2 * FIT_SIZE):
                due, offsets = due | (at_source & self.statics.usable), None
        made: dict[tuple[int, bytes], Array] = {}

        def node_weights(around: Neighbourhoods, errors: HostArray) -> Array:
            """Return the shot's weight at each node. It falls with the members' fill errors."""
            if (key := (id(around), errors.tobytes())) not in made:
                members, (east, north, counts) = around.members, around.places
                mean = (weight[members] * counts).sum(axis=0) / np.maximum(around.counts, 1)
                mean *= (errors == 0) / (1 + errors[members].mean(axis=0)) ** 2
                if offsets is not None:
                    mean *= offsets > _SOURCE_CLEARANCE * np.hypot(east, north).max(axis=0)
                made[key] = backend.upload(mean[None].astype(np.float32))
            return made[key]

        def add(batch: slice) -> None:
            for index, values in enumerate(backend.download(spectra.spectra[batch]), batch.start):
                wave, around, members = bands[index]
                if (
                    known := np.isfinite(values) & (values != 0) & due
                ).any() and around is not None:
                    # Correlations in SI units can be 1e-25, whose square float32 cannot hold.
                    values = np.where(known, values, 0).astype(complex)
                    values /= np.sqrt(np.mean((np.abs(values) ** 2 * weight)[known])) or 1
                    samples = values[None].astype(np.complex64)
                    errors = self._method.fill(samples, known, due & ~known, wave, _LARGEST_ERROR)
                    weights = node_weights(around, errors / (wave.noise + _SMALL_ERROR))
                    own = sums.values[index]
                    add_samples(backend, own, backend.upload(samples), members, weights)
                sums.counts["silent" if around is None else "stacked"][index] += known.any()
                sums.counts["tasks"][index] += 1

        return add

    def maps(self, rows: slice, sums: Array, counts: HostArray) -> list[tuple[Maps, float]]:
        (wave, around, _), sums = self._bands[rows.start], self.backend.download(sums[0])
        assert around is not None
        frequency = float(self.survey.frequencies[rows.start])
        request = Request(frequency, wave, self.settings.anisotropy, self.statics.scatter)
        field = LocalField.of_sums(around, sums)
        field = replace(field, samples=field.samples * self.survey.samples_a_shot)
        return [self._method.maps(self.backend, field, sums[FOLD], request)]


class Taylor(Bessel):
    """The same sums, which the paper preset's settings solve by Taylor stencils."""

    name = "taylor"


def resolved_band(survey: Survey) -> tuple[float, float] | None:
    """Return the band (Hz) in which the whole correlations of a small array show a wave."""
    nodes, time, frequencies = survey.geometry.nodes, survey.geometry.time, survey.frequencies
    if time is None or not (time.is_two_sided or time.starts_at_zero):
        return None
    survey, backend = as_noise(replace(survey, is_folded=time.starts_at_zero)), CpuBackend()
    budget = Budget(2, 8_000_000, backend.threads, 1, len(frequencies), 0)
    look = FirstLook(survey, Resources(backend, budget, lambda size: None))
    wavenumbers, noises = Bessel.tune(look, find_statics(look, repair=False)).T
    # What leaks from other frequencies keeps their wavenumber.
    is_seen = (wavenumbers > 2 * np.pi / _LONGEST_WAVE / nodes.aperture) & (noises < _MOST_NOISE)
    # At the ends of the band, only one neighbour has a wavenumber to compare with.
    excess = np.pad(np.nan_to_num(np.diff(np.log(wavenumbers) - 0.3 * np.log(frequencies))), 1)
    is_seen &= excess[:-1] + excess[1:] > 0
    runs = scipy.ndimage.label(is_seen | (np.roll(is_seen, 1) & np.roll(is_seen, -1)))[0]
    band = frequencies[is_seen & (runs == np.bincount(runs, is_seen).argmax())]
    return (float(f"{band[0]:.3g}"), float(f"{band[-1]:.3g}")) if band.size > 1 else None
