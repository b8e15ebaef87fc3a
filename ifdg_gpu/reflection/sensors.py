"""The line of sensors, their two components, and the shots that lie on that line."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import component_names, node_positions
from ifdg_gpu.datasets.line import Line

FEWEST_SHOTS = 8
# As a share of its distance. A ray this far out of the plane shortens a two-way time by 0.6 %.
_MOST_OFF_LINE = 0.1
_NEARLY_PARALLEL = np.cos(np.radians(15))


def usual_spacing(shots: HostArray) -> float:
    """Return the gap (m) that a point on the line is most likely in, so repeats do not count."""
    gaps = np.diff(np.unique(shots))
    kept = np.sort(gaps[gaps <= 4 * np.percentile(gaps, 90)])  # the rest are holes
    return float(kept[np.searchsorted(np.cumsum(kept), kept.sum() / 2)])


@dataclass(frozen=True, eq=False)
class Sensors:
    data: xr.Dataset
    """Lazy gathers or records."""
    components: list[int]
    """The numbers of P and Z."""
    line: Line
    places: HostArray
    """Rows of (x, y) in m."""

    @classmethod
    def of(cls, data: xr.Dataset, water_depth: float) -> "Sensors":
        names = component_names(data)
        if lacking := [name for name in "PZ" if name not in names]:
            raise InputError(
                f"The data lack the component {' and '.join(lacking)} (found: "
                f"{', '.join(names) or 'none named'}). The downgoing wave is found from both the "
                "hydrophone, P, and the vertical geophone, Z; in SEG-Y, trace codes 11 and 12."
            )
        places = node_positions(data)
        line = _line_through(places, shot_positions(data) if "source_x" in data else places)
        width, length = line.across(places).max(), np.ptp(line.along(places))
        if width > _MOST_OFF_LINE * max(length, water_depth / 2):
            raise InputError(
                f"The sensors are not on one line: some are {width:.0f} m off the best one, which "
                f"is {length:.0f} m long. Pick one line of them."
            )
        return cls(data, [names.index(name) for name in "PZ"], line, places)

    @property
    def along(self) -> HostArray:
        return self.line.along(self.places)

    @property
    def spacing(self) -> float:
        """Between most sensors (m), whatever outliers there are; 0 if all are in one place."""
        gaps = np.diff(np.unique(self.along))
        return float(np.median(gaps)) if gaps.size else 0.0

    def traces(self, sensor: int, shots: HostArray) -> HostArray:
        """Read (shot, P and Z, sample)."""
        amplitude = self.data["amplitude"].variable
        dims = [dim for dim in ("station", "y", "x") if dim in amplitude.dims]
        node = np.unravel_index(sensor, [amplitude.sizes[dim] for dim in dims])
        amplitude = amplitude.isel(dict(zip(dims, map(int, node), strict=True)))
        both = (amplitude.isel(component=n, source=shots).load() for n in self.components)
        return np.stack(
            [part.transpose("source", "time").to_numpy() for part in both], 1, dtype=float
        )


def shot_positions(gathers: xr.Dataset) -> HostArray:
    return np.column_stack([gathers["source_x"].values, gathers["source_y"].values])


def _line_through(sensors: HostArray, shots: HostArray) -> Line:
    """A short array points less surely than the ship's track, so that is preferred."""
    own, track = Line.through(sensors), Line.through(shots).direction
    if np.ptp(sensors, axis=0).any() and abs(own.direction @ track) < _NEARLY_PARALLEL:
        return own
    centre = sensors.mean(axis=0)
    distances = (sensors - centre) @ track
    ends = distances.min(), max(distances.max(), distances.min() + 1)
    return Line.through(centre + np.outer(ends, track))


@dataclass(frozen=True, eq=False)
class Shots:
    """In their order along the line."""

    numbers: HostArray
    along: HostArray
    places: HostArray

    @classmethod
    def on_line(cls, sensors: Sensors, height: float, max_offset: float) -> "Shots":
        """`height` is that of the shots above the seabed (m)."""
        places, line, nodes = shot_positions(sensors.data), sensors.line, sensors.along
        along, across = line.along(places), line.across(places)
        beyond = np.maximum(nodes.min() - along, along - nodes.max()).clip(0)
        is_on = across <= _MOST_OFF_LINE * np.hypot(beyond, height)
        is_off, near = ~is_on & (beyond <= max_offset), along[is_on & (beyond <= max_offset)]
        if is_off.any():
            message = (
                f"{is_off.sum():,} of {len(along):,} shots are off the line of sensors, by up to "
                f"{across[is_off].max():.0f} m"
            )
            overhead = along[is_on & (beyond <= height / 3)]
            if len(overhead) < 2 or np.ptp(overhead) < height / 3:
                raise InputError(
                    f"{message}, and the limit is about {_MOST_OFF_LINE * height:.0f} m. Give "
                    "shots along the line, and check their positions and the water depth."
                )
            warn(f"{message}, and are left out.")
        if len(np.unique(near)) < FEWEST_SHOTS:
            raise InputError(
                f"{len(np.unique(near))} shot positions lie within {max_offset:g} m of the "
                f"sensors, and {FEWEST_SHOTS} are needed. Check the positions and the water "
                "depth, or raise max_offset."
            )
        order = np.flatnonzero(is_on)[np.argsort(along[is_on], kind="stable")]
        return cls(order, along[order], places[order])
