"""What the user asks for, and what each preset means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.torus import Torus

TorusChoice: TypeAlias = Torus | Literal["auto"] | None

MAX_FREQUENCIES = 10_000
MAX_MEDIAN_SIZE = 15
PAPER_TAPER = 1.0  # s
SIDES = {"causal": (1,), "acausal": (-1,), "both": (1, -1)}
"""The signs of the lags that each choice of side uses."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `phase_velocity`, checked as far as is possible without the data."""

    fmin: float | None = None
    fmax: float | None = None
    df: float | None = None
    frequencies: Sequence[float] | HostArray | None = None
    preset: str = "robust"
    torus: TorusChoice = "auto"
    side: str = "causal"
    component: str | None = None
    median_size: int = 5
    memory: float | str | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        if self.preset not in ("robust", "paper"):
            raise InputError(f"The preset is {self.preset!r}; choose robust or paper.")
        if self.backend not in ("auto", "cpu", "cuda"):
            raise InputError(f"The backend is {self.backend!r}; choose auto, cpu or cuda.")
        if self.side not in SIDES:
            raise InputError(f"The side is {self.side!r}; choose causal, acausal or both.")
        if not (self.torus in ("auto", None) or isinstance(self.torus, Torus)):
            raise InputError(f"The torus is {self.torus!r}; give a Torus, 'auto' or None.")
        if self.median_size not in range(1, MAX_MEDIAN_SIZE + 1, 2):
            raise InputError(
                f"The median size is {self.median_size}; give an odd number up to "
                f"{MAX_MEDIAN_SIZE}, or 1 for no filter."
            )
        self._check_band()

    def _check_band(self) -> None:
        for name, value in (("fmin", self.fmin), ("fmax", self.fmax), ("df", self.df)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value} Hz; it must be above 0.")
        if self.fmin is not None and self.fmax is not None and self.fmin > self.fmax:
            raise InputError(
                f"fmin ({self.fmin:g} Hz) is above fmax ({self.fmax:g} Hz). Swap them."
            )
        if (listed := self.listed_frequencies) is None:
            return
        if (self.fmin, self.fmax, self.df) != (None, None, None):
            raise InputError("Give either frequencies, or fmin, fmax and df, but not both.")
        if not (0 < listed.size <= MAX_FREQUENCIES and (np.isfinite(listed) & (listed > 0)).all()):
            raise InputError(f"frequencies must list 1 to {MAX_FREQUENCIES:,} values above 0 Hz.")
        if np.unique(listed).size < listed.size:
            raise InputError("frequencies lists a value twice. Remove the repeat.")

    @property
    def robust(self) -> bool:
        return self.preset == "robust"

    @property
    def listed_frequencies(self) -> HostArray | None:
        if self.frequencies is None:
            return None
        return np.sort(np.asarray(self.frequencies, np.float64).ravel())

    @property
    def band(self) -> tuple[float | None, float | None]:
        """The lowest and highest frequency asked for (Hz); None where the data are to decide."""
        listed = self.listed_frequencies
        if listed is None:
            return self.fmin, self.fmax
        return float(listed.min()), float(listed.max())
