"""Interpolating spectra from stations onto a grid, for the spectral Laplacian."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import MAX_NODES
from ifdg_gpu.gradiometry.neighbours.kriging import Spectrum, Surroundings
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.windowing import Survey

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

    def __init__(self, survey: Survey, backend: Backend) -> None:
        assert survey.tuning is not None
        self._survey, self._backend, stations = survey, backend, survey.geometry.nodes
        around = Surroundings.of_targets(stations, survey.grid.positions, survey.usable)
        self._spectra = [Spectrum(*row) for row in survey.tuning.tolist()]
        self._predictors = {s: around.predictor(survey.usable, s) for s in set(self._spectra)}
        self._nearest = around.members[:, 0]

    def __call__(self, shot: ShotSpectra) -> ShotSpectra:
        survey, values = self._survey, self._backend.download(shot.spectra)
        maps = np.empty((len(values), survey.grid.node_count), np.complex64)
        for index, spectrum in enumerate(self._spectra):
            known = np.where(values[index] == 0, np.nan, values[index])
            with np.errstate(invalid="ignore"):
                known = (known / survey.gains(index)).astype(np.complex64)
            predict = self._predictors[spectrum]
            is_known = predict.variance <= _MOST_UNKNOWN + spectrum.noise
            maps[index] = np.where(is_known, predict(known[:, None])[:, 0], np.nan)
        offsets = survey.geometry.offsets(shot.shot.source)
        if offsets is not None and shot.offsets is not None and survey.geometry.sources is not None:
            stretch = (shot.offsets - offsets).ravel()[self._nearest].reshape(survey.grid.shape)
            offsets = survey.grid.offsets(survey.geometry.sources[shot.shot.source]) + stretch
        recorded = shot.recorded.ravel()[self._nearest].reshape(survey.grid.shape)
        return ShotSpectra(shot.shot, self._backend.upload(maps), recorded, offsets)
