"""Timing one run on each backend, on gathers that are quick to make and have a known answer."""

import time
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

from ifdg_gpu.gradiometry.pipeline import phase_velocity
from ifdg_gpu.simulation.membrane import ricker_spectrum

SIDE, SOURCES = 200, 8
_SPACING, _STEP, _SAMPLES, _VELOCITY = 150.0, 0.3125, 224, 830.0
_BAND = {"fmin": 0.25, "fmax": 0.8, "df": 0.007}


def _gathers() -> xr.Dataset:
    """Outgoing waves in a uniform medium, with 1 % noise."""
    axis, lags = _SPACING * np.arange(SIDE), _STEP * np.arange(_SAMPLES)
    angles = 2 * np.pi * np.arange(SOURCES) / SOURCES
    x, y = axis.mean() + (0.4 * axis[-1] + 5e3) * np.array([np.sin(angles), np.cos(angles)])
    frequencies, random = np.fft.rfftfreq(_SAMPLES, _STEP)[1:], np.random.default_rng(0)
    waves = ricker_spectrum(frequencies, 0.4) * np.exp(2j * np.pi * frequencies * lags[:, None])
    # Traces are looked up by offset, in steps that are far shorter than any wavelength.
    offsets = np.linspace(1, 2 * axis[-1] + 5e3, 50_000)
    spectra = scipy.special.hankel2(0, 2 * np.pi * frequencies * offsets[:, None] / _VELOCITY)
    traces = (spectra @ waves.T).real.astype(np.float32)
    amplitude = np.empty((SOURCES, SIDE, SIDE, _SAMPLES), np.float32)
    for gather, east, north in zip(amplitude, x, y, strict=True):
        gather[:] = traces[np.searchsorted(offsets, np.hypot(axis - east, axis[:, None] - north))]
        gather += 0.01 * traces[-1].max() * random.standard_normal(gather.shape, np.float32)
    coords = {
        "y": axis,
        "x": axis,
        "time": lags,
        "source_x": ("source", x),
        "source_y": ("source", y),
    }
    return xr.Dataset({"amplitude": (("source", "y", "x", "time"), amplitude)}, coords)


def time_backends(backends: list[str]) -> dict[str, dict[str, Any]]:
    """Return, for each, the seconds of a first and a second run, and errors in %."""
    gathers, found, first = _gathers(), dict[str, dict[str, Any]](), None
    for backend in backends:
        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            velocity = phase_velocity(gathers, backend=backend, **_BAND)["phase_velocity"].values  # type: ignore[arg-type]
            seconds.append(round(time.perf_counter() - started, 2))
        first = velocity if first is None else first
        found[backend] = {
            "seconds": seconds,
            "median error (%)": 100 * float(np.nanmedian(np.abs(velocity / _VELOCITY - 1))),
            "largest difference (%)": 100 * float(np.nanmax(np.abs(velocity / first - 1))),
        }
    return found
