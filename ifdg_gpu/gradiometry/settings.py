"""What the user asks for, and what each preset means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import checked_frequencies
from ifdg_gpu.datasets.cube import map_names
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.estimators.local.taylor_maps import Stencils
from ifdg_gpu.gradiometry.windowing.fan import Fan
from ifdg_gpu.gradiometry.windowing.torus import Torus

TorusChoice: TypeAlias = Torus | Literal["auto"] | None
Radius: TypeAlias = float | Literal["auto"] | None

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
    anisotropy: bool = False
    repair: bool = True
    follow: bool = False
    fan: Fan | None = None
    radius: Radius = None
    stencils: Stencils | None = None
    regrid: bool | float = False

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
        self._check_field_options()

    def _check_field_options(self) -> None:
        for name, kind in (("fan", Fan), ("stencils", Stencils)):
            if not isinstance(value := getattr(self, name), kind | None):
                raise InputError(f"The {name} is {value!r}; give a {kind.__name__} or None.")
        radius = None if self.radius == "auto" else self.radius
        for name, value in (("radius", radius), ("regrid", self.regrid or None)):
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} is {value!r}; give a length above 0 m.")
        if self.fan is not None and not self.robust:
            raise InputError("The paper preset has no wavenumber filter. Use the fan with robust.")
        if self.stencils is not None and self.robust:
            raise InputError("The stencils belong to the paper preset. Give preset 'paper'.")
        if self.regrid and (self.radius or self.stencils):
            raise InputError("Regridding uses no radius and no stencils. Leave them out.")
        if self.follow and (self.torus is None or (self.fan and self.torus == "auto")):
            raise InputError("There is no torus to follow the arrival with. Give one.")

    def _check_band(self) -> None:
        for name, value in (("fmin", self.fmin), ("fmax", self.fmax), ("df", self.df)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value} Hz; it must be above 0.")
        if self.fmin is not None and self.fmax is not None and self.fmin > self.fmax:
            raise InputError(
                f"fmin ({self.fmin:g} Hz) is above fmax ({self.fmax:g} Hz). Swap them."
            )
        if self.frequencies is None:
            return
        if (self.fmin, self.fmax, self.df) != (None, None, None):
            raise InputError("Give either frequencies, or fmin, fmax and df, but not both.")
        checked_frequencies(self.frequencies, MAX_FREQUENCIES)

    @property
    def robust(self) -> bool:
        return self.preset == "robust"

    @property
    def repairs(self) -> bool:
        return self.robust and bool(self.repair)

    @property
    def fixed_radius(self) -> float | None:
        return None if self.radius is None or self.radius == "auto" else float(self.radius)

    @property
    def stencil_choices(self) -> Stencils | None:
        return None if self.robust else self.stencils or Stencils()

    @property
    def map_names(self) -> tuple[str, ...]:
        return map_names(bool(self.anisotropy), self.repairs)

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
