"""One sensor's shots: filtered, aligned on the direct arrival, edited and calibrated."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.reflection.band import Band, ramp
from ifdg_gpu.reflection.calibration import Calibration
from ifdg_gpu.reflection.direct_arrival import aligned, pick
from ifdg_gpu.reflection.editing import edited, without_interference
from ifdg_gpu.reflection.sensors import FEWEST_SHOTS, Sensors, Shots
from ifdg_gpu.reflection.settings import Settings
from ifdg_gpu.reflection.survey import Survey, live

_LEAD_PERIODS = 4
_CALIBRATING_COSINE = 0.8
_PILOT_SENSORS, _PILOT_SHOTS = 9, 9
# A direct arrival may be this share of its time early or late, and this many periods.
_TIME_TOLERANCE, _PERIOD_TOLERANCE = 0.1, 3


@dataclass(frozen=True, eq=False)
class ReceiverGather:
    shots: HostArray
    """Numbers among the line's shots. Every array but `lags` has a row for each."""
    offsets: HostArray
    """From the sensor to the shot along the line, signed (m)."""
    distances: HostArray
    arrivals: HostArray
    """Of the direct wave (s)."""
    held: HostArray
    """How long the record goes on after that (s)."""
    lags: HostArray
    """Of the samples, after the direct arrival (s)."""
    pressure: HostArray
    velocity: HostArray
    """Scaled to equal the pressure for a wave that comes down as the direct one does."""

    def wavelet(self, length: HostArray | float, band: Band) -> HostArray:
        """Return the downgoing wave up to `length` (s), which holds the shot and its bubble."""
        gate = ramp((np.reshape(length, (-1, 1)) - self.lags) / (2 * band.period))
        return np.asarray(gate * (self.pressure + self.velocity) / 2)


def measure_band(sensors: Sensors, shots: Shots, time: Axis, settings: Settings) -> Band:
    pilot = []
    for sensor in np.unique(np.linspace(0, len(sensors.places) - 1, _PILOT_SENSORS).astype(int)):
        nearest = np.argsort(np.abs(shots.along - sensors.along[sensor]))[:_PILOT_SHOTS]
        pressure = sensors.traces(int(sensor), shots.numbers[nearest])[:, 0]
        pilot.append(pressure[live(pressure)])
    if not len(traces := np.concatenate(pilot)):
        raise InputError("The pressure traces nearest to the sensors are all zero or have gaps.")
    return Band.of(traces, time.step, settings.fmin, settings.fmax)


class GatherReader:
    def __init__(self, survey: Survey, shots: Shots, time: Axis) -> None:
        self.survey, self.shots, self._time, band = survey, shots, time, survey.band
        self._lead = band.samples(_LEAD_PERIODS * band.period)
        # The deepest reflection needs some of its bubble to be deconvolved.
        end = max(survey.rays.times[-1] + survey.wavelet_length / 3, survey.wavelet_length)
        self.lags = band.interval * np.arange(-self._lead, band.samples(min(end, time.span)))
        self._delays: list[float] = []

    def read(self, sensor: int, max_offset: float) -> ReceiverGather | None:
        """Return the usable shots within `max_offset` (m), or None if the sensor is unusable."""
        survey, time, band, lags = self.survey, self._time, self.survey.band, self.lags
        offsets = self.shots.along - survey.sensors.along[sensor]
        distances = np.linalg.norm(self.shots.places - survey.sensors.places[sensor], axis=1)
        predicted = survey.rays.direct_time(distances)
        kept = np.flatnonzero((np.abs(offsets) <= max_offset) & (predicted < time.high))
        if (count := len(kept)) < FEWEST_SHOTS:
            return None
        traces = survey.sensors.traces(sensor, self.shots.numbers[kept])
        is_live = live(traces).all(axis=1)
        if is_live.sum() < FEWEST_SHOTS:
            return None
        kept, traces = kept[is_live], band.filtered(traces[is_live])
        traces *= ramp((time.high - time.values) / band.period)
        picks = pick(traces[:, 0], time.index_of(predicted[kept]), band)
        if (is_found := np.isfinite(picks)).sum() < max(FEWEST_SHOTS, count / 4):
            return None
        kept, picks = kept[is_found], picks[is_found]
        traces = aligned(traces[is_found], picks - self._lead, len(lags))
        traces *= ramp(np.minimum(lags - lags[0], lags[-1] - lags) / band.period)
        traces, is_repaired, is_lost = edited(traces, self._lead, band)
        if np.sum(~is_lost) < FEWEST_SHOTS:
            return None
        kept = kept[~is_lost]
        traces = traces[~is_lost]
        arrivals = time.start + time.step * picks[~is_lost]
        cosine = survey.rays.height / np.hypot(distances[kept], survey.rays.height)
        if (velocity := self._calibrated(sensor, traces, cosine)) is None:
            return None
        repaired = int(is_repaired[~is_lost].sum())
        survey.edits.update(read=count, repaired=repaired, rejected=count - len(kept))
        self._delays.append(float(np.median(arrivals - predicted[kept])))
        geometry = (
            kept,
            offsets[kept],
            distances[kept],
            arrivals,
            time.high - arrivals - band.period,
        )
        pressure, velocity = without_interference(traces[:, 0], velocity, self._lead, band)
        return ReceiverGather(*geometry, lags, pressure, velocity)

    def _calibrated(self, sensor: int, traces: HostArray, cosine: HostArray) -> HostArray | None:
        band, size = self.survey.band, scipy.fft.next_fast_len(2 * len(self.lags), real=True)
        velocity = traces[:, 1] / cosine[:, None]
        is_steep = cosine >= min(_CALIBRATING_COSINE, np.sort(cosine)[-FEWEST_SHOTS])
        gate = ramp((self.survey.wavelet_length - self.lags) / (2 * band.period))
        early = (scipy.fft.rfft(gate * part[is_steep], size) for part in (traces[:, 0], velocity))
        if (calibration := Calibration.of(next(early), next(early), size, band)) is None:
            return None
        self.survey.calibrations[sensor] = calibration.factor
        spectra = scipy.fft.rfft(velocity, size) * calibration.response(band.frequencies(size))
        return np.asarray(scipy.fft.irfft(spectra, size)[:, : len(self.lags)])

    def report_delay(self) -> None:
        rays, delay = self.survey.rays, float(np.median(self._delays or [0]))
        allowed = _TIME_TOLERANCE * rays.height / rays.water_velocity
        if abs(delay) > allowed + _PERIOD_TOLERANCE * self.survey.band.period:
            side = "late" if delay > 0 else "early"
            depth = self.survey.settings.water_depth + delay * rays.water_velocity
            warn(
                f"The direct arrival comes {abs(delay):.3g} s too {side}. That is harmless if "
                f"the shot times are off; else the water is about {depth:.0f} m deep."
            )
