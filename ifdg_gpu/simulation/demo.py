"""A small survey over four salt-like bodies, and its true phase velocity."""

from typing import NamedTuple

import numpy as np
import scipy.special
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid
from ifdg_gpu.simulation.membrane import membrane_gathers

BAND = 0.25, 0.8  # Hz
GRID = Grid(Axis(0.0, 150.0, 144), Axis(0.0, 150.0, 144))
_TIME = Axis(-37.5, 0.3125, 241)
_SOURCES = np.array([(y, x) for y in (8, 72, 135) for x in (8, 56, 87, 135)])
_PEAK_FREQUENCY = 0.35  # Hz
_FAST_MODE_VELOCITY, _FAST_MODE_AMPLITUDE = 2200.0, 0.1
_NOISE = 0.02  # of the peak at an offset of 10 km


class _Body(NamedTuple):
    x: float
    y: float
    radius_x: float
    radius_y: float
    """All in m; the radii are those that the lowest frequencies feel."""
    fades_at: float
    """Above this frequency (Hz) the wave no longer reaches down to the body."""


_BODIES = (
    _Body(6000, 6000, 2200, 2200, 0.45),
    _Body(15600, 6200, 1900, 1900, 0.55),
    _Body(14600, 15200, 3400, 2300, 0.8),
    _Body(5800, 15400, 2000, 2000, 0.36),
)


def _velocity_map(frequency: float) -> HostArray:
    x, y = GRID.x.values, GRID.y.values[:, None]
    contrast = np.zeros(GRID.shape)
    for body in _BODIES:
        felt = 1 / (1 + (frequency / body.fades_at) ** 4)
        distance = np.hypot((x - body.x) / body.radius_x, (y - body.y) / body.radius_y)
        # A cone: higher frequencies feel only its narrower top.
        contrast += 0.3 * felt * scipy.special.expit(7 * (0.6 + 0.4 * felt - distance))
    return np.asarray((900 + 950 * np.exp(-frequency / 0.175)) * (1 + contrast))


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
