"""Judging maps of simulated node surveys, and the plain method that they are held against."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

FREQUENCIES = np.array([0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6])
RIM = 2e3


class Scores(NamedTuple):
    """At each frequency, away from the rim."""

    mapped: np.ndarray
    rms: np.ndarray
    """In %."""
    covered: np.ndarray
    """The share within two standard errors."""


def scores(survey, cube, mode=0):
    x, y = survey.nodes.reshape(-1, 2).T
    inner = (np.minimum(x, y) >= RIM) & (np.maximum(x, y) <= survey.side - RIM)
    true = np.array([survey.velocity(x, y, f, mode)[inner] for f in cube.frequency.values])
    found, std = (
        cube.get(name, cube.phase_velocity).values.reshape(len(true), -1)[:, inner]
        for name in ("phase_velocity", "phase_velocity_std")
    )
    known = np.isfinite(found)
    with warnings.catch_warnings(action="ignore"):
        rms = 100 * np.sqrt(np.nanmean((found / true - 1) ** 2, axis=1))
        covered = (abs(found - true) <= 2 * std).sum(axis=1) / known.sum(axis=1)
    return Scores(known.mean(axis=1), rms, covered)


def eikonal(survey, gathers, frequencies=FREQUENCIES):
    """Eikonal tomography (Lin et al. 2009) on a grid: the mean over sources of |grad phase|.

    It is handed the true mean curve, to window each side and to unwrap the phase.
    """
    lags, maps = gathers.time.values, []
    offsets = np.linalg.norm(survey.nodes - survey.sources[:, None, None], axis=-1)
    for frequency in frequencies:
        below, k, above = (
            2 * np.pi * f / survey.mean_velocity(f) for f in frequency * np.array([0.99, 1, 1.01])
        )
        arrival = offsets[..., None] * (above - below) / (0.04 * np.pi * frequency)
        outside = (abs(abs(lags) - arrival) - 0.2 * arrival) * frequency - 0.75
        windowed = gathers.amplitude.values * np.clip(1 - outside, 0, 1).astype(np.float32)
        sides = (np.sign(lags) == [[1], [-1]]) * np.exp(-2j * np.pi * frequency * abs(lags))
        field = np.moveaxis(windowed @ sides.T.astype(np.complex64), -1, 0)
        rest, slopes = np.where(field == 0, np.nan, field) * np.exp(1j * k * offsets), []
        for axis in (-1, -2):
            steps = np.angle(np.roll(rest, -1, axis) * rest.conj()) / survey.spacing
            along = (survey.nodes - survey.sources[:, None, None])[..., -1 - axis]
            with warnings.catch_warnings(action="ignore"):
                central = np.nanmean([steps, np.roll(steps, 1, axis)], axis=0)
            slopes.append(k * along / np.maximum(offsets, 1) - central)
        found = np.where(k * offsets > 2 * np.pi, np.hypot(*slopes), np.nan)
        found = found.reshape(-1, *offsets.shape[1:])
        with warnings.catch_warnings(action="ignore"):
            usual = abs(found / np.nanmedian(found, axis=0) - 1) < 0.15
            maps.append(2 * np.pi * frequency / np.nanmean(np.where(usual, found, np.nan), axis=0))
    return xr.Dataset(
        {"phase_velocity": (("frequency", "y", "x"), maps)}, {"frequency": frequencies}
    )
