"""The dispersion curves of a cube, or of one cube for each mode, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive_values
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.units import si_factor, values_in_si
from ifdg_gpu.dispersion.modes import checked_modes

FEWEST_POINTS = 3
_MOST_FREQUENCIES = 10_000
_ERROR_IF_NONE_IS_GIVEN = 0.01


@dataclass(frozen=True)
class Curves:
    """A point of a curve is a mode and a frequency."""

    modes: HostArray
    frequencies: HostArray
    """In Hz, for each point."""
    velocity: HostArray
    """In m/s on (column, point), and NaN where there is none."""
    error: HostArray
    """The standard error, as a share of the velocity."""

    def of(self, columns: HostArray | slice) -> "Curves":
        return replace(self, velocity=self.velocity[columns], error=self.error[columns])

    @property
    def have_enough(self) -> HostArray:
        return np.asarray(np.isfinite(self.velocity).sum(axis=1) >= FEWEST_POINTS)


def read_curves(cubes: Sequence[xr.Dataset], modes: Sequence[int] | None) -> tuple[Curves, Columns]:
    """Return the curves of cubes whose modes are listed, are their coordinate, or count from 0."""
    parts = [part for cube in cubes for part in _split_modes(cube)]
    if modes is None:
        modes = [int(part["mode"]) if "mode" in part.coords else n for n, part in enumerate(parts)]
    numbers = checked_modes(modes)
    if len(numbers) != len(parts):
        raise InputError(f"modes lists {len(numbers)}, and the data hold {len(parts)} mode(s).")
    columns, curves = Columns.of(parts[0]["phase_velocity"], parts[0].attrs), []
    for part, mode in zip(parts, numbers, strict=True):
        own = Columns.of(part["phase_velocity"])
        if own.dims != columns.dims or not columns.lie_as(own):
            raise InputError("The cubes of the modes are at different nodes. Map them alike.")
        curves.append(_one_mode(part, int(mode), columns))
    joined = (np.concatenate(field, axis=-1) for field in zip(*curves, strict=True))
    return Curves(*joined), columns


def _split_modes(cube: xr.Dataset) -> list[xr.Dataset]:
    velocity = cube.get("phase_velocity")
    if velocity is None or "frequency" not in velocity.dims or "frequency" not in cube.coords:
        raise InputError(
            "The data need a variable 'phase_velocity' along a coordinate 'frequency', as the "
            "cube of `ifdg run` has."
        )
    if "mode" not in velocity.dims:
        return [cube]
    return [cube.isel(mode=n) for n in range(cube.sizes["mode"])]


def _one_mode(cube: xr.Dataset, mode: int, columns: Columns) -> tuple[HostArray, ...]:
    hertz = values_in_si(cube["frequency"], "frequency", "'frequency'")
    hertz = positive_values(hertz, "The cube's frequencies", "Hz", _MOST_FREQUENCIES)
    template = cube["phase_velocity"]

    def load(name: str) -> HostArray:
        unit = cube[name].attrs.get("units", template.attrs.get("units", ""))
        values = columns.flattened(cube[name].broadcast_like(cube["frequency"])).T
        return np.asarray(values.astype(np.float32, "C") * si_factor(str(unit), "velocity", name))

    velocity = load("phase_velocity")
    std = np.full_like(velocity, np.nan)
    if "phase_velocity_std" in cube:
        std = load("phase_velocity_std")
    if (impossible := (velocity <= 0) | np.isinf(velocity) | (std < 0)).any():
        warn(
            f"{impossible.sum():,} phase velocities are not above 0 or are infinite, or have a "
            "negative error. They are left out."
        )
        velocity[impossible] = np.nan
    if np.isnan(std).all():
        return (
            np.full(hertz.size, mode),
            hertz,
            velocity,
            np.full_like(std, _ERROR_IF_NONE_IS_GIVEN),
        )
    velocity[~np.isfinite(std)] = np.nan
    return np.full(hertz.size, mode), hertz, velocity, std / velocity
