"""Ray-based records of an air gun over flat layers, at the survey of Carrière and Gerstoft."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray

WATER_DEPTH, WATER_VELOCITY, INTERVAL = 900.0, 1500.0, 0.005
VP = np.array([1550.0, 1600.0, 1750.0, 2000.0])
TIMES, COEFFICIENTS, SEABED = np.array([0.1, 0.2, 0.55]), np.array([0.12, -0.15, 0.2]), 0.25
THICKNESS = np.diff(TIMES, prepend=0) * VP[:-1] / 2
MODEL = {"water_depth": WATER_DEPTH, "thickness": THICKNESS, "vp": VP}
SENSORS, SHOTS = 25.0 * np.arange(11), 25.0 * np.arange(-105, 116)
IMPEDANCE = 1.5e6


def signature(frequency: HostArray, peak: float = 35.0, bubble: float = 0.12) -> HostArray:
    """Return the spectrum of a causal pulse (Hz), with two lower bubbles this far apart (s)."""

    def pulse(centre: float) -> Any:
        s = 1j * frequency / centre
        return s**2 / (1 + 0.9 * s + s**2) ** 3

    late = np.exp(-2j * np.pi * frequency * bubble)
    bubbles = pulse(0.8 * peak) * (0.55 * late + 0.25 * late**2)
    return np.asarray((pulse(peak) + bubbles) * (frequency < 95))


def _ray(distance: HostArray, heights: HostArray, speeds: HostArray) -> tuple[HostArray, ...]:
    """Return the time, the sine in water and the spreading of a ray through these legs."""
    low, high = np.zeros_like(distance), np.full_like(distance, 1 / max(speeds))
    for _ in range(45):
        slowness = (low + high) / 2
        cosines = np.sqrt(1 - (slowness[..., None] * speeds) ** 2)
        is_short = slowness * (heights * speeds / cosines).sum(-1) < distance
        low, high = np.where(is_short, slowness, low), np.where(is_short, high, slowness)
    paths = heights / cosines
    return (paths / speeds).sum(-1), slowness * speeds[0], (paths * speeds).sum(-1) / speeds[0]


def arrivals(distance: HostArray, depth: float = WATER_DEPTH) -> Iterator[tuple[HostArray, ...]]:
    """Yield each wave's time, sine in water, pressure, and downward velocity times `IMPEDANCE`."""
    speeds = np.append(WATER_VELOCITY, VP)
    waves = [([depth], 1 + SEABED, 1 - SEABED)]
    waves.append(([3 * depth], -SEABED * (1 + SEABED), -SEABED * (1 - SEABED)))
    for number, coefficient in enumerate(COEFFICIENTS * (1 - SEABED**2), 1):
        waves.append(([depth, *(2 * THICKNESS[:number])], coefficient, -coefficient))
    for heights, pressure, velocity in waves:
        time, sine, spreading = _ray(distance, np.array(heights), speeds[: len(heights)])
        amplitude = depth / spreading
        yield time, sine, pressure * amplitude, velocity * np.sqrt(1 - sine**2) * amplitude


def shots(
    sensors: HostArray = SENSORS,
    places: HostArray = SHOTS,
    across: Any = 0.0,
    depth: float = WATER_DEPTH,
    ends: float = np.inf,
    **gun: float,
) -> xr.Dataset:
    """Return three seconds of each, along x (m). The second reflector `ends` at this x."""
    count = round(3 / INTERVAL)
    frequency = scipy.fft.rfftfreq(2 * count, INTERVAL)
    spectra = np.zeros((len(places), 2, len(sensors), len(frequency)), np.complex64)
    distance = np.hypot(places[:, None] - sensors, np.reshape(across, (-1, 1)))
    for number, (time, sine, *strengths) in enumerate(arrivals(distance, depth)):
        reach = (distance - depth * np.tan(np.arcsin(sine))) / 2
        is_there = (number != 3) | (sensors + np.sign(places[:, None] - sensors) * reach < ends)
        delay = np.exp((-2j * np.pi * time[..., None] * frequency).astype(np.complex64))
        spectra += np.stack(is_there * np.array(strengths), axis=1)[..., None] * delay[:, None]
    traces = scipy.fft.irfft(spectra * signature(frequency, **gun))[..., :count]
    traces[:, 1] /= IMPEDANCE
    coords: dict[str, Any] = {"component": ["P", "Z"], "time": INTERVAL * np.arange(count)}
    coords |= {"x": ("station", sensors), "y": ("station", 0 * sensors)}
    coords |= {"source_x": ("source", places), "source_y": ("source", across + 0 * places)}
    dims = "source", "component", "station", "time"
    return xr.Dataset({"amplitude": (dims, traces.astype(np.float32))}, coords)
