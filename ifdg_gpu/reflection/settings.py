"""What a user chooses for a reflectivity image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive, positive_values
from ifdg_gpu.datasets.errors import InputError, warn

METHODS = ("interferometry", "updown")
MOST_LAYERS = 1000
_SLOWEST_P_WAVE, _WATER_VELOCITIES = 100.0, (1300.0, 1700.0)
_UNITS = {"Hz": "fmin fmax", "s": "max_time wavelet_length window"}
_UNITS["m"] = "max_offset aperture spacing"


@dataclass(frozen=True)
class Settings:
    """In SI units, as in `reflectivity_image`. None leaves the choice to the data."""

    water_depth: float
    thickness: tuple[float, ...]
    """Of all layers but the last."""
    vp: tuple[float, ...]
    method: str
    component: str
    water_velocity: float
    stabilisation: float
    fmin: float | None
    fmax: float | None
    max_time: float | None
    max_offset: float | None
    aperture: float | None
    spacing: float | None
    wavelet_length: float | None
    window: float | None

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        for name, unit in (("water_depth", "m"), ("water_velocity", "m/s"), ("stabilisation", "")):
            given[name] = positive(given[name], name, unit)
        for unit, names in _UNITS.items():
            given |= {n: positive(given[n], n, unit) for n in names.split() if given[n] is not None}
        if not _WATER_VELOCITIES[0] <= given["water_velocity"] <= _WATER_VELOCITIES[1]:
            raise InputError(f"water_velocity is {given['water_velocity']:g}. Give it in m/s.")
        method, component = str(given["method"]).lower(), str(given["component"]).upper()
        if method not in METHODS:
            raise InputError(f"The method is {method!r}; choose {' or '.join(METHODS)}.")
        if component not in ("P", "Z"):
            raise InputError(f"The component is {component!r}; choose P or Z.")
        thickness, vp = _layers(given["thickness"], given["vp"])
        water = given["water_depth"], given["water_velocity"]
        if len(thickness) and np.allclose((thickness[0], vp[0]), water, 0.015):
            warn("The first layer matches the water, and is left out. Layers start at the seabed.")
            thickness, vp = thickness[1:], vp[1:]
        given |= {"thickness": tuple(thickness.tolist()), "vp": tuple(vp.tolist())}
        given |= {"method": method, "component": component}
        return cls(**given)


def _layers(thickness: ArrayLike, vp: ArrayLike) -> tuple[HostArray, HostArray]:
    speeds = positive_values(vp, "vp", "m/s", MOST_LAYERS)
    if speeds.min() < _SLOWEST_P_WAVE:
        raise InputError(f"A layer's vp is {speeds.min():g}. Give it in m/s.")
    listed = np.array(thickness, object).ravel()
    if len(speeds) - len(listed) not in (0, 1):
        raise InputError(
            f"There are {len(listed)} values of thickness and {len(speeds)} of vp. List both from "
            "the seabed down; the last layer needs no thickness."
        )
    above = listed[: len(speeds) - 1].tolist()
    return positive_values(above, "thickness", "m", MOST_LAYERS) if above else np.zeros(0), speeds
