"""Imaging each receiver gather by the ratio of the upgoing to the downgoing wave.

With q the vertical slowness in water, U and D are (P -+ H rho Z / q) / 2, and the reflectivity is
conj(D) U / (|D|² + ε).
"""

import numpy as np
import scipy.fft
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.reflection.band import OVERSAMPLING, sampled
from ifdg_gpu.reflection.receiver_gather import GatherReader, ReceiverGather
from ifdg_gpu.reflection.section import Example, Section
from ifdg_gpu.reflection.sensors import usual_spacing
from ifdg_gpu.reflection.survey import Survey

_WINDOW = 16
"""Shots that are transformed to slowness together."""
_FLATTEST_SINE, _LARGEST_GAIN = 0.97, 2.0
# In shot spacings, which gives the paper's 5 m and 100 m.
_USUAL_SPACING, _USUAL_APERTURE = 0.2, 4.0
_LEAST_WEIGHT = 0.25


def image_by_separation(reader: GatherReader) -> xr.Dataset:
    survey, along = reader.survey, reader.survey.sensors.along
    settings, shot_spacing = survey.settings, usual_spacing(reader.shots.along)
    usual = max(_USUAL_APERTURE * shot_spacing, min(survey.sensors.spacing, survey.rays.height))
    aperture = settings.aperture or usual
    max_offset = settings.max_offset or survey.max_offset + 2 * aperture
    section = Section(survey, settings.spacing or _USUAL_SPACING * shot_spacing, aperture)
    for sensor in np.argsort(np.abs(along - np.median(along))).tolist():
        if (gather := reader.read(sensor, max_offset)) is None:
            continue
        traces = reflection_response(gather, survey)
        if section.example is None:
            lags = survey.band.interval * np.arange(len(survey.rays.times))
            title = f"upgoing over downgoing wave at {along[sensor]:.8g} m"
            shown = traces[:, ::OVERSAMPLING][:, : len(lags)]
            section.example = Example(title, shown, gather.offsets, lags, np.ones(len(shown)))
        _stack_depth_points(section, gather, traces, along[sensor], aperture, shot_spacing, survey)
    survey.report_losses()
    return section.dataset({"aperture": aperture, "max_offset": max_offset})


def reflection_response(gather: ReceiverGather, survey: Survey) -> HostArray:
    """Return (shot, oversampled lag after the direct arrival)."""
    backend, band, rays = survey.backend, survey.band, survey.rays
    size = 2 * scipy.fft.next_fast_len(len(gather.lags), real=True)
    # The direct wave's angle is known, so only the rest needs the transform to slowness. That
    # keeps differences between the shots' wavelets from leaking into the upgoing wave.
    multiple = np.hypot(gather.distances, 2 * survey.settings.water_depth + rays.height)
    multiple = multiple / rays.water_velocity - rays.direct_time(gather.distances)
    length = np.clip(multiple - band.period, 3 * band.period, None).clip(
        None, survey.wavelet_length
    )
    wavelet = gather.wavelet(length, band)
    pressure, direct, rest = (
        backend.rfft(backend.upload(part.astype(np.float32)), size)
        for part in (gather.pressure, wavelet, gather.velocity - wavelet)
    )
    velocity = direct + _by_slowness(rest, gather, band.frequencies(size), survey)
    up, down = (pressure - velocity) / 2, (pressure + velocity) / 2
    spectra = OVERSAMPLING * up * survey.inverse(down, size, up)
    return backend.download(backend.irfft(spectra, OVERSAMPLING * size))


def _by_slowness(
    spectra: Array, gather: ReceiverGather, frequencies: HostArray, survey: Survey
) -> Array:
    """Replace the direct wave's 1 / q by that of each plane wave in spectra (shot, frequency).

    The shots are too far apart for one transform of the whole gather. Aligned on the direct wave
    they are not aliased, and in a short window a wavenumber is a slowness beside the direct one.
    """
    backend, rays, count, hop = survey.backend, survey.rays, len(gather.offsets), _WINDOW // 2
    slant, places = np.hypot(gather.distances, rays.height), np.arange(_WINDOW)
    taper, cycles = np.sin(np.pi * (places + 0.5) / _WINDOW), scipy.fft.fftfreq(_WINDOW)
    forward = np.exp(2j * np.pi * np.outer(cycles, places)) * taper / _WINDOW**0.5
    forward = forward.astype(np.complex64)
    to_slowness, to_shots = backend.upload(forward), backend.upload(forward.conj().T)
    wavelengths = rays.water_velocity / frequencies.clip(frequencies[1])
    result = backend.xp.zeros((count + 2 * _WINDOW, len(frequencies)), np.complex64)
    for first in range(-hop, count, hop):
        rows = (first + places).clip(0, count - 1)
        step = np.ptp(gather.offsets[rows]) / max(np.ptp(rows), 1) or np.inf
        direct = np.mean((gather.offsets / slant)[rows[hop - 1 : hop + 1]])
        sine = direct + np.outer(cycles / step, wavelengths)
        gain = np.sqrt((1 - direct**2) / (1 - np.minimum(sine**2, _FLATTEST_SINE**2)))
        gain = np.where(np.abs(sine) < 1, gain.clip(None, _LARGEST_GAIN), 1).astype(np.float32)
        waves = backend.upload(gain) * (to_slowness @ spectra[backend.upload(rows)])
        result[first + hop : first + hop + _WINDOW] += to_shots @ waves
    return result[hop : hop + count]


def _stack_depth_points(
    section: Section,
    gather: ReceiverGather,
    traces: HostArray,
    sensor: float,
    aperture: float,
    shot_spacing: float,
    survey: Survey,
) -> None:
    band, (lag, reach) = survey.band, survey.rays.from_shots(gather.distances)
    flat = sampled(traces, lag * OVERSAMPLING / band.interval)
    # Within a period of the direct wave, the calibration has taken up what was reflected.
    is_seen = (lag >= band.period) & (lag <= gather.held)
    share = np.nan_to_num(reach) / np.maximum(gather.distances, 1e-9)
    points = np.where(is_seen, sensor + share * gather.offsets, np.inf)
    width = np.maximum(share.max(axis=1, keepdims=True) * shot_spacing, section.spacing)
    for column in range(section.column(sensor - aperture), section.column(sensor + aperture) + 1):
        weights = (1 - np.abs(points - section.x[column]) / width).clip(0)
        total = weights.sum(axis=1)
        total[total < _LEAST_WEIGHT] = np.nan
        section.add(column, (weights * flat).sum(axis=1) / total)
