"""Turning a cube and the settings into columns that are ready to be inverted."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError, note, warn
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.dispersion.inversion.curves import (
    BAND_VALUES,
    FEWEST_POINTS,
    PAGE,
    CubeCurves,
    StoredCurves,
)
from ifdg_gpu.dispersion.inversion.fitting import ColumnFits
from ifdg_gpu.dispersion.inversion.medium import Medium, Profiles, layer_tops
from ifdg_gpu.dispersion.inversion.settings import Given, InversionSettings
from ifdg_gpu.dispersion.modes import is_love
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.files.bucket import BucketPath
from ifdg_gpu.io.files.places import PathLike, is_paths, naming
from ifdg_gpu.io.results import open_curves, read_property

CubeLike: TypeAlias = xr.Dataset | xr.DataArray | PathLike

MAX_SAMPLED_COLUMNS = 2500
_COLUMNS_TO_CHOOSE_LAYERS = 20_000  # enough for a first percentile
# In m. Anything deeper is a wrong unit, or a value that stands for none.
_DEEPEST_SEA = 12_000.0
# Unless depths are given, a variable has about so many values, so that a model opens in memory.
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
    """Which columns have enough data. `medium` holds only those."""
    curves: StoredCurves
    medium: Medium

    @property
    def coordinates(self) -> xr.Dataset:
        modes, hertz = np.unique(self.curves.modes), np.unique(self.curves.frequencies)
        return self.columns.coordinates.assign_coords(
            depth=("depth", self.depths, {"units": "m"}),
            mode=modes if len(modes) > 1 else modes[0],
            frequency=("frequency", hertz, {"units": "Hz"}),
        )

    @property
    def result_bytes(self) -> int:
        """With the records that it is made from."""
        each = 16 * len(self.depths) + 8 * len(self.curves.modes) + self.fits.record.itemsize
        return self.columns.count * each

    @property
    def bands(self) -> list[tuple[dict[str, slice], range]]:
        """The result is made in these."""
        values = len(self.depths) + self.fits.record.itemsize // 8
        return self.columns.bands(BAND_VALUES // values)

    @property
    def fits(self) -> ColumnFits:
        return ColumnFits(self.settings, self.curves, self.numbers, self.medium)


def plan_inversion(
    cubes: CubeLike | Sequence[CubeLike], settings: InversionSettings, runner: Runner
) -> InversionPlan:
    listed = list(cubes) if isinstance(cubes, list | tuple) else [cubes]
    wave = (
        settings.wave
        if settings.wave == "auto"
        else "love"
        if is_love(settings.wave)
        else "rayleigh"
    )
    datasets = [_as_dataset(cube, wave) for cube in listed]
    if wave == "auto":
        settings = replace(settings, wave=_stated_wave(datasets))
    inputs = [str(cube) for cube in listed if is_paths(cube)]
    with naming(", ".join(inputs) or None):
        columns = (cube := CubeCurves(datasets, settings.modes)).columns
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
    with naming(", ".join(inputs) or None):
        curves = cube.stored(chosen, runner)
    have_enough, have_overtones = np.empty((2, columns.count), bool)
    for page in np.split(np.arange(columns.count), range(PAGE, columns.count, PAGE)):
        known = np.isfinite(curves.of(page).velocity)
        have_enough[page] = known.sum(axis=1) >= FEWEST_POINTS
        have_overtones[page] = (
            sum(known[:, curves.modes == n].any(axis=1) for n in {*curves.modes}) > 1
        )
    numbers = _usable(have_enough, seabed[chosen], settings)
    water, (low, high) = (settings.water_velocity, settings.water_density), settings.vs_bounds
    some = curves.of(numbers[:: len(numbers) // _COLUMNS_TO_CHOOSE_LAYERS + 1])
    with naming(", ".join(inputs) or None):
        _check_scale(some.velocity, settings)
    tops = layer_tops(some)
    for name, profiles in (("vp", vp), ("density", density)):
        if profiles is not None:
            profiles.check_reach(name, np.nanmin(seabed) + tops[-1])
    guesses_vp = vp is None and settings.vp_vs_ratio is None and not is_love(settings.wave)
    medium = Medium(tops, seabed, water, vp, density, settings.vp_vs_ratio, (low, high), guesses_vp)
    medium = medium.of(chosen[numbers])
    depths = np.asarray(settings.depths, np.float64)
    if settings.depths is None:
        depths = _even_depths(medium, columns.count)
    if medium.guesses_vp and (~have_overtones[numbers] & (medium.seabed == 0)).any():
        note(
            "One mode cannot tell dry ground from saturated, so vs is taken halfway and vs_std "
            "covers both. For a closer one give vp, or vp_vs_ratio (about 1.75 if dry)."
        )
    return InversionPlan(settings, inputs, columns, seabed[chosen], depths, numbers, curves, medium)


def _stated_wave(datasets: Sequence[xr.Dataset]) -> str:
    waves = {"love" if dataset.attrs.get("wave") == "love" else "rayleigh" for dataset in datasets}
    if len(waves) > 1:
        raise InputError("The curves are of Rayleigh and of Love waves. Invert one kind at a time.")
    return waves.pop()


_FASTEST_IN_KM_S = 10


def _check_scale(velocity: HostArray, settings: InversionSettings) -> None:
    if (fastest := np.nanmax(velocity)) < min(settings.vs_bounds[0] / 1.2, _FASTEST_IN_KM_S):
        raise InputError(
            f"The phase velocities reach only {fastest:.4g} m/s, below vs_bounds. They look like "
            "km/s: head the column 'phase_velocity (km/s)', or set the attribute units. If a cube "
            "is so slow, the positions of its stations were not in metres."
        )


def _as_dataset(cube: Any, wave: str) -> xr.Dataset:
    if is_paths(cube):
        return open_curves(cube, wave)
    if isinstance(cube, xr.DataArray):
        return cube.to_dataset(name="phase_velocity")
    if not isinstance(cube, xr.Dataset):
        raise InputError(f"A cube must be an xarray.Dataset or a path, not {type(cube).__name__}.")
    return cube


def _loaded(given: Given | None, name: str) -> Any:
    is_file = isinstance(given, str | os.PathLike | BucketPath)
    return read_property(cast(PathLike, given), name) if is_file else given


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
