"""Turning a cube and the settings into columns that are ready to be inverted."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.units import format_size, values_in_si
from ifdg_gpu.dispersion.inversion.curves import FEWEST_POINTS, Curves, read_curves
from ifdg_gpu.dispersion.inversion.gauss_newton import fit
from ifdg_gpu.dispersion.inversion.medium import Medium, Profiles, layer_tops
from ifdg_gpu.dispersion.inversion.problem import Problem
from ifdg_gpu.dispersion.inversion.settings import Given, InversionSettings
from ifdg_gpu.dispersion.modes import is_love
from ifdg_gpu.dispersion.roots import ModeSolver
from ifdg_gpu.io.earth import open_curves, read_property
from ifdg_gpu.io.files.bucket import BucketPath
from ifdg_gpu.io.files.places import PathLike, is_paths, naming

CubeLike: TypeAlias = xr.Dataset | xr.DataArray | PathLike

MAX_SAMPLED_COLUMNS = 2500
_POWERS, _COLUMNS_TO_CHOOSE_VP = (1.5, 1.75, 2.0, 2.4, 3.0, 4.0, 6.0, 10.0), 32
_DEEPEST_SEA = 12_000.0
# Interpolation in a bracket this wide leaves an error of about a millionth.
_ROOT_TOLERANCE = 5e-4
_USUAL_VALUES, _FEWEST_DEPTHS, _MOST_DEPTHS = 25_000_000, 64, 2000


@dataclass(frozen=True)
class InversionPlan:
    settings: InversionSettings
    inputs: list[str]
    columns: Columns
    """Those of the result."""
    seabed: HostArray
    """The water depth (m) of each."""
    depths: HostArray
    numbers: HostArray
    """Which columns have enough data. `curves` and `medium` hold only those."""
    curves: Curves
    medium: Medium
    solver: ModeSolver

    @property
    def coordinates(self) -> xr.Dataset:
        return self.columns.coordinates.assign_coords(depth=("depth", self.depths, {"units": "m"}))

    def problem(self, part: slice | HostArray) -> Problem:
        floor = self.settings.error_floor
        return Problem.pose(self.solver, self.medium.of(part), self.curves.of(part), floor)


def plan_inversion(
    cubes: CubeLike | Sequence[CubeLike], settings: InversionSettings
) -> InversionPlan:
    backend = select_backend(settings.backend)
    listed = list(cubes) if isinstance(cubes, list | tuple) else [cubes]
    datasets = [_as_dataset(cube) for cube in listed]
    _check_memory(24 * sum(d["phase_velocity"].size for d in datasets if "phase_velocity" in d))
    inputs = [str(cube) for cube in listed if is_paths(cube)]
    with naming(", ".join(inputs) or None):
        curves, columns = read_curves(datasets, settings.modes)
    seabed = _water_depth(settings.water_depth, columns)
    vp, density = (
        Profiles.at_columns(_loaded(getattr(settings, name), name), name, columns)
        for name in ("vp", "density")
    )
    if settings.smoothing and not {"x", "y"} & set(columns.coordinates.coords):
        raise InputError("Smoothing needs the coordinates x and y, and the curves have none.")
    if settings.points is None:
        columns, chosen = columns.every(settings.stride)
    else:
        columns, chosen = columns.near(np.asarray(settings.points, np.float64))
    numbers = _usable(curves.have_enough[chosen], seabed[chosen], settings)
    curves = curves.of(chosen[numbers])
    water, (low, high) = (settings.water_velocity, settings.water_density), settings.vs_bounds
    tops = layer_tops(curves)
    medium = Medium(tops, seabed, water, vp, density, settings.vp_vs_ratio, (low, high))
    medium = medium.of(chosen[numbers])
    depths = np.asarray(settings.depths, np.float64)
    if settings.depths is None:
        depths = _even_depths(medium, columns.count)
    _check_memory(columns.count * (20 * len(depths) + 20 * len(curves.modes) + 40 * len(tops)))
    love = is_love(settings.wave)
    solver = ModeSolver(backend, curves.frequencies, curves.modes, love, _ROOT_TOLERANCE)
    parts = columns, seabed[chosen], depths, numbers, curves, medium, solver
    return _with_best_rule_for_vp(InversionPlan(settings, inputs, *parts))


def _with_best_rule_for_vp(plan: InversionPlan) -> InversionPlan:
    """One mode cannot tell vp from vs, but several can. A few columns choose for all."""
    known = np.isfinite(plan.curves.velocity)
    has_several = (known & (plan.curves.modes > plan.curves.modes.min())).any(axis=1)
    if plan.solver.love or not plan.medium.log_std_from_vp or not has_several.any():
        return plan
    some = np.flatnonzero(has_several)[:: has_several.sum() // _COLUMNS_TO_CHOOSE_VP + 1]

    def misfit(candidate: InversionPlan) -> float:
        problem = candidate.problem(some)
        return float(np.median(problem.rms(*fit(problem))))

    with plan.solver.backend.session():
        return min(
            (replace(plan, medium=replace(plan.medium, power=p)) for p in _POWERS), key=misfit
        )


def _as_dataset(cube: Any) -> xr.Dataset:
    if is_paths(cube):
        return open_curves(cube)
    if isinstance(cube, xr.DataArray):
        return cube.to_dataset(name="phase_velocity")
    if not isinstance(cube, xr.Dataset):
        raise InputError(f"A cube must be an xarray.Dataset or a path, not {type(cube).__name__}.")
    return cube


def _loaded(given: Given | None, name: str) -> Any:
    return (
        read_property(given, name) if isinstance(given, str | os.PathLike | BucketPath) else given
    )


def _check_memory(size: int) -> None:
    if size > (free := available_memory()):
        raise InputError(
            f"The inversion needs {format_size(size)} of memory, and {format_size(free)} is free. "
            "Invert a part of the cube, or give fewer depths."
        )


def _water_depth(given: Given, columns: Columns) -> HostArray:
    image = _loaded(given, "water_depth")
    values = values_in_si(image, "length", "water_depth")
    if isinstance(image, xr.DataArray):
        depth = columns.interpolated(image.copy(data=values), "water_depth")
    elif values.shape in ((), columns.shape):
        depth = np.broadcast_to(values, columns.shape).ravel()
    else:
        raise InputError(
            f"water_depth has the shape {values.shape}, and the columns {columns.shape} along "
            f"{columns.dims}. Give that shape, one number, or a DataArray with x and y."
        )
    if (odd := depth[(depth < 0) | (depth > _DEEPEST_SEA)]).size:
        raise InputError(
            f"water_depth holds {odd[0]:g} m. Give depths from 0 on land to {_DEEPEST_SEA:,.0f} m, "
            "positive downward."
        )
    return depth


def _usable(have_data: HostArray, seabed: HostArray, settings: InversionSettings) -> HostArray:
    if not have_data.any():
        raise InputError(
            f"No column has {FEWEST_POINTS} phase velocities, which is the least for a profile. "
            "Map more frequencies, or choose other columns."
        )
    numbers = np.flatnonzero(have_data & np.isfinite(seabed))
    if not numbers.size:
        raise InputError("water_depth has no value where there are data. Check its x and y.")
    if lost := have_data.sum() - numbers.size:
        warn(f"water_depth has no value at {lost:,} columns with data. They are left out.")
    if settings.method == "bayesian" and numbers.size > MAX_SAMPLED_COLUMNS:
        raise InputError(
            f"The bayesian method takes up to {MAX_SAMPLED_COLUMNS:,} columns, and there are "
            f"{numbers.size:,}. Choose some with points, or a coarse grid with stride."
        )
    return numbers


def _even_depths(medium: Medium, count: int) -> HostArray:
    """Return depths at a round step of about half the top layer, if the result stays small."""
    bottom = medium.seabed.max() + medium.tops[-1]
    most = np.clip(_USUAL_VALUES // count, _FEWEST_DEPTHS, _MOST_DEPTHS)
    wanted = max(0.4 * medium.tops[1], bottom / most)
    steps = 10.0 ** math.floor(math.log10(wanted)) * np.array([1, 2, 2.5, 5, 10])
    step = steps[np.argmax(steps >= wanted)]
    return np.asarray((step * np.arange(math.floor(bottom / step) + 1)).round(12))
