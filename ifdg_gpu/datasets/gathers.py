"""The layout of gathers and spectra: names, units and checks."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes, Stations
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, si_factor

MAX_AXIS_LENGTH = 10_000_000
MAX_NODES = 100_000_000

DIMENSION_ORDER = ("source", "component", "station", "y", "x", "time", "frequency")
COORDINATE_UNITS: dict[str, tuple[Quantity, str]] = {
    "x": ("length", "m"),
    "y": ("length", "m"),
    "source_x": ("length", "m"),
    "source_y": ("length", "m"),
    "time": ("time", "s"),
    "frequency": ("frequency", "Hz"),
}
_NAMES = {name: name for name in ("amplitude", *DIMENSION_ORDER, *COORDINATE_UNITS)} | {
    "lag": "time"
}
GEOREFERENCE = ("crs", "grid_rotation", "grid_convergence")
"""The attributes that place x and y on the Earth."""
COMPONENTS = "PXYZRT12"
"""In their order. 1 and 2 are horizontals of unknown azimuth."""
STACKS = {
    "amplitude": "window_count",
    "first_half": "first_half_count",
    "second_half": "second_half_count",
}
"""The variables that may hold samples, and those that count their windows."""
_VERTICAL_COMPONENTS = ("ZZ", "Z")


def check_plausible_sizes(sizes: Mapping[Hashable, int]) -> None:
    """Refuse sizes that only a damaged header would claim, before anything is allocated."""
    nodes = math.prod(size for name, size in sizes.items() if str(name).lower() in ("x", "y"))
    if max(sizes.values(), default=0) > MAX_AXIS_LENGTH or nodes > MAX_NODES:
        claim = ", ".join(f"{name} = {size:,}" for name, size in sizes.items())
        raise InputError(
            f"The header claims a size of {claim}. The limits are {MAX_AXIS_LENGTH:,} along one "
            f"axis and {MAX_NODES:,} nodes, so it is probably damaged. Write the data again."
        )


def standardise_gathers(gathers: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return the gathers with standard names and float64 SI coordinates. Reads no samples."""
    if isinstance(gathers, xr.DataArray):
        gathers = gathers.to_dataset(name="amplitude")
    if not isinstance(gathers, xr.Dataset):
        raise InputError(
            f"Gathers must be an xarray.Dataset or a path, not {type(gathers).__name__}."
        )
    present = {*gathers.variables, *gathers.dims}
    renames = {
        name: standard
        for name in present
        if (standard := _NAMES.get(str(name).lower())) and standard not in present
    }
    gathers, encoding = gathers.rename(renames), gathers.encoding
    if "amplitude" not in gathers.data_vars:
        found = ", ".join(map(str, gathers.data_vars)) or "none"
        raise InputError(
            f"Gathers need a variable named 'amplitude' (found: {found}). Rename the samples to it."
        )
    _check_amplitude(gathers["amplitude"].variable)
    gathers = gathers.set_coords([name for name in COORDINATE_UNITS if name in gathers.variables])
    converted = {name: in_si(gathers, name) for name in COORDINATE_UNITS if name in gathers}
    gathers = gathers.assign_coords(converted)
    _check_coordinates(gathers)
    gathers.encoding = encoding
    return gathers


def _check_amplitude(amplitude: xr.Variable) -> None:
    check_plausible_sizes(amplitude.sizes)
    required = set(amplitude.dims) - {"source", "component"}
    if required - {"time", "frequency"} not in ({"y", "x"}, {"station"}) or (
        {"time", "frequency"} <= required
    ):
        raise InputError(
            f"'amplitude' has the dimensions {amplitude.dims}. It needs source, y, x (or station) "
            "and time (or frequency), in any order, and may have component. Rename them."
        )
    if 0 in amplitude.shape:
        raise InputError(f"'amplitude' is empty: its sizes are {dict(amplitude.sizes)}.")
    if amplitude.dtype.kind not in ("fiu" if "time" in required else "fiuc"):
        raise InputError(
            f"'amplitude' holds {amplitude.dtype} values. Traces in time must be real numbers; "
            "complex spectra need a 'frequency' axis."
        )


def in_si(gathers: xr.Dataset, name: str) -> xr.Variable:
    quantity, si_unit = COORDINATE_UNITS[name]
    coordinate = gathers[name].variable
    # A source position without a unit is in the unit of the axis that it is measured along.
    along = gathers.variables.get(name.removeprefix("source_"), coordinate)
    unit = str(coordinate.attrs.get("units", along.attrs.get("units", "")))
    if coordinate.dtype.kind == "m":
        values = coordinate.values / np.timedelta64(1, "s")
    elif coordinate.dtype.kind in "fiu":
        values = coordinate.values.astype(np.float64) * si_factor(unit, quantity, f"'{name}'")
    else:
        raise InputError(
            f"The coordinate '{name}' holds {coordinate.dtype} values; give numbers in {si_unit}."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"The coordinate '{name}' has missing or infinite values. Fill them in. If a zero was "
            "read as missing from a Zarr store, open the store with open_gathers."
        )
    kept = {key: value for key, value in coordinate.attrs.items() if key != "dtype"}
    return xr.Variable(coordinate.dims, values, kept | {"units": si_unit})


def _check_coordinates(gathers: xr.Dataset) -> None:
    dims = gathers["amplitude"].dims
    last_axis = "time" if "time" in dims else "frequency"
    for name in ("x", "y", last_axis):
        if name not in gathers.coords:
            named = "'time' (or 'frequency')" if name == last_axis else f"'{name}'"
            raise InputError(
                f"The coordinate {named} is missing. Add it with assign_coords, in "
                f"{COORDINATE_UNITS[name][1]}."
            )
    if last_axis not in dims and gathers[last_axis].ndim:
        raise InputError("'amplitude' needs a time or frequency dimension.")
    for name, partner in (("source_x", "source_y"), ("source_y", "source_x")):
        if name in gathers.coords and partner not in gathers.coords:
            raise InputError(
                f"The coordinate '{partner}' is missing. Add it beside '{name}', in m."
            )
        if name in gathers.coords and gathers[name].size != gathers.sizes.get("source", 1):
            raise InputError(f"The coordinate '{name}' needs one value for each source.")


def component_names(gathers: xr.Dataset) -> list[str]:
    if "component" not in gathers.variables:
        return []
    values = np.atleast_1d(gathers["component"].values)
    return [(v.decode() if isinstance(v, bytes) else str(v)).strip().upper() for v in values]


def component_coordinate(names: Sequence[str]) -> dict[str, Any]:
    """Return the coordinate of these components: an axis, a scalar for one, or none if unnamed."""
    if len(names) > 1:
        return {"component": [name or "?" for name in names]}
    return {"component": names[0]} if names[0] else {}


def select_component(gathers: xr.Dataset, component: str | None) -> xr.Dataset:
    """Return one component of gathers or records; by default the vertical, or the only one."""
    names = component_names(gathers)
    has_axis = "component" in gathers["amplitude"].dims
    wanted = _VERTICAL_COMPONENTS if component is None else (component.strip().upper(),)
    index = next((names.index(name) for name in wanted if name in names), None)
    if index is None and component is None and gathers.sizes.get("component", 1) == 1:
        index = 0
    if index is None:
        raise InputError(
            f"The data have no component {' or '.join(wanted)}; "
            + (f"choose one of {', '.join(names)}." if names else "they name no components.")
        )
    return gathers.isel(component=index) if has_axis else gathers


def stations_of(dataset: xr.Dataset) -> Stations:
    if any(dataset[name].dims != ("station",) for name in "xy"):
        raise InputError("The coordinates 'x' and 'y' need one value for each station.")
    return Stations(np.column_stack([dataset["x"].values, dataset["y"].values]))


def node_positions(gathers: xr.Dataset) -> HostArray:
    """Return rows of (x, y) in m, of stations or of a grid's rows in turn."""
    if "station" in gathers["amplitude"].dims:
        return stations_of(gathers).positions
    return np.stack(np.meshgrid(gathers["x"].values, gathers["y"].values), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Geometry:
    """Where and when one component of gathers or spectra was sampled."""

    nodes: Nodes
    source_count: int
    sources: HostArray | None
    """Rows of (x, y) in m."""
    time: Axis | None
    """Lags in s; None for spectra."""
    frequencies: HostArray | None
    """In Hz; None for traces in time."""

    @classmethod
    def of(cls, gathers: xr.Dataset) -> "Geometry":
        """Describe standardised gathers, and check that their axes are even."""
        dims = gathers["amplitude"].dims
        nodes: Nodes
        if "station" in dims:
            nodes = stations_of(gathers)
        else:
            nodes = Grid(*(Axis.from_values(gathers[name].values, name, "m") for name in "yx"))
        sources = None
        if "source_x" in gathers.coords:
            sources = np.column_stack([gathers["source_x"].values, gathers["source_y"].values])
        count = gathers.sizes["source"] if "source" in dims else 1
        if "time" in dims:
            time = Axis.from_values(gathers["time"].values, "time", "s")
            return cls(nodes, count, sources, time, None)
        return cls(nodes, count, sources, None, np.atleast_1d(gathers["frequency"].values))

    def offsets(self, source: int) -> HostArray | None:
        """Return each node's distance (m) from a source, if positions are known."""
        return None if self.sources is None else self.nodes.offsets(self.sources[source])
