"""The stack about a carrier: means of the Laplacian ratio, weighted by how well each shot fits."""

import math
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.loops.carrier import END, FOOT, count_traces, stack_carrier
from ifdg_gpu.backend.loops.median import nan_median
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Adder, Sums
from ifdg_gpu.gradiometry.estimators.base import Estimator
from ifdg_gpu.gradiometry.estimators.carrier.envelopes import (
    Operators,
    ShotEnvelopes,
    carrier_rules,
    separation_levels,
)
from ifdg_gpu.gradiometry.estimators.carrier.levels import Levels
from ifdg_gpu.gradiometry.estimators.carrier.tuning import tune_carrier
from ifdg_gpu.gradiometry.estimators.carrier.velocity import PLANES, carrier_maps
from ifdg_gpu.gradiometry.maps.ellipse import ANISOTROPY_PLANES
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey, runs_of

_COPIES_OF_A_MAP, _COPIES_FOR_A_MODE = 10, 6


class Carrier(Estimator):
    name = "carrier"

    @staticmethod
    def shape(
        survey: Survey, settings: Settings, tuning: HostArray | None = None
    ) -> tuple[int, ...]:
        """The count at each node, and then the planes at the sites of the frequency's level."""
        nodes, planes = survey.mapped.node_count, PLANES + ANISOTROPY_PLANES * settings.anisotropy
        return (nodes + planes * (nodes if tuning is None else int(tuning["sites"].max())),)

    @staticmethod
    def needs(survey: Survey, settings: Settings, backend: Backend) -> Needs:
        nodes = survey.mapped.node_count
        modes = 1 if survey.wavenumbers is None else survey.wavenumbers.shape[1]
        copies = _COPIES_OF_A_MAP * (1 + settings.anisotropy) + _COPIES_FOR_A_MODE * (modes - 1)
        # The matrices take the place of the screening for statics, which is not counted either.
        item = min(16 * nodes, backend.batch_bytes // backend.maps_in_step)
        # More threads would leave each too few maps to fill its lanes.
        threads = min(
            backend.threads, math.ceil(2 * len(survey.frequencies) / backend.maps_in_step)
        )
        return Needs(0, 0, copies * 8 * nodes, 0, item, threads=threads)

    @staticmethod
    def tune(look: FirstLook, statics: Statics) -> HostArray:
        survey, corrected = look.survey, statics.applied(look())
        shots = len(survey.shots) - len(look.empty) * len(survey.signs)
        return tune_carrier(corrected, statics, survey.frequencies, shots)

    @cached_property
    def _operators(self) -> Operators:
        nodes, wavenumbers = self.survey.geometry.nodes, self.survey.wavenumbers
        assert wavenumbers is not None
        levels = Levels(nodes.positions, self.statics.usable, nodes)
        return Operators(self.backend, levels, wavenumbers)

    @cached_property
    def _rules(self) -> dict[int, tuple[HostArray, Array]]:
        """For each side, on the host and on the device."""
        survey, chosen = self.survey, (self.tuning["share"], self.tuning["floor"])
        rules = {sign: carrier_rules(survey, sign, *chosen) for sign in survey.signs}
        return {sign: (own, self.backend.upload(own)) for sign, own in rules.items()}

    @cached_property
    def _kinds(self) -> Array:
        return self.backend.upload(self.survey.kinds)

    def adder(self, spectra: ShotSpectra, present: HostArray, sums: Sums) -> Adder:
        backend, survey, operators, kinds = self.backend, self.survey, self._operators, self._kinds
        assert survey.wavenumbers is not None and survey.strengths is not None
        assert survey.geometry.sources is not None
        limits, rules = self._rules[spectra.shot.sign]
        offsets = survey.offsets(spectra.shot).ravel()
        firsts, usable = np.unique(survey.kinds, return_index=True)[1], self.statics.usable
        weighted = (offsets > limits[FOOT, firsts, None]) & (offsets < limits[END, firsts, None])
        is_useful = np.array([np.count_nonzero(r) >= 6 for r in present & weighted & usable])
        # A trace that some window has lost stays out of those maps, and is not filled in.
        traces = np.any([present, weighted], axis=1)
        source, places = survey.geometry.sources[spectra.shot.source], (offsets, spectra.offsets)
        own = ShotEnvelopes(operators, spectra.spectra.T, source, places, *traces)
        widths = separation_levels(survey.wavenumbers, survey.strengths, operators.levels.spacing)
        separations, stacked = [bytes(row) for row in widths], is_useful[survey.kinds]

        def add(batch: slice) -> None:
            found = []
            useful = [maps for maps in runs_of(batch, stacked) if stacked[maps.start]]
            for maps in useful:
                own.demodulate(maps)
                for run in runs_of(maps, separations):
                    own.separate(run, widths[run.start], rules)
                for run in runs_of(maps, self.tuning["level"]):
                    level = int(self.tuning["level"][run.start])
                    ratios = own.ratios(run, level, rules, bool(self.settings.anisotropy))
                    found.append(
                        (ratios, operators.sites(level).members, rules, run.start, len(offsets))
                    )
            # Nothing is allocated from here on, so the shot is added whole or not at all. The
            # imaginary part knows nothing of the geology, so weights from it bring no bias.
            for each in found:
                stack_carrier(backend, sums.values, *each)
            for maps in useful:
                given = spectra.present, kinds, own.offsets, own.scale, rules
                count_traces(backend, sums.values, *given, maps)
            sums.counts["stacked"][batch] += stacked[batch]
            sums.counts["tasks"][batch] += 1

        return add

    def finishing_together(self, rows: slice) -> list[slice]:
        return runs_of(rows, self.tuning["level"])

    def maps(self, rows: slice, sums: Array, counts: HostArray) -> list[tuple[Maps, float]]:
        survey, tuning = self.survey.at(rows), self.tuning[rows]
        assert survey.wavenumbers is not None and survey.strengths is not None
        level, strengths = self._operators.levels[int(tuning["level"][0])], survey.strengths
        rivals = strengths[:, 1:].max(axis=1, initial=0) / np.maximum(strengths[:, 0], 1e-9)
        waves = survey.frequencies, survey.wavenumbers[:, 0], rivals
        found = carrier_maps(
            level,
            self.backend.download(sums),
            *waves,
            tuning,
            self.settings.anisotropy,
            self.settings.keeps_noise,
        )
        if (size := self.settings.median_size) != "auto" and survey.mapped.shape[0] > 1:
            for maps in found:
                image = maps["phase_velocity"].reshape(survey.mapped.shape)
                maps["phase_velocity"] = nan_median(CpuBackend(), image, int(size))
        return [(maps, level.sigma) for maps in found]
