"""The band that is imaged, and the filters and tapers that go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.signal

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

OVERSAMPLING = 4
"""Of traces that are then interpolated linearly."""
_USUAL_FMIN = 10.0
_OCTAVES_EACH_WAY, _SHARE_OF_NYQUIST = 1.6, 0.8
_FEWEST_SAMPLES = 64


def ramp(share: HostArray) -> HostArray:
    """Rise as a cosine from 0 to 1 while `share` does."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2)


def sampled(traces: HostArray, index: HostArray) -> HostArray:
    """Interpolate periodic traces (trace, sample) at fractional samples on (time, trace)."""
    whole, share = np.divmod(np.nan_to_num(index), 1)
    rows, low, size = np.arange(len(traces)), whole.astype(np.int64), traces.shape[1]
    return np.asarray(
        (1 - share) * traces[rows, low % size] + share * traces[rows, (low + 1) % size]
    )


@dataclass(frozen=True)
class Band:
    fmin: float
    fmax: float
    """In Hz, where the zero-phase filter halves a wave."""
    period: float
    """The dominant one of the direct arrival."""
    interval: float
    """In s, like the period."""

    @classmethod
    def of(
        cls, pilot: HostArray, interval: float, fmin: float | None, fmax: float | None
    ) -> "Band":
        """Measure the loudest arrival of each of some live pressure traces (trace, sample)."""
        nyquist, ratio = 0.5 / interval, 2**_OCTAVES_EACH_WAY
        if pilot.shape[1] < _FEWEST_SAMPLES:
            raise InputError(f"The traces have {pilot.shape[1]} samples; give {_FEWEST_SAMPLES}.")
        top = min(fmax or np.inf, (0.95 if fmax else _SHARE_OF_NYQUIST) * nyquist)
        if fmin is not None and not 1.5 * fmin <= top:
            raise InputError(
                f"The band from {fmin:g} to {top:g} Hz is too narrow for a sharp image; the "
                f"Nyquist frequency is {nyquist:g} Hz. Lower fmin, or raise fmax."
            )
        low = fmin or min(_USUAL_FMIN, top / 8)
        for _ in range(3):  # the low cut follows a source of low frequency down
            wave = scipy.signal.hilbert(cls(low, top, 0, interval).filtered(pilot))
            turns = wave[:, 1:] * wave[:, :-1].conj()
            at_peaks = turns[np.arange(len(turns)), np.abs(turns).argmax(axis=1)]
            dominant = max(float(np.median(np.angle(at_peaks))) / (2 * np.pi * interval), low)
            low = fmin or min(low, dominant / ratio)
        return cls(low, top if fmax else min(top, ratio * dominant), 1 / dominant, interval)

    @cached_property
    def _sections(self) -> HostArray:
        edges, rate = (self.fmin, self.fmax), 1 / self.interval
        return np.asarray(scipy.signal.butter(3, edges, "bandpass", output="sos", fs=rate))

    def filtered(self, traces: HostArray) -> HostArray:
        padding = min(self.samples(3 / self.fmin), traces.shape[-1] - 1)
        return np.asarray(scipy.signal.sosfiltfilt(self._sections, traces, padlen=padding))

    def frequencies(self, size: int) -> HostArray:
        return np.asarray(scipy.fft.rfftfreq(size, self.interval))

    def gain(self, size: int) -> HostArray:
        response = scipy.signal.sosfreqz(
            self._sections, self.frequencies(size), fs=1 / self.interval
        )
        return np.asarray(np.abs(response[1]) ** 2, np.float32)

    def samples(self, seconds: float) -> int:
        return int(np.ceil(seconds / self.interval))
