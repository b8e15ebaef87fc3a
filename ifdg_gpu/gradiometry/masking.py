"""Settling the frequencies of a run, and the mask that picks its mode."""

import dataclasses
import math

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Stations
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.settings import PAPER_TAPER, SIDES, Settings
from ifdg_gpu.gradiometry.waves.arrivals import Ridge
from ifdg_gpu.gradiometry.waves.frequencies import (
    bins_of_spectra,
    check_band,
    frequencies_for_traces,
)
from ifdg_gpu.gradiometry.waves.sample import choose_torus_and_band
from ifdg_gpu.gradiometry.waves.torus_check import check_fits_record, check_holds_wave
from ifdg_gpu.gradiometry.windowing.fan import whole_between
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.gradiometry.windowing.windowing import Survey
from ifdg_gpu.io.block_reader import BlockReader

# The share of traces that the torus must keep at stations. Anisotropy needs more directions.
_LEAST_KEPT = {False: 0.5, True: 0.8}


def masked_survey(
    reader: BlockReader, geometry: Geometry, settings: Settings, memory: int, is_local: bool
) -> tuple[Survey, float | None]:
    """Return the survey, and the group velocity (m/s) if it was measured."""
    settings = _suited_to_fan(settings)
    if geometry.time is None:
        assert geometry.frequencies is not None
        if isinstance(settings.torus, Torus) or settings.follow:
            raise InputError("Spectra have no time axis to mask. Leave the torus out.")
        bins = bins_of_spectra(settings, geometry.frequencies)
        return Survey(reader, geometry, None, (1,), geometry.frequencies[bins], bins), None

    check_band(settings, geometry.time)
    signs = SIDES[settings.side]
    at_stations = is_local or isinstance(geometry.nodes, Stations)
    # Paper 2 has no gathers, so at stations both presets mask alike.
    robust = settings.robust or at_stations
    if settings.torus is not None:
        if geometry.sources is None:
            raise InputError(
                "The coordinates 'source_x' and 'source_y' are missing, and the torus is centred "
                "on the source. Give a table of sources (file,x,y), or add them with "
                "assign_coords, in m."
            )
        if any(max(sign * geometry.time.low, sign * geometry.time.high) <= 0 for sign in signs):
            raise InputError(
                f"The lags run from {geometry.time.low:g} to {geometry.time.high:g} s, which does "
                f"not cover side '{settings.side}'. Choose the side that the gathers have."
            )
    if isinstance(settings.torus, Torus):
        given = Survey(reader, geometry, settings.torus, signs, np.ones(1), None)
        check_fits_record(given, robust)
        check_holds_wave(given, settings, memory)
    found = choose_torus_and_band(reader, geometry, settings, memory)
    frequencies = frequencies_for_traces(settings, found.band, geometry.time)
    torus = found.torus
    if torus is not None and torus.taper is None:
        taper = 1 / float(frequencies.min()) if robust else PAPER_TAPER
        torus = dataclasses.replace(torus, taper=taper)
    survey = Survey(reader, geometry, torus, (1,) if torus is None else signs, frequencies, None)
    if at_stations and settings.torus == "auto" and _is_near_field(survey, geometry.time, settings):
        survey = _unmasked(survey, geometry.time)
    check_fits_record(survey, robust)
    if settings.follow and survey.torus is not None:
        survey = dataclasses.replace(
            survey, guide=found.ridge or _middle_of(survey.torus, frequencies)
        )
    if settings.fan is not None and survey.torus is None:
        survey = dataclasses.replace(
            survey, reach=whole_between(settings.fan, frequencies, geometry.time)
        )
    return survey, found.group_velocity


def _suited_to_fan(settings: Settings) -> Settings:
    """The automatic torus and band are those of the strongest mode, which need not be the fan's."""
    if (fan := settings.fan) is None:
        return settings
    settings = dataclasses.replace(
        settings, torus=None if settings.torus == "auto" else settings.torus
    )
    if fan.frequencies is None or settings.frequencies is not None:
        return settings
    fmin = settings.fmin or min(fan.frequencies[0], settings.fmax or math.inf)
    return dataclasses.replace(
        settings, fmin=fmin, fmax=settings.fmax or max(fan.frequencies[-1], fmin)
    )


def _is_near_field(survey: Survey, time: Axis, settings: Settings) -> bool:
    """Return whether the torus often reaches lag zero, while whole correlations would serve."""
    if survey.torus is None or not time.is_two_sided:
        return False
    shots = survey.shots[:: math.ceil(len(survey.shots) / 64)]
    kept, recorded = (
        sum(np.count_nonzero(survey.weights(shot, robust)) for shot in shots)
        for robust in (True, False)
    )
    return bool(recorded and kept <= _LEAST_KEPT[settings.anisotropy] * recorded)


def _unmasked(survey: Survey, time: Axis) -> Survey:
    """Drop the torus, but still leave out the offsets at which it would run off the record."""
    assert survey.torus is not None
    longest = min(time.high, -time.low) - survey.torus.inner_time
    reach = 0.0, longest * survey.torus.inner_velocity
    return dataclasses.replace(survey, torus=None, signs=(1,), reach=reach)


def _middle_of(torus: Torus, frequencies: HostArray) -> Ridge:
    slowness = (1 / torus.inner_velocity + 1 / torus.outer_velocity) / 2
    frequency = math.sqrt(frequencies.min() * frequencies.max())
    return Ridge(frequency, (torus.inner_time + torus.outer_time) / 2, slowness, 1.0)
