"""The choices of an inversion, checked before any work is done."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.dispersion.inversion.sampling import SAMPLES
from ifdg_gpu.dispersion.layers import LEAST_VP_TO_VS
from ifdg_gpu.dispersion.modes import is_love
from ifdg_gpu.io.files.places import PathLike

Given: TypeAlias = float | HostArray | xr.DataArray | PathLike
"""A number, a map or a model, or the file that holds one."""

_METHODS = {"linearised": "linearised", "linearized": "linearised", "bayesian": "bayesian"}
_MOST_DEPTHS, _MOST_STEPS = 10_000, 10_000_000


@dataclass(frozen=True)
class InversionSettings:
    """`invert_shear_velocity` documents the fields."""

    water_depth: Given
    method: str = "linearised"
    modes: Sequence[int] | None = None
    wave: str = "auto"
    vp: Given | None = None
    density: Given | None = None
    vp_vs_ratio: float | None = None
    water_velocity: float = 1500.0
    water_density: float = 1000.0
    vs_bounds: Sequence[float] = (10.0, 5000.0)
    error_floor: float = 0.003
    smoothing: float = 0.0
    depths: Sequence[float] | HostArray | None = None
    fill: bool = False
    points: Sequence[Sequence[float]] | HostArray | None = None
    stride: int = 1
    steps: int | str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        if str(self.method).lower() not in _METHODS:
            raise InputError(f"The method is {self.method!r}; choose linearised or bayesian.")
        object.__setattr__(self, "method", _METHODS[self.method.lower()])
        if self.wave != "auto":
            is_love(self.wave)
        self._check_range("water_velocity", Real, 100, 10_000)
        self._check_range("water_density", Real, 100, 2000)
        self._check_range("error_floor", Real, 1e-5, 0.5)
        self._check_range("smoothing", Real, 0, 1e7)
        self._check_range("stride", Integral, 1, 1e7)
        if self.steps != "auto":
            self._check_range("steps", Integral, 2 * SAMPLES, _MOST_STEPS)
        self._check_range("seed", Integral, 0, 2**64)
        if self.vp_vs_ratio is not None:
            self._check_range("vp_vs_ratio", Real, math.ceil(100 * LEAST_VP_TO_VS) / 100, 1000)
        bounds = self._numbers("vs_bounds")
        if bounds.shape != (2,) or not 0 < bounds[0] < bounds[1]:
            raise InputError("vs_bounds must be a lowest and a highest velocity above 0 m/s.")
        if self.depths is not None:
            depths = self._numbers("depths")
            is_list = depths.ndim == 1 and 0 < depths.size <= _MOST_DEPTHS
            if not is_list or depths[0] < 0 or (np.diff(depths) <= 0).any():
                raise InputError(
                    f"depths must list 1 to {_MOST_DEPTHS:,} values that rise from 0 m."
                )
        if self.points is not None and self._numbers("points").shape[1:] != (2,):
            raise InputError("points must be rows of (x, y) in m.")
        clashes = {
            "vp and vp_vs_ratio": self.vp is not None and self.vp_vs_ratio is not None,
            "points and stride": self.points is not None and self.stride > 1,
            "points and smoothing": self.points is not None and self.smoothing > 0,
            "the bayesian method and smoothing": self.method == "bayesian" and self.smoothing > 0,
        }
        for pair in (pair for pair, clash in clashes.items() if clash):
            raise InputError(f"Give only one of {pair}.")

    def _check_range(self, name: str, kind: type, low: float, high: float) -> None:
        value: Any = getattr(self, name)
        if not (isinstance(value, kind) and low <= getattr(self, name) <= high):
            whole = "whole " * (kind is Integral)
            raise InputError(f"{name} is {value!r}; give a {whole}number from {low:g} to {high:g}.")

    def _numbers(self, name: str) -> HostArray:
        try:
            values = np.asarray(getattr(self, name), np.float64)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"{name} must hold finite numbers.")
        return values

    def as_json(self) -> dict[str, Any]:
        def plain(name: str, value: Any) -> Any:
            if name in ("water_depth", "vp", "density") and np.ndim(value):
                return "an array"
            listed = np.asarray(value).tolist()
            return listed if isinstance(listed, int | float | list | None) else str(listed)

        skipped = {"depths"} if self.method == "bayesian" else {"depths", "steps", "seed"}
        names = (field.name for field in fields(self) if field.name not in skipped)
        return {name: plain(name, getattr(self, name)) for name in names}
