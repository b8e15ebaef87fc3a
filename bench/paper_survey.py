"""Exact correlations on the paper's geometry, computed piece by piece as they are read."""

import numpy as np
import xarray as xr
from scipy.special import j0
from xarray.backends import BackendArray
from xarray.core import indexing

from ifdg_gpu import Torus, phase_velocity
from tests.wavefields import SPACING, dataset, interior, relative_error, ricker, scholte_velocity

FREQUENCIES = np.arange(33, 113) / 140
"""The 80 bins of a 140 s record from 0.23 to 0.8 Hz."""
TORUS = Torus(830, 830, 5, -5, 1)


class _Correlations(BackendArray):
    def __init__(self, axis, sources, time, noise):
        self.axis, self.sources = axis, sources
        self.shape, self.dtype = (len(sources), len(axis), len(axis), len(time)), np.dtype("f4")
        frequency = np.arange(1, 280) / 200
        self.wavenumber = 2 * np.pi * frequency / scholte_velocity(frequency)
        waves = ricker(frequency)[:, None] * np.cos(2 * np.pi * frequency[:, None] * time)
        self.waves = waves.astype(np.float32)
        self.noise = np.float32(noise * np.abs(j0(10e3 * self.wavenumber) @ waves).max())

    def __getitem__(self, key):
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._compute)

    def _compute(self, key):
        x, y = self.sources[key[0]].reshape(2)  # save_gathers reads one source at a time
        offsets = np.hypot(self.axis[key[1], None] - y, self.axis[key[2]] - x)
        spectra = j0(offsets.reshape(-1, 1) * self.wavenumber).astype(np.float32)
        traces = spectra @ self.waves[:, key[3]]
        random = np.random.default_rng([key[0].start, key[1].start, key[2].start])
        traces += self.noise * random.standard_normal(traces.shape, np.float32)
        return traces.reshape(1, *offsets.shape, -1)


def paper_survey(nodes, sources, time, noise):
    """Return lazy gathers for the `sources` nearest the middle of a 7 x 7 grid of them.

    `noise` is white, as a share of the peak at 10 km.
    """
    axis = 12e3 + SPACING * np.arange(nodes)
    places = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4)])
    places = places[np.argsort(np.hypot(*places.T), kind="stable")[:sources]]
    positions = 12e3 + SPACING * nodes * (0.5 + places / 8)
    lazy = indexing.LazilyIndexedArray(_Correlations(axis, positions, time, noise))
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
