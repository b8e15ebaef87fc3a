"""What every estimator offers: sums over shots at each frequency, and maps from those sums."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.execution.budget import Needs
from ifdg_gpu.execution.job import Adder, Sums
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.gathers import find_statics
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey

_FATES, _SUMS = ("stacked", "aliased", "silent"), ("k2", "sigma", "noise_misfit")
COUNTS = np.dtype([(name, np.float64) for name in ("tasks", *_FATES, *_SUMS)])
"""For one frequency: shots dealt with, their fates, and sums over the waves and filters stacked."""


class Estimator(ABC):
    """An instance serves one pass over the data. `survey` and `tuning` are of its frequencies."""

    name: ClassVar[str]
    suits_a_gpu: ClassVar[bool] = True

    def __init__(
        self,
        backend: Backend,
        survey: Survey,
        settings: Settings,
        statics: Statics,
        tuning: HostArray,
    ) -> None:
        self.backend, self.survey, self.settings = backend, survey, settings
        self.statics, self.tuning = statics, tuning

    @staticmethod
    @abstractmethod
    def shape(
        survey: Survey, settings: Settings, tuning: HostArray | None = None
    ) -> tuple[int, ...]:
        """Return that of the sums at one frequency. Before the `tuning` is known, the largest."""

    @staticmethod
    @abstractmethod
    def needs(survey: Survey, settings: Settings, backend: Backend) -> Needs:
        """Return the memory that it takes, besides the sums and what is read."""

    @staticmethod
    def statics_of(look: FirstLook, repair: bool) -> Statics:
        return find_statics(look, repair)

    @staticmethod
    @abstractmethod
    def tune(look: FirstLook, statics: Statics) -> HostArray:
        """Return a row for each frequency, of all that is chosen before the stack."""

    @abstractmethod
    def adder(self, spectra: ShotSpectra, present: HostArray, sums: Sums) -> Adder:
        """The spectra have been corrected for statics, and may be overwritten.

        `present` is their own, on the host.
        """

    def finishing_together(self, rows: slice) -> list[slice]:
        """Cut rows into those that `maps` takes at once."""
        return [slice(row, row + 1) for row in range(rows.start, rows.stop)]

    @abstractmethod
    def maps(self, rows: slice, sums: Array, counts: HostArray) -> list[tuple[Maps, float]]:
        """Return the cube's variables at each frequency, and the width (m) they average over."""

    @staticmethod
    def merge(sums: HostArray, added: HostArray) -> None:
        """Add the sums of other shots, in place."""
        sums += added
