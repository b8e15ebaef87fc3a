"""The layout of a phase-velocity cube."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.gathers import GEOREFERENCE
from ifdg_gpu.datasets.results import Piece, Sink

Maps: TypeAlias = dict[str, HostArray]
"""Variables of a cube by name."""
Deliver: TypeAlias = Callable[[slice, Maps, int], None]
"""Takes the maps of some frequencies, and of one place on the mode axis."""


class NodeStatus(IntEnum):
    GOOD = 0
    DEAD = 1
    NOISY = 2
    REVERSED = 3


CUBE_VARIABLES: dict[str, dict[str, Any]] = {
    "phase_velocity": {"units": "m/s", "long_name": "phase velocity"},
    "phase_velocity_std": {"units": "m/s", "long_name": "standard error of the phase velocity"},
    "phase_velocity_noise": {"units": "m/s", "long_name": "part of that error which noise makes"},
    "coherence": {"units": "1", "long_name": "share of the field that one velocity explains"},
    "fold": {"units": "1", "long_name": "number of gathers or windows stacked"},
    "anisotropy": {"units": "%", "long_name": "fast minus slow velocity, over their mean"},
    "anisotropy_std": {"units": "%", "long_name": "standard error of the anisotropy"},
    "fast_azimuth": {"units": "degree", "long_name": "fast direction, clockwise from north"},
    "fast_azimuth_std": {"units": "degree", "long_name": "standard error of the fast direction"},
    "array_velocity": {"units": "m/s", "long_name": "mean phase velocity of the array"},
    "node_gain": {"units": "1", "long_name": "gain that the node was divided by"},
    "node_clock": {"units": "s", "long_name": "delay that was taken off the node's traces"},
    "node_status": {
        "units": "1",
        "long_name": "what was found of the node",
        "flag_values": [int(status) for status in NodeStatus],
        "flag_meanings": " ".join(status.name.lower() for status in NodeStatus),
    },
}
LOWEST_COHERENCE = 0.35
"""Below this the robust preset gives no velocity."""
CORE_VARIABLES = ("phase_velocity", "phase_velocity_std", "coherence", "fold")
ANISOTROPY_VARIABLES = ("anisotropy", "anisotropy_std", "fast_azimuth", "fast_azimuth_std")


def map_names(anisotropy: bool, repair: bool) -> tuple[str, ...]:
    """Return the variables that have a map at each frequency. Each takes 4 bytes a value."""
    return CORE_VARIABLES + ANISOTROPY_VARIABLES * anisotropy + ("node_gain",) * repair


def empty_maps(shape: tuple[int, ...], names: Iterable[str]) -> Maps:
    """Return variables with nothing constrained."""
    return {
        name: np.zeros(shape, np.int32) if name == "fold" else np.full(shape, np.nan, np.float32)
        for name in names
    }


def node_dims(dataset: xr.Dataset) -> tuple[str, ...]:
    return ("station",) if dataset["x"].dims == ("station",) else ("y", "x")


def cube_coordinates(
    data: xr.Dataset, frequencies: HostArray, modes: Sequence[int] | None = None
) -> xr.Dataset:
    """Return a dataset with only the coordinates of the cube of these gathers or records."""
    coords: dict[str, Any] = {"frequency": ("frequency", frequencies, {"units": "Hz"})}
    coords |= {name: (data[name].dims, data[name].values, {"units": "m"}) for name in "xy"}
    coords |= {} if modes is None else {"mode": ("mode", np.array(modes, np.int64))}
    for name in ("easting", "northing", "station"):
        if name in data.variables:
            coords[name] = data[name].variable
    attrs = {name: data.attrs[name] for name in GEOREFERENCE if name in data.attrs}
    return xr.Dataset(coords=coords, attrs=attrs)


def write_maps(
    sink: Sink, coordinates: xr.Dataset, band: slice, maps: Mapping[str, HostArray], mode: int = 0
) -> None:
    """With its first two arguments, this is a `Deliver`."""
    parts = {"mode": (slice(mode, mode + 1), 1), "frequency": (band, -1)}
    for name, values in maps.items():
        dims = ("mode",) * ("mode" in coordinates.sizes and not name.startswith("node_"))
        dims += ("frequency",) * (name not in ("node_status", "node_clock"))
        dims += node_dims(coordinates) * (name != "array_velocity")
        sizes = {dim: coordinates.sizes[dim] for dim in dims}
        box, shape = zip(*(parts.get(d, (slice(None), n)) for d, n in sizes.items()), strict=True)
        sink.write(Piece(name, sizes, CUBE_VARIABLES[name], box, values.reshape(shape)))
