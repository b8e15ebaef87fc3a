"""A section as it is stacked, and the dataset that it becomes."""

import json
import logging
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import GEOREFERENCE
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.reflection.survey import Survey

_MOST_VALUES = 50_000_000
MOST_ROWS_SHOWN = 400
_METRES, _SECONDS = {"units": "m"}, {"units": "s"}


class Example(NamedTuple):
    """One gather, before its moveout."""

    title: str
    traces: HostArray
    """On (shot, lag)."""
    offsets: HostArray
    lags: HostArray
    taper: HostArray


class Section:
    """Arrays are on (x, time)."""

    def __init__(self, survey: Survey, spacing: float, margin: float) -> None:
        """Columns are `spacing` (m) apart, and reach `margin` (m) past the outer sensors."""
        self._survey, self.spacing, along = survey, spacing, survey.sensors.along
        extra = round(margin / spacing)
        shape = round(np.ptp(along) / spacing) + 2 * extra + 1, len(survey.rays.times)
        if shape[0] * shape[1] > _MOST_VALUES:
            raise InputError(
                f"The section would have {shape[0]:,} x {shape[1]:,} samples, and the limit is "
                f"{_MOST_VALUES:,}. Give a wider spacing or a shorter max_time."
            )
        self.x = along.min() + spacing * (np.arange(shape[0]) - extra)
        self._total, self._fold = np.zeros(shape), np.zeros(shape, np.int32)
        self.resolution: HostArray | None = None
        self.example: Example | None = None

    def column(self, place: float) -> int:
        return int(np.clip(round((place - self.x[0]) / self.spacing), 0, len(self.x) - 1))

    def add(self, column: int, trace: HostArray) -> None:
        """Stack a trace, which is NaN where it is muted."""
        self._total[column] += np.nan_to_num(trace)
        self._fold[column] += np.isfinite(trace)

    def dataset(self, chosen: dict[str, Any]) -> xr.Dataset:
        """`chosen` holds the settings that the method has filled in."""
        survey, is_imaged = self._survey, self._fold > 0
        rays, sensors, dims = survey.rays, survey.sensors, ("x", "time")
        if not is_imaged.any():
            raise InputError(
                "The geometry images no depth: no reflection between the sensors has its shot "
                f"within {survey.max_offset:g} m. Give shots beyond the ends of the line, a larger "
                "max_offset or max_time, or the method updown."
            )
        depth = survey.settings.water_depth + rays.depth
        seen = np.where(is_imaged, depth, np.nan)
        image = self._total / np.where(is_imaged, self._fold, np.nan)
        factors = [survey.calibrations.get(n, np.nan) for n in range(len(sensors.places))]
        variables: dict[str, Any] = {
            "reflectivity": (
                dims,
                image.astype("f4"),
                _about("reflected over direct pressure", "1"),
            ),
            "fold": (dims, self._fold, _about("sensors or pairs stacked", "1")),
            "min_depth": ("x", np.fmin.reduce(seen, axis=1), _about("shallowest imaged", "m")),
            "max_depth": ("x", np.fmax.reduce(seen, axis=1), _about("deepest imaged", "m")),
            "calibration": ("sensor", factors, {"long_name": "direct pressure over velocity"}),
        }
        coords = sensors.line.map_coordinates(self.x) | {
            "x": ("x", self.x, _METRES),
            "time": ("time", rays.times, _about("two-way time below the seabed", "s")),
            "depth": ("time", depth, _METRES),
            "sensor_x": ("sensor", sensors.along, _METRES),
        }
        if self.resolution is not None:
            about = _about("depth step that moves the stationary point by one shot", "m")
            variables["depth_resolution"] = dims, self.resolution.astype("f4"), about
        if (example := self.example) is not None:
            rows = slice(None, None, -(-len(example.offsets) // MOST_ROWS_SHOWN))
            about = _about(example.title, "1")
            variables["gather"] = ("shot", "lag"), example.traces[rows].astype("f4"), about
            variables["taper"] = "shot", example.taper[rows], {"units": "1"}
            coords["offset"] = "shot", example.offsets[rows], _METRES
            coords["lag"] = "lag", example.lags, _SECONDS
        settings = asdict(survey.settings) | chosen
        settings |= {"fmin": survey.band.fmin, "fmax": survey.band.fmax, "spacing": self.spacing}
        settings |= {"max_time": rays.times[-1], "wavelet_length": survey.wavelet_length}
        attrs = {
            name: sensors.data.attrs[name] for name in GEOREFERENCE if name in sensors.data.attrs
        }
        attrs |= {"muted": self._muted(), "edits": json.dumps(survey.edits)}
        logging.getLogger("ifdg_gpu").info("Muted: %s.", attrs["muted"])
        section = xr.Dataset(variables, coords, attrs | provenance(survey.backend.name, settings))
        used = np.flatnonzero(is_imaged.any(axis=1))
        return section.isel(x=slice(used[0], used[-1] + 1))

    def _muted(self) -> str:
        rays, is_imaged = self._survey.rays, self._fold > 0

        def level(sample: int) -> str:
            return f"{rays.times[sample]:.3g} s ({rays.depth[sample]:.0f} m below the seabed)"

        columns = is_imaged[is_imaged.any(axis=1)]
        first, last = columns.argmax(axis=1), len(rays.times) - 1 - columns[:, ::-1].argmax(axis=1)
        text = f"everywhere above {level(first.min())}"
        if first.max() > first.min():
            text += f", and in places down to {level(first.max())}"
        return text + (f"; in places below {level(last.min())}" if not columns[:, -1].all() else "")


def _about(meaning: str, unit: str) -> dict[str, str]:
    return {"units": unit, "long_name": meaning}
