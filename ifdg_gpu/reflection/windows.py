"""Sliding windows of continuous records, and where the source was in each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.records import sample_interval
from ifdg_gpu.interferometry.beamforming import beamform
from ifdg_gpu.reflection.band import Band
from ifdg_gpu.reflection.sensors import FEWEST_SHOTS, Sensors
from ifdg_gpu.reflection.settings import Settings
from ifdg_gpu.reflection.survey import Survey, live

_USUAL_WINDOW, _WINDOWS_OVER_A_SAMPLE = 15.0, 3
_SAMPLES_AT_ONCE, _LONGEST_WINDOW = 4_000_000, 1_000_000
_PILOT_WINDOWS = 32
_BEAM_FREQUENCIES = np.geomspace(0.5, 1.4, 7)
"""In dominant frequencies. Several, so that their aliases differ."""
_FLATTEST_SINE = 0.98


@dataclass(frozen=True)
class Windows:
    sensors: Sensors
    interval: float
    """Between samples (s)."""
    length: int
    """In samples."""

    @classmethod
    def of(cls, sensors: Sensors, seconds: float | None) -> "Windows":
        interval, seconds = sample_interval(sensors.data), seconds or _USUAL_WINDOW
        length = round(seconds / interval)
        if not _WINDOWS_OVER_A_SAMPLE <= length <= _LONGEST_WINDOW:
            raise InputError(f"window is {length:,} samples; the limit is {_LONGEST_WINDOW:,}.")
        if (windows := cls(sensors, interval, length)).count < FEWEST_SHOTS:
            raise InputError(
                f"The records last {sensors.data.sizes['time'] * interval:g} s, which is too short "
                f"for windows of {seconds:g} s. If they are shots, give each a source position."
            )
        return windows

    @property
    def hop(self) -> int:
        return self.length // _WINDOWS_OVER_A_SAMPLE

    @property
    def count(self) -> int:
        return (self.sensors.data.sizes["time"] - self.length) // self.hop + 1

    def _raw(self, stations: list[int], numbers: range) -> HostArray:
        """Read (station, P and Z, sample)."""
        span = slice(numbers[0] * self.hop, numbers[-1] * self.hop + self.length)
        amplitude = self.sensors.data["amplitude"].variable.isel(time=span, station=stations)
        both = (amplitude.isel(component=n).load() for n in self.sensors.components)
        return np.stack(
            [part.transpose("station", "time").to_numpy() for part in both], 1, dtype=float
        )

    def read(self, stations: list[int], numbers: range, band: Band) -> HostArray:
        """Return them filtered and tapered, on (station, P and Z, window, sample); 0 with a gap."""
        raw = self._raw(stations, numbers)

        def cut(traces: HostArray) -> HostArray:
            return sliding_window_view(traces, self.length, axis=2)[:, :, :: self.hop]

        is_live, is_known = live(cut(raw)).min(axis=1, keepdims=True), np.isfinite(raw)
        mean = raw.sum(axis=2, where=is_known) / np.maximum(is_known.sum(axis=2), 1)
        filtered = band.filtered(np.where(is_known, raw - mean[..., None], 0))
        # The squares of these tapers add up to a constant, so each shot counts alike.
        taper = scipy.signal.windows.tukey(self.length, 2 / _WINDOWS_OVER_A_SAMPLE) ** 0.5
        return np.asarray(cut(filtered) * (is_live[..., None] * taper))

    def blocks(self, stations: int) -> Iterator[range]:
        step = max(1, _SAMPLES_AT_ONCE // (2 * stations * self.length))
        return (range(low, min(low + step, self.count)) for low in range(0, self.count, step))

    def measure_band(self, settings: Settings) -> Band:
        stations = np.unique(np.linspace(0, len(self.sensors.places) - 1, 5).astype(int)).tolist()
        numbers = np.unique(np.linspace(0, self.count - 1, _PILOT_WINDOWS).astype(int)).tolist()
        pilot = np.concatenate([self._raw(stations, range(n, n + 1))[:, 0] for n in numbers])
        if not len(pilot := pilot[live(pilot)]):
            raise InputError("The pressure records are all zero, or have gaps in every window.")
        # The louder windows hold shots.
        peaks = np.abs(np.diff(pilot)).max(axis=1)
        return Band.of(
            pilot[peaks >= np.median(peaks)], self.interval, settings.fmin, settings.fmax
        )

    def source_places(self, stations: list[int], survey: Survey) -> HostArray:
        """Return where along the line (m) the strongest beam of each window meets the surface."""
        along, band, speed = self.sensors.along[stations], survey.band, survey.rays.water_velocity
        records = self.sensors.data.isel(station=stations)
        beams = beamform(
            records.assign_coords(x=("station", along), y=("station", 0 * along)),
            frequencies=np.unique((_BEAM_FREQUENCIES / band.period).clip(band.fmin, band.fmax)),
            min_velocity=speed / _FLATTEST_SINE,
            component="P",
            window=self.length * self.interval,
            backend=survey.backend.name,
        )
        power = beams["power"].fillna(0).sum("frequency")
        sine = speed * beams["slowness"].values[power.values.argmax(axis=1)]
        # Beams overlap by half.
        nearest = np.rint(2 * self.hop / self.length * np.arange(self.count)).astype(int)
        sine = sine[nearest.clip(0, len(sine) - 1)]
        return np.asarray(along.mean() + survey.rays.height * np.tan(np.arcsin(sine)))
