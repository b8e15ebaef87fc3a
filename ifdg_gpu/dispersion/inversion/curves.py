"""The dispersion curves of a cube, or of one cube for each mode, a band of columns at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import positive_values
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.units import si_factor, values_in_si
from ifdg_gpu.dispersion.modes import checked_modes
from ifdg_gpu.execution.runner import Runner

FEWEST_POINTS = 3
_MOST_FREQUENCIES = 10_000  # more is a wrong axis
# As a share of the velocity: that of a careful pick.
_ERROR_IF_NONE_IS_GIVEN = 0.01
# Columns are worked on in bands of so many values, and stored in pages of so many columns.
BAND_VALUES, PAGE = 1_000_000, 1024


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


@dataclass(frozen=True)
class StoredCurves:
    """The curves of any number of columns, kept column by column."""

    modes: HostArray
    frequencies: HostArray
    values: Array
    """The velocity and its standard error (m/s), on (column, 2, point)."""
    has_errors: HostArray
    """Whether each point's mode has an error anywhere."""

    def of(self, columns: HostArray) -> Curves:
        velocity, std = rows_of(self.values, columns).transpose(1, 0, 2)
        velocity = np.where(np.isfinite(std) | ~self.has_errors, velocity, np.nan)
        error = np.where(self.has_errors, std / velocity, _ERROR_IF_NONE_IS_GIVEN)
        return Curves(self.modes, self.frequencies, velocity, error)


def rows_of(array: Array, rows: HostArray) -> HostArray:
    """Return any rows of an array that is read by slices."""
    found = np.empty((len(rows), *array.shape[1:]), array.dtype)
    for page in np.unique(pages := rows // PAGE).tolist():
        own = rows[here := pages == page]
        found[here] = array[own.min() : own.max() + 1, :][own - own.min()]
    return found


class CubeCurves:
    """Cubes whose modes are listed, are their coordinate, or count from 0."""

    def __init__(self, cubes: Sequence[xr.Dataset], modes: Sequence[int] | None) -> None:
        self._parts = parts = [part for cube in cubes for part in _split_modes(cube)]
        if modes is None:
            modes = [int(p["mode"]) if "mode" in p.coords else n for n, p in enumerate(parts)]
        numbers = checked_modes(modes)
        if len(numbers) != len(parts):
            raise InputError(f"modes lists {len(numbers)}, and the data hold {len(parts)} mode(s).")
        self.columns, hertz = Columns.of(parts[0]["phase_velocity"], parts[0].attrs), []
        for part in parts:
            own = Columns.of(part["phase_velocity"])
            if own.dims != self.columns.dims or not self.columns.lie_as(own):
                raise InputError("The cubes of the modes are at different nodes. Map them alike.")
            values = values_in_si(part["frequency"], "frequency", "'frequency'")
            hertz.append(positive_values(values, "The cube's frequencies", "Hz", _MOST_FREQUENCIES))
        self._modes = np.repeat(numbers, [len(own) for own in hertz])
        self._frequencies = np.concatenate(hertz)

    def stored(self, chosen: HostArray, runner: Runner) -> StoredCurves:
        """Return the curves of these columns. A cube lies map by map, which suits no column."""
        shape, impossible = (len(chosen), 2, len(self._modes)), 0
        values, has_errors = runner.array("curves", shape, "f4", (PAGE, *shape[1:])), False
        # A cube's chunks are decoded whole for each band, so these bands are long.
        for box, span in self.columns.bands(2 * BAND_VALUES // shape[2]):
            if not (rows := np.flatnonzero((chosen >= span.start) & (chosen < span.stop))).size:
                continue
            own = np.concatenate([self._read(part.isel(box)) for part in self._parts], axis=2)
            velocity, std = (own := own[chosen[rows] - span.start]).transpose(1, 0, 2)
            velocity[wrong := (velocity <= 0) | np.isinf(velocity) | (std < 0)] = np.nan
            impossible = impossible + wrong.sum()
            has_errors = has_errors | ~np.isnan(std).all(axis=0)
            for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) > 1) + 1):
                values[rows[run[0]] : rows[run[-1]] + 1, :] = own[run]
        if impossible:
            warn(
                f"{impossible:,} phase velocities are not above 0 or are infinite, or have a "
                "negative error. They are left out."
            )
        by_mode = np.isin(self._modes, self._modes[has_errors])
        return StoredCurves(self._modes, self._frequencies, values, by_mode)

    def _read(self, cube: xr.Dataset) -> HostArray:
        template, shape = cube["phase_velocity"], tuple(cube.sizes[d] for d in self.columns.dims)
        columns = replace(self.columns, shape=shape)
        values = np.full((columns.count, 2, cube.sizes["frequency"]), np.nan, np.float32)
        for index, name in enumerate(("phase_velocity", "phase_velocity_std")):
            if name in cube:
                unit = cube[name].attrs.get("units", template.attrs.get("units", ""))
                maps = cube[name].compute().broadcast_like(cube["frequency"])
                values[:, index] = columns.flattened(maps).T * si_factor(
                    str(unit), "velocity", name
                )
        return values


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
