"""Which estimator maps which mode at which frequencies, and through which window."""

import math
from dataclasses import replace

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.gradiometry.estimators.base import Estimator
from ifdg_gpu.gradiometry.estimators.carrier.estimator import Carrier
from ifdg_gpu.gradiometry.estimators.local.all_pairs import as_noise
from ifdg_gpu.gradiometry.estimators.local.estimator import Bessel, Taylor
from ifdg_gpu.gradiometry.estimators.spectral.estimator import Spectral
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.stacking import Stack
from ifdg_gpu.gradiometry.waves.curves import NARROW, Mode, rounded
from ifdg_gpu.gradiometry.waves.findings import Findings, Rival, followed
from ifdg_gpu.gradiometry.waves.torus_check import check_fits_record
from ifdg_gpu.gradiometry.windowing.fan import whole_between
from ifdg_gpu.gradiometry.windowing.survey import Survey

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Carrier, Spectral, Bessel, Taylor)
}
# The share of traces that the torus must keep for a local fit. Anisotropy needs more directions.
_LEAST_KEPT = {False: 0.5, True: 0.8}


def choose_stacks(found: Findings, settings: Settings) -> tuple[list[Stack], HostArray]:
    """Return the stacks, and the carrier's share in the first mode's map at each frequency.

    The one that maps the most comes first, and finds the statics for all.

    The carrier takes all that it can. Where the sources are within about a wavelength, it hands
    over gradually to an estimator that needs no outgoing wave.
    """
    frequencies, stacks = found.survey.frequencies, list[Stack]()
    shares, is_left = np.zeros(len(frequencies)), np.ones(len(frequencies), bool)
    if settings.method == "carrier" and not found.has_carrier:
        raise InputError(
            "The carrier method needs source positions, 25 nodes or more, and a wave that travels "
            "out from the sources; on two-sided correlations, a torus too. Try method 'auto'."
        )
    for number, mode in found.wanted.items() if found.has_carrier else ():
        own = found.carrier_shares(mode, frequencies)
        # Only the dominant mode has another estimator, and a fan has none but the spectral one.
        if settings.method == "carrier" or settings.fan is not None:
            own = own * 0 + 1
        if (rows := np.flatnonzero(own > 0)).size:
            survey = followed(_about(found, mode, rows), settings)
            stacks.append(Stack(Carrier, survey, settings, number))
        if number == 0 and rows.size:
            is_lower = (frequencies < frequencies[rows[0]]) & (settings.method == "auto")
            shares, is_left = np.nan_to_num(own), (own < 1) | (is_lower & (settings.fan is None))
    if is_left.any() and 0 in (settings.mode_numbers or [0]):
        kind = ESTIMATORS[settings.fallback_method(found.survey.geometry.nodes)]
        if settings.fan is not None and kind is not Spectral:
            raise InputError(
                "Unless a mode in it travels out from known sources, a fan needs a grid and no "
                "radius. Add regrid at stations."
            )
        survey = _windowed(found, np.flatnonzero(is_left), settings, kind)
        stack = Stack(kind, as_noise(survey) if kind is Bessel else survey, settings)
        stacks.insert(0 if shares.mean() < 0.5 else len(stacks), stack)
    return stacks, shares


def _about(found: Findings, mode: Mode, rows: HostArray) -> Survey:
    """Return the survey with the mode as its carrier, and the other modes to take out."""
    survey, frequencies = found.survey, found.survey.frequencies
    own = Rival(mode.wavenumbers_at(frequencies), np.ones(len(frequencies)), 0 * frequencies)
    wavenumbers, powers, biases = np.transpose([own, *found.rivals(mode, frequencies)], (1, 2, 0))
    strengths = np.sqrt(powers / powers.max(axis=1, keepdims=True))
    survey = replace(survey, biases=biases.max(axis=1))
    if survey.torus is not None:
        gates = mode.gates(frequencies, found.waves.offsets, survey.torus)
        survey = replace(survey, gates=np.array(gates))
    return replace(survey, wavenumbers=wavenumbers, strengths=strengths).at(rows)


def _windowed(
    found: Findings, rows: HostArray, settings: Settings, kind: type[Estimator]
) -> Survey:
    """Return the survey for an estimator that takes one torus, or whole traces."""
    survey, mode, time = found.survey.at(rows), found.first, found.survey.geometry.time
    if mode is not None:
        biases = [rival.bias for rival in found.rivals(mode, survey.frequencies)]
        expected = mode.wavenumbers_at(survey.frequencies)
        survey = replace(
            survey, expected=expected, biases=np.max(biases, axis=0) if biases else None
        )
    if time is None:
        return survey
    frequencies, is_local = survey.frequencies, kind is not Spectral
    can_be_whole = (is_local or survey.regridded) and (time.is_two_sided or time.starts_at_zero)
    if settings.torus == "auto" and mode is not None and settings.fan is None:
        band, (_, farthest) = (frequencies.min(), frequencies.max()), found.waves.offsets
        torus = rounded(mode.torus(band, found.waves.offsets, NARROW))
        survey = replace(survey, torus=torus)
        if can_be_whole and _kept_share(survey, time) <= _LEAST_KEPT[settings.anisotropy]:
            # Offsets at which the record ends within a period of the arrival are still left out.
            longest = min(time.high, -time.low if time.is_two_sided else np.inf) - 1 / frequencies
            delays, slownesses = (mode.at(v, frequencies) for v in (mode.delays, mode.slownesses))
            reach = 0.0, max(float(np.min((longest - delays) / slownesses)), farthest / 2)
            survey = replace(survey, torus=None, reach=reach, is_folded=time.starts_at_zero)
    elif settings.torus == "auto":
        survey = replace(survey, torus=None, is_folded=is_local and time.starts_at_zero)
        if settings.fan is None and not (is_local and can_be_whole):
            warn(
                "Found no arrival that travels out from the sources, so no torus is applied. "
                "Check the side and the source positions, or give a torus."
            )
    if not found.has_carrier:
        check_fits_record(survey, settings.robust or is_local)
    if survey.torus is not None:
        return followed(survey, settings)
    if settings.fan is not None:
        survey = replace(survey, reach=whole_between(settings.fan, frequencies, time))
    return replace(survey, signs=(1,) if time.high > 0 else (-1,))


def _kept_share(survey: Survey, time: Axis) -> float:
    """Return the share of the recorded traces at which the torus is clear of lag zero."""
    shots = survey.shots[:: math.ceil(len(survey.shots) / 64)]
    kept, recorded = (
        [survey.weights(shot, robust) > 0 for shot in shots] for robust in (True, False)
    )
    return float(np.mean(kept) / (max(float(np.mean(recorded)), 1e-9) if time.is_two_sided else 1))
