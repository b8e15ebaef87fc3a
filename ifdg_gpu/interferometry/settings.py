"""The choices that shape a correlation, and the windows and bins that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.gathers.decimation import decimation_factor

NORMALISATIONS = ("array", "none", "one-bit", "whiten")
MAX_WINDOW_SAMPLES = 10_000_000
_SHORTEST_WINDOW = 32


@dataclass(frozen=True)
class Processing:
    """The arguments of `correlate`, checked as far as is possible without the data."""

    max_lag: float
    window: float
    overlap: float = 0.5
    fmin: float | None = None
    fmax: float | None = None
    normalisation: str = "array"
    burst: float | None = 10.0
    components: Sequence[str] | None = None
    halves: bool = False

    def __post_init__(self) -> None:
        for name in ("max_lag", "window", "fmin", "fmax"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value}; it must be above 0.")
        if self.max_lag >= self.window:
            raise InputError(
                f"max_lag ({self.max_lag:g} s) must be shorter than the window ({self.window:g} s)."
            )
        if not 0 <= self.overlap <= 0.9:
            raise InputError(f"The overlap is {self.overlap}; give a share from 0 to 0.9.")
        if (self.fmin or 0) >= (self.fmax or math.inf):
            raise InputError(f"fmin ({self.fmin:g} Hz) is not below fmax ({self.fmax:g} Hz).")
        if self.normalisation not in NORMALISATIONS:
            listed = ", ".join(NORMALISATIONS)
            raise InputError(f"The normalisation is {self.normalisation!r}; choose {listed}.")
        if self.burst is not None and not self.burst > 1:
            raise InputError(f"burst is {self.burst}; give a ratio above 1, or none.")


@dataclass(frozen=True)
class Windowing:
    step: float
    """Of the records (s)."""
    samples: int
    recorded_length: int
    hop: int
    """Those three are in samples of the records. The other lengths are after decimation."""
    decimation: int
    fft_size: int
    lags: int
    """On each side of zero."""
    bins: slice
    gain: HostArray | None
    """Of the band-pass in those bins."""

    @classmethod
    def of(cls, processing: Processing, step: float, samples: int) -> "Windowing":
        fmin, fmax, nyquist = processing.fmin, processing.fmax, 0.5 / step
        if (highest := fmax or fmin or 0) > nyquist * (1 + 1e-9):
            raise InputError(
                f"The band reaches {highest:g} Hz, above the records' Nyquist frequency, "
                f"{nyquist:g} Hz. Stay below that."
            )
        length = round(processing.window / step)
        if length > samples:
            raise InputError(
                f"The window is {processing.window:g} s, and the records last "
                f"{samples * step:g} s. Give a shorter window."
            )
        factor = decimation_factor(step, fmax) if fmax else 1
        lags = math.floor(processing.max_lag / (step * factor) + 1e-6)
        if not (lags and _SHORTEST_WINDOW * factor <= length <= MAX_WINDOW_SAMPLES):
            raise InputError(
                f"A window must hold {_SHORTEST_WINDOW} to {MAX_WINDOW_SAMPLES:,} samples of "
                f"{step * factor:g} s, and max_lag at least one. Check their units, and fmax."
            )
        # Padded so that no lag that is kept wraps round.
        size = scipy.fft.next_fast_len(math.ceil(length / factor) + lags + 1, real=True)
        frequencies, gain, bins = (
            np.fft.rfftfreq(size, step * factor),
            None,
            slice(0, size // 2 + 1),
        )
        if fmin or fmax:
            rise = 2 * frequencies / fmin - 1 if fmin else 1
            fall = 3 - 2 * frequencies / fmax if fmax else 1
            gain = np.sin(np.pi / 2 * np.clip(np.minimum(rise, fall), 0, 1)) ** 2
            passed = np.flatnonzero(gain)
            bins = slice(int(passed[0]), int(passed[-1]) + 1)
            gain = gain[bins].astype(np.float32)
        hop = max(1, round(length * (1 - processing.overlap)))
        return cls(step, samples, length, hop, factor, size, lags, bins, gain)

    @property
    def length(self) -> int:
        return round(self.recorded_length / self.decimation)

    @property
    def count(self) -> int:
        return (self.samples - self.recorded_length) // self.hop + 1

    @property
    def bin_count(self) -> int:
        return int(self.bins.stop - self.bins.start)

    @property
    def lag_times(self) -> HostArray:
        step = float(f"{self.step * self.decimation:.12g}")
        return step * np.arange(-self.lags, self.lags + 1)

    def samples_of(self, windows: range) -> slice:
        return slice(windows[0] * self.hop, windows[-1] * self.hop + self.recorded_length)
