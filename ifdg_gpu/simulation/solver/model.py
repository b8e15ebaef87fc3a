"""An Earth model as the solver needs it: checked, in SI units, with its seabed found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.earth import ELASTIC
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.dispersion.layers import LEAST_VP_TO_VS

_DIMS = ("depth", "y", "x")


@dataclass(frozen=True, eq=False)
class Model:
    """Each value fills its cell, which reaches halfway to the next. Arrays are (depth, y, x).

    They have length 1 along an axis that the model does not vary along.
    """

    depth: HostArray
    x: Axis | None
    y: Axis | None
    vp: HostArray
    vs: HostArray
    density: HostArray
    water_cells: HostArray
    """How many there are in each column."""
    seabed: HostArray
    """Its depth (m) in each column."""

    @classmethod
    def of(cls, earth: xr.Dataset) -> "Model":
        earth = standardise_earth(earth)
        vp, vs, density = (_values(earth, name) for name in ELASTIC)
        depth = earth["depth"].values
        _check_values(vp, vs, density, depth)
        x, y = (
            Axis.from_values(earth[d].values, d, "m") if d in earth.dims else None for d in "xy"
        )
        water_cells = np.count_nonzero(vs == 0, axis=0)
        seabed = _faces(depth)[water_cells]
        if "water_depth" in earth:
            # It says where the seabed lies between two samples, if it agrees with them.
            stated = _values(earth, "water_depth")[0]
            above, below = np.append(0, depth)[water_cells], depth[water_cells]
            seabed = np.where((stated >= above) & (stated <= below), stated, seabed)
        return cls(depth, x, y, vp, vs, density, water_cells, seabed)

    @property
    def faces(self) -> HostArray:
        """The depths (m) between cells, from the sea surface to the bottom."""
        return _faces(self.depth)

    def slowest_by_depth(self) -> HostArray:
        """Return the least speed (m/s) of a body wave at each depth."""
        return np.asarray(np.where(self.vs > 0, self.vs, self.vp).min(axis=(1, 2)))


def standardise_earth(earth: xr.Dataset) -> xr.Dataset:
    """Return the elastic variables, with standard names and rising coordinates in m."""
    if not isinstance(earth, xr.Dataset):
        raise InputError(f"An Earth model must be an xarray.Dataset, not {type(earth).__name__}.")
    names = {*earth.variables, *earth.dims}
    earth = earth.rename({n: str(n).lower() for n in names if str(n).lower() not in names})
    if lacking := [name for name in ELASTIC if name not in earth]:
        raise InputError(f"The Earth model has no {' and no '.join(lacking)}. Add that variable.")
    earth = earth[[name for name in (*ELASTIC, "water_depth") if name in earth.variables]]
    earth = earth.squeeze(
        [dim for dim, size in earth.sizes.items() if size == 1 and dim != "depth"]
    )
    dims = set(earth.dims)
    if not ("depth" in dims and dims <= set(_DIMS) and dims <= set(earth.coords)):
        raise InputError(
            f"The Earth model lies along {', '.join(map(str, earth.dims))}. It needs the "
            "coordinate depth, and may have x, or y and x."
        )
    for dim in dims:
        earth = earth.assign_coords(
            {dim: (dim, values_in_si(earth[dim], "length", f"'{dim}'"), {"units": "m"})}
        )
        if (np.diff(earth[dim].values) < 0).any():
            earth = earth.sortby(dim)
    depth = earth["depth"].values
    if depth.size < 2 or not depth[0] >= 0 or not (np.diff(depth) > 0).all():
        raise InputError("The Earth model needs two or more distinct depths, from 0 m downward.")
    return earth


def _values(earth: xr.Dataset, name: str) -> HostArray:
    variable = earth[name].reset_coords(drop=True)
    if name != "water_depth":
        variable = variable.broadcast_like(earth["depth"].reset_coords(drop=True))
    variable = variable.expand_dims([d for d in _DIMS if d not in variable.dims]).transpose(*_DIMS)
    quantity = {"density": "density", "water_depth": "length"}.get(name, "velocity")
    return values_in_si(variable.assign_attrs(earth[name].attrs), quantity, name)  # type: ignore[arg-type]


def _faces(depth: HostArray) -> HostArray:
    return np.concatenate([[0], (depth[1:] + depth[:-1]) / 2, [1.5 * depth[-1] - depth[-2] / 2]])


def _check_values(vp: HostArray, vs: HostArray, density: HostArray, depth: HostArray) -> None:
    under_solid = np.logical_or.accumulate(vs > 0, axis=0)
    under_solid[-1] = True
    faults: dict[str, Callable[[], HostArray]] = {
        "NaN or infinite values. Fill them, as `fill=True` of the inversion does": lambda: (
            ~np.isfinite(vp + vs + density)
        ),
        "a negative vs, or a vp or density under 20. Give m/s and kg/m3": lambda: (
            (vs < 0) | (vp < 20) | (density < 20)
        ),
        "a vp under 1.155 vs. Check that the two are not swapped": lambda: (
            vp <= LEAST_VP_TO_VS * vs
        ),
        "a vs of 0 under a solid or at its bottom. Water must lie on top of a solid": lambda: (
            (vs == 0) & under_solid
        ),
    }
    for fault, where in faults.items():
        if (broken := where().any(axis=(1, 2))).any():
            raise InputError(
                f"At a depth of {depth[broken.argmax()]:g} m the Earth model has {fault}."
            )
