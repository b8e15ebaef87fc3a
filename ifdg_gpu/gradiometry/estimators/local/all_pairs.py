"""A small array whose stations are all correlated with each other.

The spectra of those correlations are the covariance of the noise itself. Stacking them as gathers
would square it, which hides the weaker waves. The columns of its square root do not.
"""

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.io.gathers.block_reader import BlockReader

_MOST_STATIONS = 24
# Lags are tapered out by so many periods, which averages over a band of about a tenth.
_PERIODS = 16
# Each column stands for the many windows that were stacked.
_WINDOWS_A_COLUMN = 8


def as_noise(survey: Survey) -> Survey:
    """Return a survey of whole correlations as samples of noise, if it holds all pairs."""
    geometry, nodes, time = survey.geometry, survey.geometry.nodes, survey.geometry.time
    if nodes.node_count > _MOST_STATIONS or geometry.sources is None or time is None:
        return survey
    apart = np.linalg.norm(nodes.positions[:, None] - geometry.sources, axis=-1)
    if not survey.takes_both_sides or apart.min(axis=1).max() > 0.01 * nodes.spacing:
        return survey
    whole, lags, frequencies = slice(None), np.abs(time.values)[:, None], survey.frequencies
    inward = np.maximum(1 - lags / np.minimum(_PERIODS / frequencies, lags.max()), 0)
    tapers = np.sin(np.pi * np.stack([np.minimum(inward, 0.5), inward / 2])) ** 2
    kernels = tapers * np.cos(2 * np.pi * lags * frequencies)
    kernels[:, 0] /= 1 + survey.is_folded
    gathers = (survey.reader.read_traces(int(s), whole, whole, whole) for s in apart.argmin(axis=1))
    spectra = np.array([gather.reshape(-1, time.size) @ kernels for gather in gathers])
    matrices, gentler = np.nan_to_num(spectra, posinf=0, neginf=0).transpose(1, 3, 0, 2)
    is_live = matrices[0].any(axis=0)
    if not is_live.any() or ((matrices[0] != 0) != np.outer(is_live, is_live)).any():
        return survey
    # Power that changes much with the taper has leaked from other frequencies.
    power, other = (np.trace(each, axis1=1, axis2=2) for each in (matrices, gentler))
    matrices *= (np.abs(power - other) < np.minimum(power, other))[:, None, None]
    powers, shapes = np.linalg.eigh(matrices + matrices.mT)
    roots = shapes * np.sqrt(np.maximum(powers, 0))[:, None] @ shapes.mT * is_live
    samples = roots.transpose(1, 2, 0)[is_live].reshape(-1, *nodes.shape, len(frequencies))
    reader = BlockReader(xr.Dataset({"amplitude": (("source", "y", "x", "frequency"), samples)}))
    noise, bins = Geometry(nodes, len(samples), None, None, frequencies), np.arange(len(power))
    extras = {"rotation": survey.rotation, "samples_a_shot": _WINDOWS_A_COLUMN}
    return Survey(reader, noise, None, (1,), frequencies, bins, **extras)  # type: ignore[arg-type]
