"""The stack on a grid: weighted means of the ratio -Laplacian / field, which is k² in spacings."""

import math

import numpy as np

from ifdg_gpu.backend.base import MEAN_IMAG, MEAN_REAL, SCATTER, WEIGHT, WEIGHT_SQUARED
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.gradiometry.estimators.spectral.laplacian import ShotStacker
from ifdg_gpu.gradiometry.estimators.spectral.regridding import Regridder
from ifdg_gpu.gradiometry.estimators.spectral.velocity import estimate_maps
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import WavenumberPlane
from ifdg_gpu.gradiometry.maps.ellipse import turned
from ifdg_gpu.gradiometry.stack import ShotAdder, Stack
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.fan import wavenumber_limits
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.work import Work


class GridStack(Stack):
    def __init__(self, work: Work, band: slice, tally: Tally) -> None:
        super().__init__(work, band, tally)
        survey, screening = work.survey, work.survey.screening
        self._plane = WavenumberPlane(work.backend, survey.grid, periodic=not work.settings.robust)
        self._regridder, self._corrections = None, None
        if survey.regridded is not None:
            self._regridder = Regridder(survey.at(band), work.backend)
        elif screening is not None and screening.changes_samples:
            frequencies = self.frequencies[: None if len(screening.probes) > 1 else 1]
            factors = np.array([1 / screening.gains(f) for f in frequencies.tolist()])
            self._corrections = work.backend.upload(factors)

    def adder(self, spectra: ShotSpectra) -> ShotAdder:
        if self._regridder is not None:
            spectra = self._regridder(spectra)
        return ShotStacker(self, self._plane, spectra, self._corrections)

    def maps(self, index: int) -> Maps:
        work, grid = self.work, self.work.survey.grid
        nodal_speed = 2 * math.pi * float(self.frequencies[index]) * grid.spacing
        maps = estimate_maps(
            work.backend, self.sums[index], self.counts[index], nodal_speed, work.settings
        )
        if (fan := work.settings.fan) is not None:
            wavenumber = nodal_speed / grid.spacing / maps["phase_velocity"]
            least, greatest = wavenumber_limits(fan, self.frequencies[index])
            inside = (least <= wavenumber) & (wavenumber <= greatest)
            for name in maps.keys() - {"coherence", "fold"}:
                maps[name] = np.where(inside, maps[name], np.nan)
        if work.settings.anisotropy:
            mirrored = grid.x.step * grid.y.step < 0  # the FFT knows only the order of the nodes
            azimuths = -maps["fast_azimuth"] if mirrored else maps["fast_azimuth"]
            maps["fast_azimuth"] = turned(azimuths, work.survey.rotation)
        return maps

    @staticmethod
    def merge_sums(sums: HostArray, added: HostArray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            for own, other in zip(sums, added, strict=True):
                total = np.maximum(own[WEIGHT] + other[WEIGHT], np.finfo(np.float32).tiny)
                kept, share = own[WEIGHT] / total, other[WEIGHT] / total
                for plane in (MEAN_REAL, MEAN_IMAG):
                    own[SCATTER] += other[WEIGHT] * kept * (other[plane] - own[plane]) ** 2
                    own[plane] = kept * own[plane] + share * other[plane]
                for plane in (WEIGHT, SCATTER, *range(WEIGHT_SQUARED, len(own))):
                    own[plane] += other[plane]
