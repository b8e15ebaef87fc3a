"""Earth models from a few numbers: gradients, layers, bathymetry and salt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.earth import EARTH_VARIABLES, ELASTIC

Elastic = tuple[float, float, float]
"""vp, vs (m/s) and density (kg/m3)."""
WATER, SALT = (1500.0, 0.0, 1000.0), (4480.0, 2500.0, 2100.0)


class Layer(NamedTuple):
    top: float
    """Below the seabed (m), which the layer follows."""
    values: Elastic
    gradients: Elastic = (0.0, 0.0, 0.0)
    """For each metre below its top."""


class Hill(NamedTuple):
    """A Gaussian mound on the seabed, or with a negative height a hollow. All in m."""

    x: float
    y: float
    radius: float
    """Its standard deviation."""
    height: float


class Salt(NamedTuple):
    """An upright body that widens evenly with depth. Depths are from the sea surface, all in m."""

    x: float
    y: float
    top: float
    base: float
    radius: float
    base_radius: float
    values: Elastic = SALT


@dataclass(frozen=True)
class Seabed:
    depth: float | HostArray
    """At x = y = 0, or a map (m)."""
    slope: tuple[float, float] = (0.0, 0.0)
    """The deepening for each metre of x and of y."""
    hills: Sequence[Hill] = ()


def build_earth(
    axes: dict[str, HostArray],
    seabed: Seabed,
    layers: Sequence[Layer],
    salt: Sequence[Salt] = (),
    water: Elastic = WATER,
) -> xr.Dataset:
    """`axes` holds depth, y unless the model is a plane, and x (m)."""
    depth, x = axes["depth"][:, None, None], axes["x"]
    y = axes["y"][:, None] if "y" in axes else np.zeros((1, 1))

    def distance(body: Hill | Salt) -> HostArray:
        return np.asarray(np.hypot(x - body.x, y - body.y * ("y" in axes)))

    floor = seabed.depth + seabed.slope[0] * x + seabed.slope[1] * y
    for hill in seabed.hills:
        floor = floor - hill.height * np.exp(-0.5 * (distance(hill) / hill.radius) ** 2)
    floor = np.maximum(floor, 0)
    below = (depth - floor).astype(np.float32)
    model = np.empty((3, *below.shape), np.float32)
    for n, values in enumerate(model):
        values[:] = water[n]
        for layer in sorted(layers):
            inside = below >= layer.top
            values[inside] = layer.values[n] + layer.gradients[n] * (below[inside] - layer.top)
    for body in salt:
        radius = np.interp(depth, (body.top, body.base), (body.radius, body.base_radius), -1, -1)
        model[:, (distance(body) <= radius) & (below >= 0)] = np.array(body.values)[:, None]

    dims = tuple(dim for dim in ("depth", "y", "x") if dim in axes)
    shape, arrays = [len(axes[dim]) for dim in dims], dict(zip(ELASTIC, model, strict=True))
    variables = {
        name: (dims, a.reshape(shape), EARTH_VARIABLES[name]) for name, a in arrays.items()
    }
    variables["water_depth"] = dims[1:], floor.reshape(shape[1:]), EARTH_VARIABLES["water_depth"]
    return xr.Dataset(variables, {dim: (dim, axes[dim], {"units": "m"}) for dim in dims})
