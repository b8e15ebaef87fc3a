"""Checking the layered models that users give."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, values_in_si
from ifdg_gpu.dispersion.roots import THICKNESS, VP, VS

PROPERTIES: dict[str, Quantity] = {
    "thickness": "length",
    "vp": "velocity",
    "vs": "velocity",
    "density": "density",
}
MAX_LAYERS = 10_000
LEAST_VP_TO_VS = math.sqrt(4 / 3)
"""Below this the bulk modulus is negative."""


class Batch(NamedTuple):
    """The axes that columns were given on."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Any]


def checked_layers(*properties: ArrayLike) -> tuple[HostArray, Batch]:
    """Return thickness, vp, vs and density as one array (column, 4, layer), in SI units."""
    labelled = [p for p in properties if isinstance(p, xr.DataArray) and p.ndim > 1]
    template = _layers_last(max(labelled, key=np.ndim)) if labelled else None
    arrays = []
    for (name, quantity), given in zip(PROPERTIES.items(), properties, strict=True):
        if template is not None and isinstance(given, xr.DataArray):
            given = _like(given, template, name)
        arrays.append(np.atleast_1d(values_in_si(given, quantity, name)))
    count = max(array.shape[-1] for array in arrays[1:])
    if not 0 < count <= MAX_LAYERS:
        raise InputError(f"A model has 1 to {MAX_LAYERS:,} layers, and this one has {count:,}.")
    try:
        if arrays[0].shape[-1] not in (count - 1, count):
            raise ValueError
        shape = np.broadcast_shapes((*arrays[0].shape[:-1], count), *(a.shape for a in arrays[1:]))
    except ValueError:
        shapes = ", ".join(f"{n} {a.shape}" for n, a in zip(PROPERTIES, arrays, strict=True))
        raise InputError(
            f"The shapes do not match: {shapes}. Give each a value for every layer, along its "
            "last axis; only the half-space's thickness may be left out."
        ) from None
    layers = np.zeros((*shape[:-1], 4, count))
    layers[..., THICKNESS, :-1] = arrays[0][..., : count - 1]
    for plane in range(1, 4):
        layers[..., plane, :] = arrays[plane]
    layers = layers.reshape(-1, 4, count)
    _check_values(layers)
    return layers, _batch(shape[:-1], template)


def _layers_last(array: xr.DataArray) -> xr.DataArray:
    dim = next((dim for dim in ("layer", "depth") if dim in array.dims), array.dims[-1])
    return array.transpose(..., dim)


def _like(array: xr.DataArray, template: xr.DataArray, name: str) -> xr.DataArray:
    """Return the array with the template's axes, of length 1 where it lacks them."""
    if not set(array.dims) <= set(template.dims):
        raise InputError(f"{name} has the dimensions {array.dims}; give it {template.dims}.")
    return array.expand_dims([d for d in template.dims if d not in array.dims]).transpose(
        *template.dims
    )


def _batch(shape: tuple[int, ...], template: xr.DataArray | None) -> Batch:
    if template is not None and template.shape[:-1] == shape:
        one = template.isel({template.dims[-1]: 0}, drop=True)
        coords = {str(name): coordinate.variable for name, coordinate in one.coords.items()}
        return Batch(tuple(map(str, one.dims)), shape, coords)
    dims = ("column",) if len(shape) == 1 else tuple(f"column_{n}" for n in range(len(shape)))
    return Batch(dims, shape, {})


def _check_values(layers: HostArray) -> None:
    thickness, vp, vs, density = layers.transpose(1, 0, 2)
    is_half_space = np.arange(layers.shape[2]) == layers.shape[2] - 1
    is_there = (thickness > 0) | is_half_space
    under_solid = np.logical_or.accumulate((vs > 0) & is_there, axis=1)
    faults = {
        "Every value must be a finite number": ~np.isfinite(layers).all(axis=1),
        "thickness and vs cannot be negative": (thickness < 0) | (vs < 0),
        "vp and density must be above 0": (vp <= 0) | (density <= 0),
        "vp must exceed 1.155 vs; check that the two are not swapped": vp <= LEAST_VP_TO_VS * vs,
        "Water (vs = 0) must lie on top of all solid layers, and the half-space must be solid": (
            (vs == 0) & is_there & (under_solid | is_half_space)
        ),
    }
    for rule, broken in faults.items():
        if broken.any():
            column, layer = np.argwhere(broken)[0]
            values = ", ".join(
                f"{name} {value:g}"
                for name, value in zip(PROPERTIES, layers[column, :, layer], strict=True)
            )
            place = f"Layer {layer}" + f" of column {column}" * (len(layers) > 1)
            raise InputError(f"{place}, counting from 0, has {values}. {rule}.")
    if layers.size and layers[:, VP].max() < 20:
        raise InputError(
            f"The greatest vp is {layers[:, VP].max():g} m/s and the greatest vs "
            f"{layers[:, VS].max():g} m/s. These look like km/s: give m, m/s and kg/m3."
        )
