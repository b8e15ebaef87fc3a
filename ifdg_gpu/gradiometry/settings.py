"""What the user asks for, and what each preset means."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes, checked_frequencies
from ifdg_gpu.datasets.cube import map_names
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.dispersion.modes import checked_modes
from ifdg_gpu.gradiometry.windowing.fan import Fan
from ifdg_gpu.gradiometry.windowing.torus import Torus

TorusChoice: TypeAlias = Torus | Literal["auto"] | None
Radius: TypeAlias = float | Literal["auto"] | None

MAX_FREQUENCIES = 10_000
MAX_MEDIAN_SIZE = 15
PAPER_TAPER = 1.0  # s
METHODS = {"robust": ("carrier", "spectral", "bessel"), "paper": ("spectral", "taylor")}
SIDES = {"causal": (1,), "acausal": (-1,), "both": (1, -1)}
"""The signs of the lags that each choice of side uses."""
# Cables form a grid too, but with this ratio of spacings too coarse across for the FFT.
_CABLE_SHAPE = 2.99
LARGE_ARRAY = 41
"""Nodes a side. The spectral method loses six or more at each edge: half of a smaller grid."""


@dataclass(frozen=True)
class Stencils:
    """The choices of the paper preset at stations.

    Parameters
    ----------
    calibration
        The velocity (m/s) that the stencils are made exact for: a number, "auto" for the array's
        median at each frequency, or None to leave them uncalibrated.
    smoothing
        The strength of the penalty on the Laplacian of the maps, or "auto" for the corner of the
        L-curve. Lengths in it count in radians of the wave; 0 turns it off.
    correct_magnitude
        Whether to undo, to first order, the stencils' underestimate of anomalies and anisotropy.
    """

    calibration: float | Literal["auto"] | None = "auto"
    smoothing: float | Literal["auto"] = "auto"
    correct_magnitude: bool = False

    def __post_init__(self) -> None:
        for name, allowed in (("calibration", ("auto", None)), ("smoothing", ("auto", 0))):
            if (value := getattr(self, name)) in allowed:
                continue
            if isinstance(value, str | bool | None) or not 0 < value < math.inf:
                words = " or ".join(map(repr, allowed))
                raise InputError(f"The {name} is {value!r}; give a number above 0, {words}.")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True)
class Settings:
    """The arguments of `phase_velocity`, checked as far as is possible without the data."""

    fmin: float | None = None
    fmax: float | None = None
    df: float | None = None
    frequencies: Sequence[float] | HostArray | None = None
    preset: str = "robust"
    torus: TorusChoice = "auto"
    side: str = "auto"
    component: str | None = None
    median_size: int | Literal["auto"] = "auto"
    memory: float | str | None = None
    backend: str = "auto"
    anisotropy: bool = False
    repair: bool = True
    follow: bool = False
    fan: Fan | None = None
    radius: Radius = None
    stencils: Stencils | None = None
    regrid: bool | float = False
    method: str = "auto"
    modes: int | Sequence[int] | None = None
    keeps_noise: bool = False
    """Whether to map `phase_velocity_noise` too."""

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Settings":
        """Pick the settings out of a public function's arguments."""
        own: Any = {f.name: arguments[f.name] for f in fields(cls) if f.name in arguments}
        return cls(**own | {"anisotropy": bool(own["anisotropy"])})

    def __post_init__(self) -> None:
        if self.preset not in ("robust", "paper"):
            raise InputError(f"The preset is {self.preset!r}; choose robust or paper.")
        if self.backend not in ("auto", "cpu", "cuda"):
            raise InputError(f"The backend is {self.backend!r}; choose auto, cpu or cuda.")
        if self.side not in ("auto", *SIDES):
            raise InputError(f"The side is {self.side!r}; choose auto, causal, acausal or both.")
        if not (self.torus in ("auto", None) or isinstance(self.torus, Torus)):
            raise InputError(f"The torus is {self.torus!r}; give a Torus, 'auto' or None.")
        if self.median_size not in ("auto", *range(1, MAX_MEDIAN_SIZE + 1, 2)):
            raise InputError(
                f"The median size is {self.median_size}; give an odd number up to "
                f"{MAX_MEDIAN_SIZE}, 1 for no filter, or auto."
            )
        self._check_band()
        self._check_field_options()
        self._check_method()

    def _check_method(self) -> None:
        if self.method not in (methods := ("auto", *METHODS[self.preset])):
            raise InputError(
                f"The method is {self.method!r}; with the {self.preset} preset, choose one of "
                f"{', '.join(methods)}."
            )
        if self.method not in ("auto", named := self.named_method):
            option = "regrid" if self.regrid else "radius and stencils"
            raise InputError(f"The method {self.method} does not take {option}; {named} does.")
        if self.modes is not None and self.fan is not None:
            raise InputError("The fan and the modes each say which mode to map. Give one of them.")
        if max(self.mode_numbers or [0]) > 0 and not self.may_use_carrier:
            raise InputError(
                "Only the carrier method maps overtones. Leave out method, preset, radius and "
                "regrid."
            )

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
    def named_method(self) -> str:
        """The method, or the one that another setting belongs to."""
        if self.radius is not None or self.stencils is not None:
            return METHODS[self.preset][-1]
        return "spectral" if self.regrid else self.method

    def fallback_method(self, nodes: Nodes) -> str:
        """Return the method that maps what the carrier does not."""
        if (named := self.named_method) not in ("auto", "carrier"):
            return named
        local = METHODS[self.preset][-1]
        if not isinstance(nodes, Grid) or not self.robust:
            return "spectral" if isinstance(nodes, Grid) else local
        is_even = nodes.spacing < _CABLE_SHAPE * min(nodes.x.spacing, nodes.y.spacing)
        is_wide = min(nodes.shape) >= LARGE_ARRAY
        return "spectral" if self.fan is not None or (is_even and is_wide) else local

    @property
    def may_use_carrier(self) -> bool:
        return self.robust and self.named_method in ("auto", "carrier")

    @property
    def mode_numbers(self) -> list[int] | None:
        return None if self.modes is None else sorted(checked_modes(self.modes).tolist())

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
        noise = ("phase_velocity_noise",) * self.keeps_noise
        return map_names(bool(self.anisotropy), self.repairs) + noise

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
