"""Exact correlations on the paper's geometry, computed piece by piece as they are read."""

import numpy as np
import xarray as xr
from scipy.special import j0
from xarray.backends import BackendArray
from xarray.core import indexing

from ifdg_gpu import Torus, phase_velocity
from tests.support.wavefields import (
    SPACING,
    dataset,
    interior,
    relative_error,
    ricker,
    scholte_velocity,
)

FREQUENCIES = np.arange(33, 113) / 140
"""The 80 bins of a 140 s record from 0.23 to 0.8 Hz."""
TORUS = Torus(830, 830, 5, -5, 1)


class LazyCorrelations(BackendArray):
    """On (source, ..., time), for `positions` on (..., 2). `gains` multiply the nodes."""

    def __init__(self, positions, sources, time, noise, gains=1.0):
        self.positions, self.sources = positions, sources
        self.gains = np.broadcast_to(np.float32(gains), positions.shape[:-1])
        self.shape, self.dtype = (len(sources), *self.gains.shape, len(time)), np.dtype("f4")
        frequency = np.arange(1, 280) / 200
        self.wavenumber = 2 * np.pi * frequency / scholte_velocity(frequency)
        waves = ricker(frequency)[:, None] * np.cos(2 * np.pi * frequency[:, None] * time)
        self.waves = waves.astype(np.float32)
        self.noise = np.float32(noise * np.abs(j0(10e3 * self.wavenumber) @ waves).max())

    def __getitem__(self, key):
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._compute)

    def variable(self):
        return indexing.LazilyIndexedArray(self)

    def _compute(self, key):
        source, nodes = self.sources[key[0]].reshape(2), key[1:-1]  # save_gathers reads them singly
        offsets = np.linalg.norm(self.positions[nodes] - source, axis=-1)
        spectra = j0(offsets.reshape(-1, 1) * self.wavenumber).astype(np.float32)
        traces = spectra @ self.waves[:, key[-1]]
        random = np.random.default_rng([part.start for part in key[:-1]])
        traces += self.noise * random.standard_normal(traces.shape, np.float32)
        return traces.reshape(1, *offsets.shape, -1) * self.gains[nodes][..., None]


def paper_survey(nodes, sources, time, noise):
    """Return lazy gathers for the `sources` nearest the middle of a 7 x 7 grid of them.

    `noise` is white, as a share of the peak at 10 km.
    """
    axis = 12e3 + SPACING * np.arange(nodes)
    places = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4)])
    places = places[np.argsort(np.hypot(*places.T), kind="stable")[:sources]]
    positions = 12e3 + SPACING * nodes * (0.5 + places / 8)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    lazy = LazyCorrelations(grid, positions, time, noise).variable()
    return dataset(lazy, axis, axis, positions, time=time)


def median_error(velocity, frequencies=FREQUENCIES):
    """Return the median error (%) of an array (frequency, y, x), away from the rim."""
    maps = {"phase_velocity": (("frequency", "y", "x"), velocity[::8])}
    cube = xr.Dataset(maps, {"frequency": frequencies[::8]})
    return 100 * float(abs(relative_error(interior(cube, 12))).median())


def engine(gathers, **settings):
    """Run the engine, and return its median error (%) as proof that it did the work."""
    cube = phase_velocity(gathers, **{"backend": "cpu"} | settings)
    return median_error(cube.phase_velocity.values, cube.frequency.values)
