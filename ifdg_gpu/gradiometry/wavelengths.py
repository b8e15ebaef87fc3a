"""How finely a grid samples the wave in its gathers."""

import numpy as np
import xarray as xr

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.axes import Grid
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import Wave, WavenumberPlane, find_wave
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.waves.findings import find_waves
from ifdg_gpu.io.gathers.block_reader import BlockReader


def measure_wavelengths(gathers: xr.Dataset) -> dict[float, float]:
    """Return the wavelength (m) by frequency (Hz) across the usable band of one component."""
    geometry, reader = Geometry.of(gathers), BlockReader(gathers)
    if geometry.time is not None:
        found = find_waves(reader, geometry, Settings())
        assert found.first is not None
        ends = found.survey.frequencies[[0, -1]]
        return dict(
            zip(ends.tolist(), (2 * np.pi / found.first.wavenumbers_at(ends)).tolist(), strict=True)
        )

    assert geometry.frequencies is not None
    grid, wavelengths = geometry.nodes, {}
    assert isinstance(grid, Grid)
    plane = WavenumberPlane(CpuBackend(), grid, periodic=False)
    taper = np.outer(np.hanning(grid.y.size), np.hanning(grid.x.size)).repeat(2, axis=1)
    for index in np.unique(np.linspace(0, geometry.frequencies.size - 1, 4).astype(int)):
        field = reader.read_traces(0, slice(None), slice(None), slice(index, index + 1))
        field = np.nan_to_num(field.reshape(1, *grid.shape), posinf=0, neginf=0)
        powers, noises = plane.measure(plane.transform(field, taper / (np.abs(field).max() or 1)))
        if isinstance(wave := find_wave(plane, powers[0], noises[0]), Wave):
            frequency = float(geometry.frequencies[index])
            wavelengths[frequency] = 2 * np.pi * grid.spacing / wave.wavenumber
    if not wavelengths:
        raise InputError("The first gather shows no wave that the grid resolves.")
    return wavelengths
