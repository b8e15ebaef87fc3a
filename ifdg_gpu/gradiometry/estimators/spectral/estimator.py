"""The stack on a grid: weighted means of the ratio -Laplacian / field, which is k² in spacings."""

import math
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.stack import (
    MEAN_IMAG,
    MEAN_REAL,
    SCATTER,
    STACK_PLANES,
    WEIGHT,
    WEIGHT_SQUARED,
)
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Grid
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Adder, Sums
from ifdg_gpu.gradiometry.estimators.base import Estimator
from ifdg_gpu.gradiometry.estimators.spectral.laplacian import ShotLaplacian
from ifdg_gpu.gradiometry.estimators.spectral.regridding import Regridder, choose_spectra
from ifdg_gpu.gradiometry.estimators.spectral.velocity import estimate_maps
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import WavenumberPlane, padded_shape
from ifdg_gpu.gradiometry.maps.ellipse import ANISOTROPY_PLANES
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.gathers import find_statics
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey

_BYTES_TO_REGRID, _COPIES_FOR_ANISOTROPY = 1500, 12


class Spectral(Estimator):
    name = "spectral"

    @staticmethod
    def shape(
        survey: Survey, settings: Settings, tuning: HostArray | None = None
    ) -> tuple[int, ...]:
        return len(STACK_PLANES) + ANISOTROPY_PLANES * settings.anisotropy, *survey.mapped.shape

    @staticmethod
    def needs(survey: Survey, settings: Settings, backend: Backend) -> Needs:
        grid = survey.grid
        size = 8 * math.prod(padded_shape(grid, periodic=not settings.robust))
        copies = backend.copies_of_a_map + _COPIES_FOR_ANISOTROPY * settings.anisotropy
        fixed = _BYTES_TO_REGRID * grid.node_count * (survey.regridded is not None)
        return Needs(fixed, 0, copies * size, 0, size)

    @staticmethod
    def statics_of(look: FirstLook, repair: bool) -> Statics:
        if repair or look.survey.regridded is not None:
            return find_statics(look, repair)
        return Statics.none(look.survey.mapped.node_count)  # each shot's gaps are filled anyway

    @staticmethod
    def tune(look: FirstLook, statics: Statics) -> HostArray:
        if look.survey.regridded is None:
            return np.zeros(len(look.survey.frequencies))
        return choose_spectra(look, statics)

    @cached_property
    def _parts(self) -> tuple[Grid, WavenumberPlane, Regridder | None]:
        grid = self.survey.grid
        plane = WavenumberPlane(self.backend, grid, periodic=not self.settings.robust)
        if self.survey.regridded is None:
            return grid, plane, None
        stations, usable = self.survey.geometry.nodes, self.statics.usable
        return grid, plane, Regridder(self.backend, stations, usable, grid, self.tuning)

    def adder(self, spectra: ShotSpectra, present: HostArray, sums: Sums) -> Adder:
        _, plane, regridder = self._parts
        spectra = spectra if regridder is None else regridder(spectra)
        return ShotLaplacian(self.backend, self.survey, self.settings, plane, spectra, sums).add

    def maps(self, rows: slice, sums: Array, counts: HostArray) -> list[tuple[Maps, float]]:
        grid, sums, counts = self._parts[0], sums[0], counts[0]
        nodal_speed = 2 * math.pi * float(self.survey.frequencies[rows.start]) * grid.spacing
        maps = estimate_maps(self.backend, sums, counts, nodal_speed, self.settings)
        if self.settings.anisotropy and grid.x.step * grid.y.step < 0:
            maps["fast_azimuth"] = -maps["fast_azimuth"]  # the FFT knows only the order of nodes
        return [(maps, float(grid.spacing * counts["sigma"] / counts["stacked"]))]

    @staticmethod
    def merge(sums: HostArray, added: HostArray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for own, other in zip(sums, added, strict=True):
                total = np.maximum(own[WEIGHT] + other[WEIGHT], np.finfo(np.float32).tiny)
                kept, share = own[WEIGHT] / total, other[WEIGHT] / total
                for plane in (MEAN_REAL, MEAN_IMAG):
                    own[SCATTER] += other[WEIGHT] * kept * (other[plane] - own[plane]) ** 2
                    own[plane] = kept * own[plane] + share * other[plane]
                for plane in (WEIGHT, SCATTER, *range(WEIGHT_SQUARED, len(own))):
                    own[plane] += other[plane]
