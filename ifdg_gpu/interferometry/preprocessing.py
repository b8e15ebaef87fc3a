"""From samples to the spectra of windows: detrend, taper, band-pass, and find bursts."""

from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.interferometry.settings import Processing, Windowing

_TAPERED_SHARE = 0.05  # at each end
_PARTS = 16  # of a window, whose powers are compared to find bursts
_WATER_LEVEL = 1e-3  # keeps whitening from raising a notch without limit


class WindowSpectra(NamedTuple):
    spectra: Array
    """On (channel, window, bin), scaled so that float32 can hold their products."""
    scale: HostArray
    """On (channel, window): undoes that scaling. 0 for a window that is rejected."""
    level: HostArray
    """The root mean square in the band, in the records' units."""


class Preprocessor:
    def __init__(self, backend: Backend, processing: Processing, windowing: Windowing) -> None:
        self._backend, self._processing, self._windowing = backend, processing, windowing
        place = np.linspace(-1, 1, windowing.length)
        line = np.array([np.ones_like(place), place])
        line /= np.linalg.norm(line, axis=1, keepdims=True)
        taper = np.sin(np.pi / 2 * np.minimum((1 - np.abs(place)) / (2 * _TAPERED_SHARE), 1)) ** 2
        self._line, self._taper = (backend.upload(a.astype(np.float32)) for a in (line, taper))
        self._gain = None if windowing.gain is None else backend.upload(windowing.gain)

    def __call__(self, samples: Array) -> WindowSpectra:
        """Transform contiguous float32 samples (channel, window, time)."""
        backend, windowing = self._backend, self._windowing
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            windows, peak = self._tapered_windows(samples)
            spectra = backend.rfft(windows, windowing.fft_size)[:, windowing.bins]
            if self._gain is not None:
                spectra = spectra * self._gain
                windows = self._in_time(spectra)
            parts = windows[:, : windows.shape[1] // _PARTS * _PARTS]
            power = (parts * parts).reshape(len(windows), _PARTS, -1).mean(axis=2)
            power = np.sort(backend.download(power).astype(np.float64), axis=1)
            scale, level = peak, peak * np.sqrt(power.mean(axis=1))
            if self._processing.normalisation in ("one-bit", "whiten"):
                spectra, scale = self._flattened(spectra, windows), np.ones_like(peak)
        # Against the lower quartile, so that a burst may fill most of a window.
        calm = power[:, -1] <= (self._processing.burst or 0) ** 2 * power[:, _PARTS // 4]
        kept = (level > 0) & (calm | (self._processing.burst is None))
        shape = len(samples), -1
        return WindowSpectra(
            spectra.reshape(*shape, windowing.bin_count),
            np.where(kept, scale, 0).reshape(shape),
            np.where(kept, level, np.nan).reshape(shape),
        )

    def _tapered_windows(self, samples: Array) -> tuple[Array, HostArray]:
        """Return (window, time) with a peak of 1, or zeros where there is a gap; and the peaks."""
        xp, length = self._backend.xp, self._windowing.length
        # A digitiser's offset goes first and exactly, or it would use up float32's digits.
        windows = (samples - samples[..., :1]).reshape(-1, length)
        peak = xp.maximum(windows.max(axis=1), -windows.min(axis=1))
        whole = xp.isfinite(peak) & (peak > 1e-37)
        windows = xp.where(whole[:, None], windows * (1 / peak)[:, None], 0)
        windows = (windows - (windows @ self._line.T) @ self._line) * self._taper
        return windows, self._backend.download(xp.where(whole, peak, 0)).astype(np.float64)

    def _in_time(self, spectra: Array) -> Array:
        """Return the band-passed windows."""
        windowing, size = self._windowing, self._windowing.fft_size
        padded = self._backend.xp.zeros((len(spectra), size // 2 + 1), np.complex64)
        padded[:, windowing.bins] = spectra
        return self._backend.irfft(padded, size)[:, : windowing.length]

    def _flattened(self, spectra: Array, windows: Array) -> Array:
        xp, windowing = self._backend.xp, self._windowing
        if self._processing.normalisation == "one-bit":
            spectra = self._backend.rfft(xp.sign(windows), windowing.fft_size)[:, windowing.bins]
        else:
            size = xp.abs(spectra)
            floor = _WATER_LEVEL * xp.median(size, axis=1)[:, None] + 1e-30
            # As high as the spectrum of unit white noise at the records' own rate.
            height = (windowing.length / windowing.decimation) ** 0.5
            spectra = spectra * (height / xp.maximum(size, floor))
        return spectra if self._gain is None else spectra * self._gain
