"""From correlations summed over the shots to a section: phase, moveout, mutes and the stack.

In water of depth D, the shot that sends a reflection from a depth H between sensors r apart lies
r D / 2H behind the first. Moving it by a shot spacing changes the depth by 2 H² spacing / (r D).
Ray tracing takes the place of the first relation, and the second is used as it stands.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.reflection.band import OVERSAMPLING, ramp, sampled
from ifdg_gpu.reflection.section import Example, Section
from ifdg_gpu.reflection.sensors import usual_spacing
from ifdg_gpu.reflection.survey import Survey

_LEAST_TAPER = 0.75
"""At a stationary point."""
_WIDEST_GAP = 5
"""In shot spacings, round a stationary point."""
_SHOWN_SPACINGS = 3


class Pair(NamedTuple):
    """A virtual source's correlation with another sensor."""

    receiver: int
    spectrum: HostArray
    """Summed over the shots, each times its taper and the length of line that it stands for."""
    offsets: HostArray
    """Of those shots from the virtual source, rising (m)."""
    held: HostArray
    """How long each was recorded after its direct arrival (s)."""


def offset_taper(offsets: HostArray, ends: HostArray, max_offset: float) -> HostArray:
    """Fade shots out far from the virtual source, and towards the first and last of `ends`."""
    low, high = ends.min(), ends.max()
    room = np.minimum(offsets - low, high - offsets) / (min(max_offset, high - low) / 4 or 1)
    return np.minimum(ramp(2 - 2 * np.abs(offsets) / max_offset), ramp(room))


class MidpointStack:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._along = survey, survey.sensors.along
        if not (spacing := survey.sensors.spacing):
            raise InputError("Interferometry needs sensors at two places or more. Use updown.")
        self.section = Section(survey, survey.settings.spacing or spacing / 2, 0)
        self._resolution = np.full((len(self.section.x), len(survey.rays.times)), np.nan)
        self.section.resolution = self._resolution
        self._shown_separation = _SHOWN_SPACINGS * spacing
        self.widest = min(survey.rays.widest_pair(survey.max_offset), float(np.ptp(self._along)))
        """The largest separation (m) of a pair that can show anything."""

    def partners(self, source: int) -> list[int]:
        apart = np.abs(self._along - self._along[source])
        return np.flatnonzero((apart > 0) & (apart <= self.widest)).tolist()

    def shown_partner(self, source: int, usable: list[int]) -> int | None:
        """Return the sensor whose correlations with `source` are to be the example, if any."""
        is_early = (
            np.sum(self._along > self._along[source]) > (len(self._along) + _SHOWN_SPACINGS) / 2
        )
        if is_early or self.section.example is not None:
            return None
        wanted = self._along[source] + self._shown_separation
        return min(usable, key=lambda sensor: abs(self._along[sensor] - wanted), default=None)

    def show(self, pair: tuple[int, int], traces: HostArray, offsets: HostArray) -> None:
        """Keep periodic correlations (shot, lag) as the example."""
        survey, (first, second) = self._survey, self._along[list(pair)]
        early = survey.band.samples(abs(second - first) / survey.rays.water_velocity)
        lags = np.arange(-early, len(survey.rays.times))
        title = f"correlations of {survey.settings.component} at {first:.8g} and {second:.8g} m"
        taper = offset_taper(offsets, offsets, survey.max_offset)
        shown = traces.take(lags, axis=1, mode="wrap")
        self.section.example = Example(title, shown, offsets, survey.band.interval * lags, taper)

    def add(self, source: int, pairs: list[Pair]) -> None:
        if not pairs:
            return
        survey, band, depth = self._survey, self._survey.band, self._survey.rays.depth
        apart = self._along[[pair.receiver for pair in pairs]] - self._along[source]
        rays, size = survey.rays.between(np.abs(apart)), 2 * (len(pairs[0].spectrum) - 1)
        # The lag has a maximum at the stationary point, where the sum is worth
        # exp(i pi / 4) / sqrt(frequency x curvature) metres of line.
        correction = np.sqrt(band.frequencies(size)) * np.exp(-0.25j * np.pi) * OVERSAMPLING
        traces = scipy.fft.irfft(
            [correction * pair.spectrum for pair in pairs], OVERSAMPLING * size
        )
        flat = sampled(traces, rays.time * OVERSAMPLING / band.interval) * np.sqrt(
            rays.curvature.clip(0)
        )
        for n, pair in enumerate(pairs):
            point, lag = -np.sign(apart[n]) * rays.stationary_offset[:, n], rays.lag[:, n]
            spacing = usual_spacing(pair.offsets)
            after = np.searchsorted(pair.offsets, point).clip(1, len(pair.offsets) - 1)
            is_seen = offset_taper(point, pair.offsets, survey.max_offset) >= _LEAST_TAPER
            is_seen &= np.diff(pair.offsets)[after - 1] <= _WIDEST_GAP * spacing
            is_seen &= (lag >= band.period) & (lag <= pair.held[after])
            # Below this, the same shot is the nearest to the stationary point of every depth.
            is_seen &= np.abs(point) >= spacing / 2
            column = self.section.column(self._along[source] + apart[n] / 2)
            self.section.add(column, np.where(is_seen, flat[:, n], np.nan))
            step = 2 * depth**2 * spacing / (abs(apart[n]) * survey.rays.height)
            np.fmin(self._resolution[column], step, self._resolution[column], where=is_seen)
