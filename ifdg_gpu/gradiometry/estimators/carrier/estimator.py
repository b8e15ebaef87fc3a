"""The stack about a carrier: means of the Laplacian ratio, weighted by how well each shot fits."""

import itertools
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.median import nan_median
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Adder, Sums
from ifdg_gpu.gradiometry.estimators.base import Estimator
from ifdg_gpu.gradiometry.estimators.carrier.envelopes import (
    Operators,
    ShotEnvelopes,
    separation_levels,
)
from ifdg_gpu.gradiometry.estimators.carrier.levels import Levels
from ifdg_gpu.gradiometry.estimators.carrier.tuning import tune_carrier
from ifdg_gpu.gradiometry.estimators.carrier.velocity import FOLD, PLANES, carrier_maps
from ifdg_gpu.gradiometry.maps.ellipse import ANISOTROPY_PLANES
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey

_COPIES_OF_A_MAP, _COPIES_FOR_A_MODE = 10, 4
# A ratio that is further off than this comes from a null of the field.
_LARGEST_EXCESS = 3


class Carrier(Estimator):
    name = "carrier"

    @staticmethod
    def shape(survey: Survey, settings: Settings) -> tuple[int, ...]:
        """A level's sites take the first places of each plane."""
        return len(PLANES) + ANISOTROPY_PLANES * settings.anisotropy, survey.mapped.node_count

    @staticmethod
    def needs(survey: Survey, settings: Settings, backend: Backend) -> Needs:
        nodes = survey.mapped.node_count
        modes = 1 if survey.wavenumbers is None else survey.wavenumbers.shape[1]
        copies = _COPIES_OF_A_MAP * (1 + settings.anisotropy) + _COPIES_FOR_A_MODE * (modes - 1)
        # The matrices take the place of the screening for statics, which is not counted either.
        return Needs(0, 0, copies * 8 * nodes, 0, 16 * nodes)

    @staticmethod
    def tune(look: FirstLook, statics: Statics) -> HostArray:
        survey, corrected = look.survey, statics.applied(look())
        shots = len(survey.shots) - len(look.empty) * len(survey.signs)
        return tune_carrier(corrected, statics, survey.frequencies, shots)

    @cached_property
    def _operators(self) -> Operators:
        nodes = self.survey.geometry.nodes
        return Operators(self.backend, Levels(nodes.positions, self.statics.usable, nodes))

    def adder(self, spectra: ShotSpectra, sums: Sums) -> Adder:
        backend, survey, envelopes = self.backend, self.survey, list[ShotEnvelopes | None]()
        assert survey.wavenumbers is not None and survey.strengths is not None
        assert survey.geometry.sources is not None
        source, wavenumbers = survey.geometry.sources[spectra.shot.source], survey.wavenumbers
        for rows, _ in survey.gate_bands():
            # A trace fails at all frequencies alike, but stored spectra need not.
            maps = spectra.spectra[rows][: 1 if survey.bins is None else None]
            present = backend.download((backend.xp.isfinite(maps) & (maps != 0)).any(axis=0))
            weights = survey.weights(spectra.shot, True, rows.start).ravel()
            is_useful = np.count_nonzero(present * weights * self.statics.usable) >= 6
            own = ShotEnvelopes(self._operators, source, weights, present) if is_useful else None
            envelopes += [own] * (rows.stop - rows.start)
        widths = separation_levels(wavenumbers, survey.strengths, survey.geometry.nodes.spacing)
        kinds = list(zip(envelopes, self.tuning["level"], map(bytes, widths), strict=True))

        def add(batch: slice) -> None:
            for _, run in itertools.groupby(range(batch.start, batch.stop), kinds.__getitem__):
                first, *others = run
                rows = slice(first, first + 1 + len(others))
                if (own := envelopes[first]) is not None:
                    field = own.envelope(spectra.spectra[rows], wavenumbers[rows], widths[first])
                    rules = wavenumbers[rows, 0], self.tuning[rows]
                    self._add(own, field, *rules, sums.values[rows])
                sums.counts["stacked"][rows] += own is not None
                sums.counts["tasks"][rows] += 1

        return add

    def _add(
        self,
        own: ShotEnvelopes,
        field: Array,
        wavenumbers: HostArray,
        tuning: HostArray,
        sums: Array,
    ) -> None:
        xp, fold = self.backend.xp, own.counts(wavenumbers) & (field != 0)
        planes, prior, misfit = own.ratios(
            field, int(tuning["level"][0]), wavenumbers, tuning["share"]
        )
        floor = self.backend.upload(tuning["floor"][:, None].astype(np.float32))
        # The imaginary part knows nothing of the geology, so weights from it bring no bias.
        weight = prior * floor / (misfit + floor)
        excess, twin = (
            (planes[:, n] - 1 + n).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS) for n in (0, 1)
        )
        factors = [weight, excess, excess * excess, twin, twin * twin]
        if self.settings.anisotropy:
            east, north = (planes[:, n].clip(-2, 2) for n in (2, 3))
            a, b = east * east - north * north, -2 * east * north
            factors += [a, b, a * a, a * b, b * b, excess * a, excess * b]
        terms = [weight, *(weight * factor for factor in factors)]
        # Nothing is allocated from here on, so the shot is added whole or not at all.
        xp.add(sums[:, FOLD], fold, out=sums[:, FOLD])
        for plane, term in enumerate(terms, FOLD + 1):
            xp.add(at_sites := sums[:, plane, : term.shape[1]], term, out=at_sites)

    def maps(self, index: int, sums: Array, counts: HostArray) -> tuple[Maps, float]:
        assert self.survey.wavenumbers is not None and self.survey.strengths is not None
        level, tuning = self._operators.levels[int(self.tuning["level"][index])], self.tuning[index]
        wave = float(self.survey.frequencies[index]), self.survey.wavenumbers[index, 0]
        own, *others = self.survey.strengths[index].tolist()
        rival = max(others, default=0) / max(own, 1e-9)
        maps = carrier_maps(level, self.backend.download(sums), *wave, rival, tuning)
        if (size := self.settings.median_size) != "auto" and self.survey.mapped.shape[0] > 1:
            image = maps["phase_velocity"].reshape(self.survey.mapped.shape).astype(np.float32)
            median = nan_median(self.backend, self.backend.upload(image), int(size))
            maps["phase_velocity"] = self.backend.download(median)
        return maps, level.sigma
