"""Rays of PP reflections in flat layers under water."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.reflection.band import Band
from ifdg_gpu.reflection.settings import Settings

_ANGLES = np.radians(np.linspace(0, 88, 177))
# Moveout stretches a wavelet by one over the cosine at the reflector.
_LEAST_COSINE = 0.6


class ShotRays(NamedTuple):
    """On (two-way time, shot), and NaN where the ray is too flat."""

    lag: HostArray
    """After the direct arrival (s)."""
    reach: HostArray
    """From the sensor to the point of reflection (m)."""


class PairRays(NamedTuple):
    """On (two-way time, pair), and NaN where the ray is too flat."""

    time: HostArray
    """From one sensor to the other (s)."""
    stationary_offset: HostArray
    """From the first sensor back to the shot whose ray goes on to the second (m)."""
    lag: HostArray
    """Of that shot's reflection after its direct arrival, at the second sensor (s)."""
    curvature: HostArray
    """Of the correlation's lag against the shot's place, there (s/m²)."""


@dataclass(frozen=True, eq=False)
class Rays:
    """A fan for each two-way time below the seabed. Arrays are on (time, ray)."""

    times: HostArray
    depth: HostArray
    """Below the seabed (m), for each time."""
    height: float
    """Of the shots above the seabed (m)."""
    water_velocity: float
    slowness: HostArray
    span: HostArray
    duration: HostArray
    """These two are from the seabed to the reflector and back (m and s)."""
    cosine: HostArray
    period_samples: int

    @classmethod
    def of(cls, settings: Settings, height: float, band: Band, max_time: float) -> "Rays":
        times = (band.interval * np.arange(int(max_time / band.interval + 1e-9) + 1)).round(12)
        vp, thickness = np.array(settings.vp), np.append(settings.thickness, np.inf)
        tops = np.append(0, np.cumsum(2 * thickness / vp)[:-1])
        layer = np.searchsorted(tops, times).clip(1) - 1
        fastest = np.maximum.accumulate(vp.clip(settings.water_velocity))[layer]
        slowness = np.sin(_ANGLES) / fastest[:, None]
        depth, (span, duration) = np.zeros(len(times)), np.zeros((2, *slowness.shape))
        for number in range(layer.max() + 1):
            below, speed = layer >= number, vp[number]
            crossed = np.minimum(speed * (times[below] - tops[number]) / 2, thickness[number])
            sine = slowness[below] * speed
            path = 2 * crossed[:, None] / np.sqrt(1 - sine**2)
            depth[below] += crossed
            span[below] += path * sine
            duration[below] += path / speed
        cosine = np.sqrt(1 - (slowness * vp[layer, None]) ** 2)
        fans = slowness, span, duration, cosine
        return cls(times, depth, height, settings.water_velocity, *fans, band.samples(band.period))

    @property
    def _in_water(self) -> HostArray:
        """How far each ray goes sideways on its way down to the seabed (m)."""
        return np.asarray(self.height * np.tan(np.arcsin(self.slowness * self.water_velocity)))

    def direct_time(self, distance: HostArray) -> HostArray:
        return np.asarray(np.hypot(distance, self.height) / self.water_velocity)

    @property
    def _lag(self) -> HostArray:
        water = self._in_water
        reflected = self.direct_time(water) + self.duration
        return np.asarray(reflected - self.direct_time(water + self.span))

    def _at(self, wanted: HostArray, known: HostArray, *fans: HostArray) -> list[HostArray]:
        def interpolated(fan: HostArray) -> HostArray:
            rows = zip(known, fan, strict=True)
            return np.array([np.interp(wanted, *row, right=np.nan) for row in rows])

        # A wavelet is muted whole if the ray turns flat just below it, at a fast layer.
        ahead = self.period_samples | 1
        is_steep = scipy.ndimage.minimum_filter1d(
            interpolated(self.cosine) >= _LEAST_COSINE,
            ahead,
            0,
            mode="nearest",
            origin=-(ahead // 2),
        )
        return [np.where(is_steep, interpolated(fan), np.nan) for fan in fans]

    def from_shots(self, distances: HostArray) -> ShotRays:
        return ShotRays(*self._at(distances, self._in_water + self.span, self._lag, self.span / 2))

    def between(self, separations: HostArray) -> PairRays:
        water, step = self._in_water, np.gradient(self.slowness, axis=1)
        curvature = step / np.gradient(water, axis=1) - step / np.gradient(
            water + self.span, axis=1
        )
        return PairRays(
            *self._at(separations, self.span, self.duration, water, self._lag, curvature)
        )

    def widest_pair(self, offset: float) -> float:
        """Return the separation (m) beyond which no shot within `offset` (m) gives a reflection."""
        is_near = (self._in_water <= offset) & (self.cosine >= _LEAST_COSINE)
        return float(self.span.max(where=is_near, initial=0))
