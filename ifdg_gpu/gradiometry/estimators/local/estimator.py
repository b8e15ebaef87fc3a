"""The stack at stations: the covariance of each station's neighbours, summed over shots."""

import threading

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request
from ifdg_gpu.gradiometry.estimators.local.covariances import FOLD, LocalField, add_samples
from ifdg_gpu.gradiometry.estimators.local.method import LocalMethod
from ifdg_gpu.gradiometry.estimators.local.scan import ArrayWave
from ifdg_gpu.gradiometry.maps.ellipse import turned
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import FIT_SIZE, Neighbourhoods
from ifdg_gpu.gradiometry.stack import ShotAdder, Stack
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.work import Work

# The field of a point source is no sum of J_m until the source is well outside the members.
_SOURCE_CLEARANCE = 1.5


class StationStack(Stack):
    def __init__(self, work: Work, band: slice, tally: Tally) -> None:
        super().__init__(work, band, tally)
        survey = work.survey.at(band)
        assert survey.tuning is not None
        self.method = LocalMethod(
            survey.geometry.nodes,
            survey.usable,
            work.settings.stencil_choices,
            work.settings.fixed_radius,
        )
        self.waves = [ArrayWave(*row) for row in survey.tuning.tolist()]
        self.neighbourhoods = [self.method.neighbourhoods(wave) for wave in self.waves]
        self.corrections = [
            np.nan_to_num(1 / survey.gains(index)) for index in range(len(self.waves))
        ]
        distinct = {id(each): each for each in self.neighbourhoods if each is not None}
        self.members = {key: work.backend.upload(each.members) for key, each in distinct.items()}

    def adder(self, spectra: ShotSpectra) -> ShotAdder:
        return _ShotAdder(self, spectra)

    def maps(self, index: int) -> Maps:
        work, neighbourhoods = self.work, self.neighbourhoods[index]
        assert neighbourhoods is not None
        sums, screening = work.backend.download(self.sums[index]), work.survey.screening
        scatter = 0.0 if screening is None else screening.scatter
        request = Request(
            float(self.frequencies[index]), self.waves[index], work.settings.anisotropy, scatter
        )
        field = LocalField.of_sums(neighbourhoods, sums)
        maps, smoothing = self.method.maps(work.backend, field, sums[FOLD], request)
        if work.settings.anisotropy:
            maps["fast_azimuth"] = turned(maps["fast_azimuth"], work.survey.rotation)
        # The tally holds the sum over shots of the width, in spacings, as it does on a grid.
        counts = self.counts[index]
        counts["sigma"] = counts["stacked"] * smoothing / work.survey.mapped.spacing
        return maps

    @staticmethod
    def merge_sums(sums: HostArray, added: HostArray) -> None:
        sums += added


class _ShotAdder:
    def __init__(self, stack: StationStack, spectra: ShotSpectra) -> None:
        self._stack, self._spectra, survey = stack, spectra, stack.work.survey
        self._weight = survey.weights(spectra.shot, True, spectra.offsets).ravel()
        self._due, self._offsets = self._weight > 0, survey.geometry.offsets(spectra.shot.source)
        # A whole correlation is smooth at its source. A small array has no stations to spare.
        is_small = survey.bins is not None and len(self._weight) <= 2 * FIT_SIZE
        if self._offsets is not None and (survey.takes_both_sides or is_small):
            self._due, self._offsets = self._due | (self._offsets.ravel() == 0), None
        self._due &= survey.usable
        self._lock, self._node_weights = threading.Lock(), dict[tuple[int, bytes], Array]()
        self.has_data = not self._due.any()

    def add(self, batch: slice) -> None:
        stack, backend = self._stack, self._stack.work.backend
        for index, values in enumerate(backend.download(self._spectra.spectra[batch]), batch.start):
            present = np.isfinite(values) & (values != 0)
            known, neighbourhoods = present & self._due, stack.neighbourhoods[index]
            if known.any():
                self.has_data = True
                expected = self._spectra.recorded.ravel() & (self._weight > 0)
                if missing := int(np.count_nonzero(expected & ~present)):
                    with self._lock:
                        stack.tally.note_missing(self._spectra.shot.source, missing)
            if known.any() and neighbourhoods is not None:
                # Correlations in SI units can be 1e-25, whose square float32 cannot hold.
                values = np.where(known, values, 0).astype(complex) * stack.corrections[index]
                values /= np.sqrt(np.mean((np.abs(values) ** 2 * self._weight)[known])) or 1
                samples = values[None].astype(np.complex64)
                filled = stack.method.fill(samples, known, self._due & ~known, stack.waves[index])
                members = stack.members[id(neighbourhoods)]
                weights = self._weights(neighbourhoods, known, filled)
                add_samples(backend, stack.sums[index], backend.upload(samples), members, weights)
            stack.counts["silent" if neighbourhoods is None else "stacked"][index] += known.any()
            stack.counts["shots"][index] += 1

    def _weights(
        self, neighbourhoods: Neighbourhoods, known: HostArray, filled: HostArray
    ) -> Array:
        """Return the shot's weight at each node, which is 0 unless its members have values."""
        key = id(neighbourhoods), np.packbits([known, filled]).tobytes()
        if key not in self._node_weights:
            members, (east, north, counts) = neighbourhoods.members, neighbourhoods.places
            weight = (self._weight[members] * counts).sum(axis=0)
            weight /= np.maximum(neighbourhoods.counts, 1)
            weight *= known & (known | filled)[members].all(axis=0)
            if self._offsets is not None:
                reach = np.sqrt((east * east + north * north).max(axis=0))
                weight *= self._offsets.ravel() > _SOURCE_CLEARANCE * reach
            self._node_weights[key] = self._stack.work.backend.upload(
                weight[None].astype(np.float32)
            )
        return self._node_weights[key]
