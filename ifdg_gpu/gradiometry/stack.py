"""The running sums over shots for one band, whatever the kind of array."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.work import Work


class ShotAdder(Protocol):
    """Adds one shot to a stack. Threads may add different frequencies at once.

    Each frequency gets the shot, sums and counts together, or is left as it was. So a stack stays
    valid when memory runs out.
    """

    has_data: bool

    def add(self, batch: slice) -> None:
        """Add some neighbouring frequencies."""


class Stack(ABC):
    def __init__(self, work: Work, band: slice, tally: Tally) -> None:
        self.work, self.band, self.tally, self.counts = work, band, tally, tally.counts[band]
        self.counts.fill(0)
        self.frequencies = work.survey.frequencies[band]
        self.sums = work.backend.xp.zeros((len(self.counts), *work.sums_shape), np.float32)

    @abstractmethod
    def adder(self, spectra: ShotSpectra) -> ShotAdder: ...

    @abstractmethod
    def maps(self, index: int) -> Maps:
        """Return the cube's variables at one frequency, at which something was stacked."""

    @staticmethod
    @abstractmethod
    def merge_sums(sums: HostArray, added: HostArray) -> None:
        """Add the sums of other shots, in place."""
