"""Interpolating spectra from stations onto a grid, for the spectral Laplacian."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import MAX_NODES
from ifdg_gpu.gradiometry.neighbours.kriging import Spectrum, SpectrumChooser, Surroundings
from ifdg_gpu.gradiometry.statics.gathers import for_each_frequency
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.gradiometry.windowing.first_look import FirstLook
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra

# Finer than the stations, so that whatever they resolve has room below the grid's Nyquist.
_SPACING_SHARE = 0.7
_MOST_NODES_A_STATION = 400
# The share of a node's power that the stations may leave unknown, beyond what their noise does.
_MOST_UNKNOWN = 0.02


def grid_over(stations: Nodes, spacing: float | None) -> Grid:
    """Return a grid of this spacing (m) that covers the stations."""
    spacing = spacing or float(f"{_SPACING_SHARE * stations.spacing:.2g}")
    low, high = stations.corners
    sizes = np.floor((high - low) / spacing + 1e-6) + 1
    if sizes.prod() > min(MAX_NODES, _MOST_NODES_A_STATION * stations.node_count):
        raise InputError(
            f"A grid of {spacing:g} m over these stations would have {sizes.prod():,.0f} nodes, "
            f"over {_MOST_NODES_A_STATION} for each station. Give a wider spacing in m, or leave "
            "out stations that are far from the rest."
        )
    starts = (low + high - spacing * (sizes - 1)) / 2
    return Grid(*(Axis(float(starts[i]), spacing, int(sizes[i])) for i in (1, 0)))


class Regridder:
    """Kriging under the spectrum that best predicts each station from the others.

    That reproduces amplitudes, which linear or spline interpolation would not. A node that the
    stations do not constrain is NaN, and counts as a hole.
    """

    def __init__(
        self, backend: Backend, stations: Nodes, usable: HostArray, grid: Grid, spectra: HostArray
    ) -> None:
        around = Surroundings.of_targets(stations, grid.positions, usable)
        self._backend, self._spectra = backend, [Spectrum(*row) for row in spectra.tolist()]
        self._predictors = {each: around.predictor(usable, each) for each in set(self._spectra)}
        self._nearest = around.members[:, 0].reshape(grid.shape)

    def __call__(self, shot: ShotSpectra) -> ShotSpectra:
        values = self._backend.download(shot.spectra)
        maps = np.empty((len(values), self._nearest.size), np.complex64)
        for index, spectrum in enumerate(self._spectra):
            known = np.where(values[index] == 0, np.nan, values[index])
            predict = self._predictors[spectrum]
            is_known = predict.variance <= _MOST_UNKNOWN + spectrum.noise
            maps[index] = np.where(is_known, predict(known[:, None])[:, 0], np.nan)
        recorded = shot.recorded.ravel().take(self._nearest, mode="clip")
        return shot._replace(spectra=self._backend.upload(maps), recorded=recorded)


def choose_spectra(look: FirstLook, statics: Statics) -> HostArray:
    """Return the `Spectrum` of each frequency, as a row."""
    stations = look.survey.geometry.nodes
    if not statics.usable.any():
        return np.ones((len(look.survey.frequencies), 2))
    chooser = SpectrumChooser(Surroundings.of_nodes(stations), stations.positions, statics.usable)
    return for_each_frequency(look, statics, lambda samples: chooser.best(samples.T.copy())[0])
