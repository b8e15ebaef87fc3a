"""Plane-wave beamforming of continuous records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import GEOREFERENCE, component_names, select_component, stations_of
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.execution.overlap import in_parallel
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.interferometry.narrow_bands import NO_WINDOWS, BandSpectra, NarrowBands
from ifdg_gpu.io.records.opening import RecordsLike, as_records

_STEPS = 80
_AZIMUTHS = np.arange(0.0, 360, 2)
_PERIODS_A_WINDOW = 40  # blurs the slowness by less than an array resolves
# An array this much longer than it is wide sees only the slowness along it.
_LINE_SHAPE = 20
# In the shortest wavelengths. A wider array's beams would fall between the steps of the plot.
_WIDEST_PATCH = 16
_BEYOND_THE_PEAK = 2.5  # in slowness, so that slower modes show too
_MOST_VALUES = 100_000_000


def beamform(
    records: RecordsLike,
    *,
    frequencies: Sequence[float] | HostArray,
    min_velocity: float | None = None,
    component: str | None = None,
    bandwidth: float = 0.1,
    window: float | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Show where the noise comes from, and which modes it holds.

    Parameters
    ----------
    records
        A dataset, or paths that `open_records` opens.
    frequencies
        The centres of the bands (Hz).
    min_velocity
        The slowest wave to look for (m/s). By default 2.5 times as slow as the strongest one.
    component
        The component to use; by default Z.
    bandwidth
        The width of each band, as a share of its frequency.
    window
        The length of each window (s); by default 40 periods of the lowest frequency.
    backend
        "cuda", "cpu", or "auto" for a GPU if one passes a quick check.

    Returns
    -------
    `power(frequency, slowness, azimuth)`, which is 1 for a single plane wave. The slowness is in
    s/m, and the azimuth is where the wave comes from, in degrees clockwise from north. Stations on
    a line give `power(frequency, time, slowness)`, with a positive slowness for waves that come
    from the azimuth ``attrs["line_azimuth"]``.
    """
    options = min_velocity, component, bandwidth, window, backend
    return Beamformer(as_records(records), frequencies, *options).run(lambda size: None)


@dataclass(frozen=True)
class _Steering:
    """The slowness vectors, each pointing to where its wave comes from."""

    slowness: HostArray
    directions: HostArray
    """Rows of (east, north)."""

    def power(
        self, backend: Backend, stations: Stations, band: BandSpectra, frequencies: HostArray
    ) -> HostArray:
        """Return the beam's share of the power, on (window, slowness, direction)."""
        xp, vectors = backend.xp, (self.slowness[:, None, None] * self.directions).reshape(-1, 2)
        # Every station counts alike, whatever its gain.
        level = np.mean(np.abs(band.values) ** 2, axis=1).sum(axis=0) / (
            band.known.sum(axis=0) + 1e-9
        )
        values = band.values / np.sqrt(level + 1e-30).astype(np.float32)
        beams = xp.zeros((len(values), len(vectors)), np.float32)
        total = np.zeros(len(values))
        width = _WIDEST_PATCH / (frequencies.max() * self.slowness.max())
        for patch in _patches(stations.positions, width):
            places = stations.positions[patch] - stations.positions[patch].mean(axis=0)
            size = max(1, backend.batch_bytes // (8 * len(patch)))
            own = backend.upload(values[..., patch].transpose(1, 0, 2))
            for low in range(0, len(vectors), size):
                delays = backend.upload((places @ vectors[low : low + size].T).astype(np.float32))
                for spectra, frequency in zip(own, frequencies.tolist(), strict=True):
                    phases = delays * (2 * math.pi * frequency)
                    parts = xp.concatenate([spectra.real, spectra.imag])
                    cos, sin = (
                        (parts @ wave(phases)).reshape(2, len(values), -1)
                        for wave in (xp.cos, xp.sin)
                    )
                    part = beams[:, low : low + size]
                    xp.add(part, (cos[0] + sin[1]) ** 2 + (cos[1] - sin[0]) ** 2, out=part)
            total += band.known[:, patch].sum(axis=1) * np.sum(
                np.abs(values[..., patch]) ** 2, (1, 2)
            )
        share = backend.download(beams) / np.where(total > 0, total, np.nan)[:, None]
        return np.asarray(share, np.float32).reshape(len(values), len(self.slowness), -1)


def _patches(positions: HostArray, width: float) -> list[HostArray]:
    """Return the station numbers in each of equal rectangles, up to `width` (m) a side."""
    spans = np.ptp(positions, axis=0) * (1 + 1e-9) + 1e-30
    cells = ((positions - positions.min(axis=0)) / spans * np.ceil(spans / width)).astype(np.int64)
    numbers = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


class Beamformer:
    """Checks the arguments of `beamform`, and then runs it."""

    def __init__(
        self,
        records: xr.Dataset,
        frequencies: Sequence[float] | HostArray,
        min_velocity: float | None,
        component: str | None,
        bandwidth: float,
        window: float | None,
        backend: str,
    ) -> None:
        if min_velocity is not None and not 0 < min_velocity < math.inf:
            raise InputError(f"min_velocity is {min_velocity}; give a speed above 0 m/s.")
        self._records = records = select_component(records, component)
        self.bands = NarrowBands.of(records, frequencies, bandwidth, window, _PERIODS_A_WINDOW)
        self._stations, self._min_velocity = stations_of(records), min_velocity
        self._settings: dict[str, Any] = {
            "frequencies": self.bands.frequencies.tolist(),
            "component": next(iter(component_names(records)), None),
            "bandwidth": float(bandwidth),
            "window": self.bands.length * self.bands.step,
        }
        about = self._stations.positions - self._stations.positions.mean(axis=0)
        if len(np.unique(about, axis=0)) < 3:
            raise InputError("Beamforming needs stations at three or more places. Check them.")
        spreads, axes = np.linalg.eigh(about.T @ about)
        self._line = None
        if spreads[1] > _LINE_SHAPE**2 * spreads[0]:
            self._line = round(math.degrees(math.atan2(*axes[:, 1])), 6) % 180
            along = np.unique(about @ axes[:, 1])
            self._spacing = float(np.ptp(along)) / (len(along) - 1)
            values = len(self.bands.frequencies) * self.bands.window_count * (2 * _STEPS + 1)
            if values > _MOST_VALUES:
                raise InputError(
                    f"The beams would have {values:,} values, and the limit is {_MOST_VALUES:,}. "
                    "Take a longer window, or fewer frequencies."
                )
        else:
            self._spacing = self._stations.spacing
        self.backend = select_backend(backend)

    def run(self, progress: Progress) -> xr.Dataset:
        bands, backend, steering = self.bands, self.backend, None
        numbers, beams = range(len(bands.frequencies)), list[HostArray]()
        counts, empty_windows = np.zeros(len(numbers)), 0
        with backend.session():
            for block in bands.blocks:
                spectra = bands.read(backend, block, numbers, progress)
                if steering is None and not any(band.known.any() for band in spectra):
                    empty_windows += len(block)
                    continue
                steering = steering or self._choose_steering(spectra)
                power = self._powers(steering, spectra)
                counts += np.isfinite(power[:, :, 0, 0]).sum(axis=1)
                if self._line is None:
                    beams = [np.asarray(np.nansum(power, axis=1, dtype=np.float64) + sum(beams))]
                else:
                    beams.append(power[..., 0])
        if steering is None:
            raise InputError(NO_WINDOWS)
        if not counts.all():
            warn(f"The records have no power at {bands.frequencies[counts == 0].tolist()} Hz.")
        if self._line is None:
            mean = beams[0] / np.where(counts > 0, counts, np.nan)[:, None, None]
            self._warn_of_long_waves(steering, mean)
            return self._result(steering, mean)
        lead = np.full((len(numbers), empty_windows, len(steering.slowness)), np.nan)
        return self._result(steering, np.concatenate([lead, *beams], axis=1))

    def _warn_of_long_waves(self, steering: _Steering, power: HostArray) -> None:
        """The beams of such waves from different sides merge, into one that is far too fast."""
        peaks = steering.slowness[np.nan_to_num(power).max(axis=2).argmax(axis=1)]
        frequencies, is_known = self.bands.frequencies, np.isfinite(power[:, 0, 0])
        if (is_long := is_known & (frequencies * peaks * self._stations.aperture < 0.75)).any():
            warn(
                f"At {', '.join(f'{f:g}' for f in frequencies[is_long])} Hz the strongest wave is "
                f"longer than the array is wide ({self._stations.aperture:.3g} m), so its speed is "
                "not resolved and may be far too high."
            )

    def _steering(self, largest: float, thinning: int = 1) -> _Steering:
        azimuths = np.radians(_AZIMUTHS[::thinning] if self._line is None else [self._line])
        steps = np.arange(0 if self._line is None else -_STEPS, _STEPS + 1)
        return _Steering(
            largest * steps / _STEPS, np.column_stack([np.sin(azimuths), np.cos(azimuths)])
        )

    def _powers(self, steering: _Steering, spectra: list[BandSpectra]) -> HostArray:
        def power(band: int) -> HostArray:
            frequencies = self.bands.ratios(band) * self.bands.frequencies[band]
            return steering.power(self.backend, self._stations, spectra[band], frequencies)

        return np.array(in_parallel(power, range(len(spectra)), self.backend))

    def _choose_steering(self, spectra: list[BandSpectra]) -> _Steering:
        if self._min_velocity is not None:
            return self._steering(1 / self._min_velocity)
        peaks = []
        for band, frequency in enumerate(self.bands.frequencies.tolist()):
            # A little past the Nyquist wavenumber of the mean spacing, short of the first aliases.
            rough = self._steering(
                (0.5 if self._line is not None else 0.7) / (frequency * self._spacing), 2
            )
            bins = self.bands.ratios(band) * frequency
            power = np.nansum(
                rough.power(self.backend, self._stations, spectra[band], bins), axis=0
            )
            if power.any():
                peak = abs(rough.slowness[power.mean(axis=1).argmax()])
                peaks.append(min(_BEYOND_THE_PEAK * peak or math.inf, 2 * rough.slowness.max()))
        return self._steering(float(f"{max(peaks):.2g}"))

    def _result(self, steering: _Steering, power: HostArray) -> xr.Dataset:
        coords: dict[str, Any] = {
            "frequency": ("frequency", self.bands.frequencies, {"units": "Hz"})
        }
        attrs = {name: value for name, value in self._records.attrs.items() if name in GEOREFERENCE}
        if self._line is not None:
            time, hop = self._records["time"].variable, self.bands.length // 2
            seconds = self.bands.step * hop * (1 + np.arange(self.bands.window_count))
            if time.dtype.kind == "M":
                coords["time"] = time[0].values + np.rint(1e9 * seconds).astype("m8[ns]")
            else:
                coords["time"] = ("time", seconds, {"units": "s"})
            attrs["line_azimuth"] = self._line
        coords["slowness"] = ("slowness", steering.slowness, {"units": "s/m"})
        if self._line is None:
            coords["azimuth"] = ("azimuth", _AZIMUTHS, {"units": "degree"})
        settings = self._settings | {"min_velocity": 1 / float(steering.slowness.max())}
        meta = {"units": "1", "long_name": "share of the power in the beam"}
        variable = tuple(coords), power.astype(np.float32), meta
        return xr.Dataset(
            {"power": variable}, coords, attrs | provenance(self.backend.name, settings)
        )
