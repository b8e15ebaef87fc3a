"""The starting model as a vertical section, and the coarsest grid that a band allows in it."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.earth import ELASTIC, filled
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import GEOREFERENCE
from ifdg_gpu.datasets.line import Line
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.io.files.places import is_paths
from ifdg_gpu.io.results import open_earth
from ifdg_gpu.simulation.solver.mesh import (
    FEWEST_POINTS,
    HIGHEST_TO_PEAK,
    USUAL_POINTS,
    Mesh,
    make_mesh,
    shortest_wavelength,
)
from ifdg_gpu.simulation.solver.model import Model, standardise_earth
from ifdg_gpu.simulation.survey import EarthLike, Spacing, check_memory

# A Scholte wave is about twice as long as the depth that an S wave reaches in this many periods.
_PERIODS_DOWN = 0.435
# In depth the scheme is of second order at the seabed, so it needs more points than sideways.
_POINTS_IN_DEPTH = 8.0
_CELLS_BEYOND_THE_LINE = 10  # keeps the end sensors away from the absorbing edges
# As a share of its length: how far a model is continued to reach the sensors.
_MOST_OVERHANG = 0.25
_BYTES_A_CELL = 500


@dataclass(frozen=True, eq=False)
class Section:
    model: Model
    """Its x is the distance along the line."""
    line: Line
    axis: str
    coords: dict[str, Any]
    attrs: dict[str, Any]
    """With these three, a result lies where the starting model did."""

    @classmethod
    def of(cls, earth: EarthLike, sensors: HostArray, top: float) -> "Section":
        """A single profile is spread under the `sensors` (x, y), in cells that carry `top` (Hz)."""
        given: Any = open_earth(earth) if is_paths(earth) else earth
        if isinstance(given, xr.Dataset) and given.sizes.get("station", 0) > 1:
            given = _evenly_spaced(given)
        section = standardise_earth(given)
        check_memory(_BYTES_A_CELL * math.prod(section.sizes.values()))
        if {"x", "y"} <= set(section.dims):
            raise InputError(
                "Tomography takes a vertical section, and this model has both x and y. Pick a "
                "line, as with earth.sel(y=...) in Python or --point of `ifdg invert`."
            )
        section = section.as_numpy()
        if any(section[name].isnull().any() for name in ELASTIC):
            logging.getLogger("ifdg_gpu").info("Continuing the model where it is NaN.")
            section = _continued(section.assign(vs=section["vs"].broadcast_like(section["depth"])))
        axis = "y" if "y" in section.dims else "x"
        line = _line_of(section, axis, sensors)
        section = section.reset_coords(drop=True).rename({axis: "x"} if axis != "x" else {})
        if "x" not in section.dims:
            step = wavelength(Model.of(section), top) / USUAL_POINTS
            along, margin = line.along(sensors), _CELLS_BEYOND_THE_LINE * step
            check_memory(_BYTES_A_CELL * section.sizes["depth"] * np.ptp(along) / step)
            section = section.assign_coords(
                x=np.arange(along.min() - margin, along.max() + margin, step)
            )
        whole = {name: section[name].broadcast_like(section["x"]) for name in ELASTIC}
        x = section["x"].values
        coords = {axis: (axis, x, {"units": "m"})} | (
            line.map_coordinates(x) if axis == "x" else {"x": ((), line.origin[0], {"units": "m"})}
        )
        attrs = {name: given.attrs[name] for name in GEOREFERENCE if name in given.attrs}
        return cls(Model.of(section.assign(whole)), line, axis, coords, attrs)


def _continued(section: xr.Dataset) -> xr.Dataset:
    """Return it with no NaN. A column that ends above most others goes on as their median.

    Columns at the rim of a map end early, and their slow sediment must not reach down to the base.
    """
    is_rock, across = section["vs"] > 0, [dim for dim in section["vs"].dims if dim != "depth"]
    if across:
        is_taken = (is_rock.cumsum("depth") > 0) & (is_rock.mean(across) >= 0.5)
        for name in ELASTIC:
            usual = section[name].where(is_rock).where(is_rock.any(across), 0).median(across)
            section[name] = section[name].fillna(usual.where(is_taken))
    return filled(section)


def _evenly_spaced(earth: xr.Dataset) -> xr.Dataset:
    """Return the columns of stations on a line, each at the nearest of evenly spaced places."""
    places = np.column_stack([values_in_si(earth[name], "length", f"'{name}'") for name in "xy"])
    line = Line.through(places)
    along = line.along(places)
    if not line.across(places).max() < 0.05 * np.ptp(along):
        raise InputError("Tomography takes a vertical section. Pick stations that lie on one line.")
    x = np.linspace(along.min(), along.max(), len(along))
    picked = earth.isel(station=np.abs(x[:, None] - along).argmin(axis=1))
    picked = picked.drop_vars(["station", "x", "y", "easting", "northing"], errors="ignore")
    return picked.rename_dims(station="x").assign_coords({"x": x} | line.map_coordinates(x))


def _line_of(section: xr.Dataset, axis: str, sensors: HostArray) -> Line:
    def metres(name: str) -> HostArray:
        return values_in_si(section[name], "length", f"'{name}'")

    number, other = "xy".index(axis), "y" if axis == "x" else "x"
    if axis not in section.dims:
        return Line.through(sensors)
    if other in section.coords:
        return Line.along_axis(number, float(np.median(metres(other))))
    if axis == "x" and {"easting", "northing"} <= set(section.coords):
        first, last = np.column_stack([metres("easting"), metres("northing")])[[0, -1]]
        direction = (last - first) / np.linalg.norm(last - first)
        return Line(first - section["x"].values[0] * direction, direction)
    across = np.sort(sensors[:, 1 - number])
    return Line.along_axis(number, float(across[len(across) // 2]))


def wavelength(model: Model, frequency: float) -> float:
    """Return roughly that of the Scholte wave (m) in the slowest column, and rather less."""
    is_solid, heights = model.vs > 0, np.diff(model.faces)[:, None, None]
    times = heights / np.where(is_solid, model.vs, np.inf)
    spent = np.clip(_PERIODS_DOWN / frequency - (times.cumsum(axis=0) - times), 0, None)
    spent[:-1] = np.minimum(spent, times)[:-1]
    in_water = model.vp.min(where=~is_solid, initial=np.inf) / frequency
    return float(min(2 * (spent * model.vs).sum(axis=0).min(), in_water))


def mesh_for(model: Model, places: HostArray, top: float, spacing: Spacing) -> Mesh:
    """Return a mesh for frequencies up to `top` (Hz) that reaches the `places` (m) on the line."""
    assert model.x is not None
    low, high, step = model.x.low, model.x.high, model.x.step
    beyond = np.maximum([low - places.min(), places.max() - high], 0)
    if beyond.max() > _MOST_OVERHANG * model.x.span:
        raise InputError(
            f"The sources and receivers lie from {places.min():.8g} to {places.max():.8g} m along "
            f"the line, and the model from {low:.8g} to {high:.8g} m. Check their units and origin."
        )
    extent = np.array([[low, high] + step * np.ceil(beyond / step - 0.5001) * [-1, 1]])
    shortest = wavelength(model, top)
    if spacing == "auto":
        height = shortest_wavelength(model, top / HIGHEST_TO_PEAK) / _POINTS_IN_DEPTH
        return make_mesh(model, shortest / USUAL_POINTS, extent, height)
    assert not isinstance(spacing, str)
    if (points := shortest / (spacing or step)) < 0.8 * FEWEST_POINTS:
        warn(
            f"The grid has {points:.1f} points a wavelength at {top:.3g} Hz, the top of the band, "
            'so delays will be biased. Give a spacing of "auto", or a lower fmax.'
        )
    return make_mesh(model, spacing, extent)
