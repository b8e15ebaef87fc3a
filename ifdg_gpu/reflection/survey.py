"""What both methods start from: the sensors, the band, the rays and the limits."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.reflection.band import Band
from ifdg_gpu.reflection.rays import Rays
from ifdg_gpu.reflection.sensors import Sensors
from ifdg_gpu.reflection.settings import Settings

MOST_TIMES = 20_000
USUAL_MAX_OFFSET = 1.5
"""In heights of the shots above the seabed."""
_USUAL_WAVELET_LENGTH, _LEAST_WAVELET_PERIODS = 0.5, 6
# Shares of the first water multiple's time, and of that of the model's deepest interface.
_BEFORE_THE_MULTIPLE, _PAST_THE_MODEL = 0.85, 1.25
_NOISE_DAMPING = 4.0


def live(traces: HostArray) -> HostArray:
    """Return which traces (..., sample) have no gap and are not constant."""
    return np.asarray(np.isfinite(traces).all(axis=-1) & (traces != traces[..., :1]).any(axis=-1))


@dataclass(frozen=True, eq=False)
class Survey:
    sensors: Sensors
    settings: Settings
    band: Band
    rays: Rays
    backend: Backend
    calibrations: dict[int, float] = field(default_factory=dict)
    """`Calibration.factor` of each sensor that has been found usable."""
    edits: Counter[str] = field(default_factory=Counter)
    """How many traces or windows were "read", "repaired" and "rejected"."""

    @classmethod
    def of(
        cls,
        sensors: Sensors,
        settings: Settings,
        band: Band,
        height: float,
        held: float,
        on: Backend,
    ) -> "Survey":
        """The traces hold up to `held` (s) after the direct arrival."""
        multiple = 2 * settings.water_depth / settings.water_velocity
        deepest = 2 * float(np.sum(np.divide(settings.thickness, settings.vp[:-1])))
        usual = max(_BEFORE_THE_MULTIPLE * multiple, _PAST_THE_MODEL * deepest)
        max_time = min(settings.max_time or usual, held)
        if not 3 * band.period <= max_time <= MOST_TIMES * band.interval:
            raise InputError(
                f"The section would be {max(max_time, 0):.3g} s long, and must be from three "
                f"periods ({3 * band.period:.3g} s) to {MOST_TIMES:,} samples. Check max_time and "
                "the water depth, and that the traces go on after the direct arrival."
            )
        if max_time > multiple:
            warn(f"From {multiple:.3g} s on, the section may show multiples of the water layer.")
        return cls(sensors, settings, band, Rays.of(settings, height, band, max_time), on)

    @property
    def max_offset(self) -> float:
        return self.settings.max_offset or USUAL_MAX_OFFSET * self.rays.height

    @property
    def wavelet_length(self) -> float:
        usual = max(_USUAL_WAVELET_LENGTH, _LEAST_WAVELET_PERIODS * self.band.period)
        return self.settings.wavelet_length or usual

    def inverse(self, down: Array, size: int, up: Array | None = None) -> Array:
        """Return the filters that turn each of the spectra `down` into a pulse of 1 in the band.

        Where a gather's upgoing waves `up` are nearly as loud as those, both are mostly noise.
        """
        power = abs(down) ** 2
        damped = power + self.settings.stabilisation * power.max(axis=-1, keepdims=True) + 1e-30
        if up is not None:
            damped = damped + _NOISE_DAMPING * self.backend.xp.median(abs(up) ** 2, axis=0)
        inverse = self.backend.upload(self.band.gain(size)) / damped
        peak = (inverse * power).sum(axis=-1, keepdims=True) * (2 / size)
        return down.conj() * inverse / (peak + 1e-30)

    def reflected(self, pressure: HostArray, velocity: HostArray, wavelet: HostArray) -> HostArray:
        """Return the chosen component without the downgoing wavelet, and with pressure's sign."""
        # An upgoing compression moves the seabed up, which is negative.
        return np.asarray(
            pressure - wavelet if self.settings.component == "P" else wavelet - velocity
        )

    def report_losses(self) -> None:
        count = len(self.sensors.places)
        if not self.calibrations:
            raise InputError(
                "No sensor shows a direct arrival on both P and Z where the geometry puts it. "
                "Check the components, the positions and the water depth."
            )
        if lost := [
            f"{x:.8g}" for n, x in enumerate(self.sensors.along) if n not in self.calibrations
        ]:
            warn(
                f"{len(lost)} of {count} sensors are left out, as P and Z do not show the same "
                f"direct arrival: at {', '.join(lost[:10])} m along the line."
            )
        # A few are always lost to noise, and the result's attributes count them.
        if 4 * self.edits["rejected"] > self.edits["read"]:
            warn(
                f"{self.edits['rejected']:,} of {self.edits['read']:,} traces or windows are left "
                "out, for gaps, noise, or a direct arrival that is not where the geometry puts it."
            )
