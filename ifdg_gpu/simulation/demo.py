"""A small survey over four salt bodies, its Earth model, and its true phase velocity."""

from typing import NamedTuple

import numpy as np
import scipy.special
import xarray as xr
from scipy.interpolate import PchipInterpolator

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid
from ifdg_gpu.dispersion.layers import checked_layers
from ifdg_gpu.dispersion.roots import ModeSolver
from ifdg_gpu.simulation.membrane import membrane_gathers

BAND = 0.25, 0.8  # Hz
GRID = Grid(Axis(0.0, 150.0, 144), Axis(0.0, 150.0, 144))
_TIME = Axis(-37.5, 0.3125, 241)
_SOURCES = np.array([(y, x) for y in (8, 72, 135) for x in (8, 56, 87, 135)])
_PEAK_FREQUENCY = 0.35  # Hz
_FAST_MODE_VELOCITY, _FAST_MODE_AMPLITUDE = 2200.0, 0.1
_NOISE = 0.02  # of the peak at an offset of 10 km


# Tables 1 and 2 of Davis et al. (2026), with the bodies three times closer together. Rows of vp,
# vs and density; the gradient, in 1/s, holds to a depth of 5 km, with two uniform layers below.
WATER_DEPTH = 800.0
_WATER, _SALT = np.array([1500, 0, 1000]), np.array([4480, 2500, 2100])
_SEABED, _GRADIENT = np.array([1800, 1050, 2250]), np.array([0.38, 0.22, 0])
_DEEP_LAYERS = {5000: (3400, 1972, 2250), 7000: (4000, 2320, 2250)}
_SALT_FLOOR = 8000.0


class _Body(NamedTuple):
    x: float
    y: float
    top: float
    radius_x: float
    radius_y: float
    """All in m; the radii are those at 1 km below the top."""


_BODIES = (
    _Body(5700, 6000, 1800, 1700, 1700),
    _Body(15000, 6000, 1400, 1400, 1400),
    _Body(14700, 15000, 1200, 2600, 1900),
    _Body(5700, 15600, 1400, 1500, 1500),
)


def _salt_top() -> HostArray:
    x, y = GRID.x.values, GRID.y.values[:, None]
    domes = (
        body.top + 1e3 * np.hypot((x - body.x) / body.radius_x, (y - body.y) / body.radius_y) ** 2
        for body in _BODIES
    )
    return np.asarray(np.minimum(np.minimum.reduce(list(domes)), _SALT_FLOOR))


def _background(depth: HostArray) -> HostArray:
    """Return vp, vs and density on (3, depth)."""
    rows = _SEABED + _GRADIENT * (depth[:, None] - WATER_DEPTH)
    rows[depth < WATER_DEPTH] = _WATER
    for top, properties in _DEEP_LAYERS.items():
        rows[depth >= top] = properties
    return np.asarray(rows.T)


def demo_shear_velocity(depths: HostArray) -> xr.DataArray:
    """Return the model's vs (m/s) at these depths (m)."""
    vs = np.where(
        depths[:, None, None] >= _salt_top(), _SALT[1], _background(depths)[1, :, None, None]
    )
    coordinates = {"depth": depths, "y": GRID.y.values, "x": GRID.x.values}
    return xr.DataArray(vs, coordinates, tuple(coordinates), attrs={"units": "m/s"})


def _velocity_map(frequency: float) -> HostArray:
    """Columns differ only in where salt begins, so a few are solved and the rest interpolated."""
    faces = np.concatenate([[0], np.arange(WATER_DEPTH, 5000, 100), [*_DEEP_LAYERS, _SALT_FLOOR]])
    tops = np.geomspace(min(body.top for body in _BODIES), _SALT_FLOOR, 80)
    layers = np.column_stack([_background((faces[1:] + faces[:-1]) / 2), _SALT])
    thickness = np.diff(np.minimum(faces, tops[:, None]))
    solver = ModeSolver(CpuBackend(), np.array([frequency]), np.array([0]), False, 1e-8)
    velocity = solver.velocities(checked_layers(thickness, *layers)[0])[:, 0]
    return np.asarray(PchipInterpolator(tops, velocity, extrapolate=True)(_salt_top()))


def demo_truth(frequencies: HostArray) -> xr.DataArray:
    """Return the phase velocity (m/s) that the demo's waves travel with."""
    coordinates = {"frequency": frequencies, "y": GRID.y.values, "x": GRID.x.values}
    maps = [_velocity_map(frequency) for frequency in frequencies]
    return xr.DataArray(np.array(maps), coordinates, tuple(coordinates), attrs={"units": "m/s"})


def demo_gathers() -> xr.Dataset:
    """Return twelve gathers with a weak faster mode and white noise, the same on every call."""
    offsets = np.array([GRID.offsets(GRID.spacing * source[::-1]) for source in _SOURCES])
    distinct, index = np.unique(np.maximum(offsets, GRID.spacing / 2), return_inverse=True)

    def fast_mode(frequency: float) -> HostArray:
        phase = 2 * np.pi * frequency * distinct / _FAST_MODE_VELOCITY
        return np.asarray(_FAST_MODE_AMPLITUDE * scipy.special.hankel2(0, phase)[index])

    gathers = membrane_gathers(_velocity_map, GRID, _SOURCES, _TIME, _PEAK_FREQUENCY, fast_mode)
    amplitude = gathers["amplitude"].values
    peak = np.median(np.abs(amplitude[np.abs(offsets - 10e3) < GRID.spacing]).max(axis=1))
    random = np.random.default_rng(2026)
    for gather in amplitude:
        gather += np.float32(_NOISE * peak) * random.standard_normal(gather.shape, np.float32)
    return gathers
