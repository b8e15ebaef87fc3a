"""What the array as a whole shows, and with that the sides, the band and the torus of a run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Stations
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.settings import LARGE_ARRAY, PAPER_TAPER, SIDES, Settings
from ifdg_gpu.gradiometry.waves.band import completed_band, usable_band
from ifdg_gpu.gradiometry.waves.beats import FEWEST_BEATS
from ifdg_gpu.gradiometry.waves.curves import Mode, enclosing
from ifdg_gpu.gradiometry.waves.frequencies import (
    bins_of_spectra,
    check_band,
    frequencies_for_traces,
)
from ifdg_gpu.gradiometry.waves.modes import Waves, scan_waves
from ifdg_gpu.gradiometry.waves.sample import ladder
from ifdg_gpu.gradiometry.waves.torus_check import check_fits_record, check_holds_wave
from ifdg_gpu.gradiometry.windowing.fan import Fan, wavenumber_limits
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.gradiometry.windowing.torus import Torus, widened
from ifdg_gpu.gradiometry.windowing.traces import Kept
from ifdg_gpu.io.gathers.block_reader import BlockReader

# The typical offset over which the carrier takes over: in wavelengths, and in lengths of the pulse,
# which lag zero must not cut. With a share of a hundredth, it only fills the other's gaps.
_CARRIER_OFFSETS = {"wavelengths": (1.0, 1.4), "pulses": (1.0, 1.3, 1.7), "spacings": (3, 4)}
# A slower mode with this share of the strongest one's power is the one to map.
_LEAST_POWER = 0.25
_FEWEST_NODES_FOR_A_CARRIER, _FEWEST_LAGS = 25, 8
# Across a large array. Longer waves tell little of where they were slow, and hide other modes.
_WAVELENGTHS_ACROSS = 2.5
# Of the travel time: how early or late an arrival may be that the torus is to follow.
_FOLLOWED = 0.3


class Rival(NamedTuple):
    """A mode that travels with the one to map, at each frequency."""

    wavenumbers: HostArray
    """NaN where it cannot be subtracted."""
    power: HostArray
    """Over that of the one to map."""
    bias: HostArray
    """What it may do to that one's velocity, as a share, with no scatter to show it."""


class Findings(NamedTuple):
    survey: Survey
    """Its torus is the one given, or one that holds all gates of the carrier."""
    waves: Waves
    wanted: dict[int, Mode]
    """Those of the modes to map that were found, by their number in the cube."""
    has_carrier: bool
    doubts: list[str]

    @property
    def first(self) -> Mode | None:
        return next(iter(self.wanted.values()), None)

    def rivals(self, mode: Mode, frequencies: HostArray) -> Iterator[Rival]:
        """Yield the other modes. One does not end where the array ceases to resolve it."""
        own, span = mode.wavenumbers_at(frequencies), self.waves.span
        for other in (each for each in self.waves.modes if each is not mode):
            wavenumbers, lowest = other.wavenumbers_at(frequencies), other.frequencies[0]
            ratio = other.wavenumbers[0] / mode.at(mode.wavenumbers, lowest)
            beats = abs(ratio - 1) * own * span / (2 * np.pi)
            was_lost = abs(1 - 1 / ratio) * other.wavenumbers[0] * span < 3 * np.pi * FEWEST_BEATS
            is_hidden = (frequencies < lowest) & was_lost
            wavenumbers = np.where(is_hidden & (beats > 1), ratio * own, wavenumbers)
            power = other.at(other.shares, frequencies) / mode.at(mode.shares, frequencies)
            # Its ripple does not average out over so few beats.
            ripple = np.minimum(power, 1) ** 0.5 * abs(ratio - 1)
            bias = ripple / np.fmax(np.pi * beats**2, 2)
            yield Rival(wavenumbers, power * np.isfinite(wavenumbers), bias * is_hidden)

    def carrier_shares(self, mode: Mode, frequencies: HostArray) -> HostArray:
        """Return how far the carrier suits: 0 if not at all, and NaN where the mode is not seen."""
        offset, limits = self.waves.typical_offset, _CARRIER_OFFSETS
        nodes = self.survey.geometry.nodes
        cycles = offset * mode.wavenumbers_at(frequencies) / (2 * np.pi)
        shares = np.interp(cycles, limits["wavelengths"], [0, 1])
        if self.survey.geometry.time is not None:
            lags = mode.at(mode.delays + mode.slownesses * offset, frequencies)
            pulses = lags / np.maximum(1 / frequencies, mode.pulse_length)
            shares *= np.interp(pulses, limits["pulses"], [0, 0.01, 1])
        elif isinstance(nodes, Stations) and len(self.waves.modes) == 1:
            # No window has taken the scattered waves out of spectra, and a local fit bears any.
            shares *= np.interp(offset / cycles / nodes.spacing, limits["spacings"], [1, 0.01])
        return np.asarray(shares)


def find_waves(
    reader: BlockReader,
    geometry: Geometry,
    settings: Settings,
    local_band: Callable[[Survey], tuple[float, float] | None] = lambda survey: None,
    kept: Kept | None = None,
) -> Findings:
    """Reads only a sample of the traces, and of those only what a given torus passes.

    `local_band` is asked for the band of an array that is too small for a carrier. What is read
    goes into `kept`.
    """
    may_carry, time = _may_carry(geometry, settings), geometry.time
    if time is None:
        assert geometry.frequencies is not None
        if isinstance(settings.torus, Torus) or settings.follow:
            raise InputError("Spectra have no time axis to mask. Leave the torus out.")
        bins = bins_of_spectra(settings, geometry.frequencies)
        survey = Survey(reader, geometry, None, (1,), geometry.frequencies[bins], bins)
        return _findings(survey, scan_waves(survey) if may_carry else Waves([], (1,)), settings)

    band, is_auto = _asked_band(settings), settings.torus == "auto"
    survey = _checked_survey(reader, geometry, time, settings, kept or Kept())
    needs_scan = None in band or (is_auto and (may_carry or settings.fan is None))
    waves = scan_waves(survey, band) if needs_scan else Waves([], survey.signs[:1])
    found, usable = _findings(survey, waves, settings), None
    is_small = geometry.nodes.node_count < _FEWEST_NODES_FOR_A_CARRIER
    if None in band and is_small and survey.torus is None:
        usable = local_band(replace(survey, signs=(1,), frequencies=ladder(time, *band)))
    if usable is None and found.first is not None:
        usable = usable_band(found.first, waves.modes, *_wavelength_limits(found, settings))
    frequencies = frequencies_for_traces(settings, completed_band(band, usable), time)
    survey = replace(survey, torus=_torus(found, frequencies, settings), frequencies=frequencies)
    shortest = shortest_time(frequencies.min(), frequencies.max(), survey.torus, settings)
    if replace(survey, shortest=shortest).pieces != survey.pieces:
        survey.kept.clear()
    survey = replace(survey, shortest=shortest)

    # Again through the torus and the band as they are stored, so that those give the same cube.
    is_needed = found.has_carrier and settings.modes is None if is_auto else may_carry
    if is_needed or (survey.torus is not None and not is_auto and len(survey.signs) == 2):
        waves = scan_waves(followed(survey, settings), (frequencies.min(), frequencies.max()))
        if (again := _findings(survey, waves, settings)).has_carrier or not is_auto:
            found = again._replace(doubts=found.doubts or again.doubts)
    signs = found.waves.signs if settings.side == "auto" else survey.signs
    return found._replace(survey=replace(survey, signs=signs))


def _may_carry(geometry: Geometry, settings: Settings) -> bool:
    is_whole = settings.torus is None and geometry.time is not None and geometry.time.is_two_sided
    # On a grid, the spectral method puts exact zeros on the modes outside a fan.
    is_notched = settings.fan and settings.method == "auto" and isinstance(geometry.nodes, Grid)
    is_placed = geometry.sources is not None
    is_large = geometry.nodes.node_count >= _FEWEST_NODES_FOR_A_CARRIER
    return settings.may_use_carrier and is_placed and is_large and not (is_whole or is_notched)


def _checked_survey(
    reader: BlockReader, geometry: Geometry, time: Axis, settings: Settings, kept: Kept
) -> Survey:
    """Return the survey as the user gave it, with every side that could be of use."""
    check_band(settings, time)
    torus = settings.torus if isinstance(settings.torus, Torus) else None
    if geometry.sources is None and (torus or (settings.torus and settings.fan is None)):
        raise InputError(
            "The coordinates 'source_x' and 'source_y' are missing, and the torus is centred on "
            "the source. Give a table of sources (file,x,y), or add them with assign_coords, in m."
        )
    if geometry.sources is None and None in _asked_band(settings):
        raise InputError("Without source positions the band cannot be chosen. Give fmin and fmax.")
    survey = Survey(reader, geometry, torus, _possible_signs(time, settings), np.ones(1), kept=kept)
    survey = replace(survey, shortest=shortest_time(*_asked_band(settings), torus, settings))
    if torus is not None:
        check_fits_record(survey, robust=False)
        check_holds_wave(survey, settings)
    return survey


def shortest_time(
    fmin: float | None, fmax: float | None, torus: Torus | None, settings: Settings
) -> float:
    """Return the shortest time (s) over which waves or masks change, or 0 if not known yet."""
    if fmax is None:
        return 0.0
    # Tapers that are chosen here last a period of the lowest frequency, or more.
    tapers = [1 / (fmin or 1e-30)]
    if torus is not None and (torus.taper is not None or not settings.robust):
        tapers.append(PAPER_TAPER if torus.taper is None else torus.taper)
    # The ends of a taper are less like a polynomial than a wave is.
    shortest = min(1 / fmax, min(tapers) / 4)
    # In steps, so that what was read for the band as asked mostly serves the band as it turns out.
    return float(2 ** (math.floor(4 * math.log2(shortest)) / 4)) if shortest else 0.0


def _torus(found: Findings, frequencies: HostArray, settings: Settings) -> Torus | None:
    if (torus := found.survey.torus) is not None and torus.taper is None:
        is_paper = not settings.robust and isinstance(found.survey.geometry.nodes, Grid)
        return replace(torus, taper=PAPER_TAPER if is_paper else 1 / frequencies.min())
    if settings.torus != "auto" or not found.has_carrier:
        return torus
    # Strong modes are held whole too, because a mode that is cut cannot be measured.
    offsets, least = found.waves.offsets, _LEAST_POWER * max(m.power for m in found.waves.modes)
    modes = [*found.wanted.values(), *(m for m in found.waves.modes if m.power >= least)]
    return enclosing([gate for mode in modes for gate in mode.gates(frequencies, offsets)], offsets)


def followed(survey: Survey, settings: Settings) -> Survey:
    """Return the survey with windows wide enough for any wavefront, if that is asked for."""
    if not settings.follow or (torus := survey.torus) is None:
        return survey
    if survey.gates is not None:
        survey = replace(survey, gates=np.array([widened(g, _FOLLOWED / 2) for g in survey.gates]))
    return replace(survey, torus=widened(torus, _FOLLOWED))


def _asked_band(settings: Settings) -> tuple[float | None, float | None]:
    """A fan that lists frequencies says where its mode is to be mapped."""
    (fmin, fmax), fan = settings.band, settings.fan
    if fan is None or fan.frequencies is None:
        return fmin, fmax
    fmin = fmin or min(fan.frequencies[0], fmax or math.inf)
    return fmin, fmax or max(fan.frequencies[-1], fmin)


def _possible_signs(time: Axis, settings: Settings) -> tuple[int, ...]:
    least = _FEWEST_LAGS * time.spacing
    held = tuple(sign for sign in (1, -1) if max(sign * time.low, sign * time.high) > least)
    if settings.side == "auto":
        return (held if settings.robust else held[:1]) or (1,)
    signs = SIDES[settings.side]
    if any(max(sign * time.low, sign * time.high) <= 0 for sign in signs):
        if settings.torus is None:
            return (1,) if time.high > 0 else (-1,)
        raise InputError(
            f"The lags run from {time.low:g} to {time.high:g} s, which does not cover side "
            f"'{settings.side}'. Choose the side that the gathers have."
        )
    return signs


def _wavelength_limits(found: Findings, settings: Settings) -> tuple[float, float]:
    """Return the shortest and the longest wavelength (m) that the run's estimators take."""
    method = settings.fallback_method(nodes := found.survey.geometry.nodes)
    longest = nodes.aperture / 4 if method == "spectral" else nodes.aperture
    if found.has_carrier and nodes.node_count >= LARGE_ARRAY**2:
        farthest = found.waves.typical_offset / _CARRIER_OFFSETS["wavelengths"][1]
        return 0, min(nodes.aperture / _WAVELENGTHS_ACROSS, farthest)
    if found.has_carrier:
        return 0, longest
    return 3 * nodes.spacing * (method != "bessel"), longest


def _findings(survey: Survey, waves: Waves, settings: Settings) -> Findings:
    """Say which modes are meant."""
    modes, wanted, doubts = waves.modes, dict[int, Mode](), []
    if (numbers := settings.mode_numbers) is not None:
        wanted = {number: modes[number] for number in numbers if number < len(modes)}
        if len(modes) > 2 and not np.intersect1d(modes[1].frequencies, modes[2].frequencies).size:
            doubts.append("Modes 1 and 2 are not seen at any one frequency, and may be one mode.")
    elif settings.fan is not None and modes:
        inside = [_inside(mode, settings.fan) @ mode.amplitudes for mode in modes]
        wanted = {0: modes[int(np.argmax(inside))]} if max(inside) > 0 else {}
    elif modes:
        powers = np.array([mode.power for mode in modes])
        wanted = {0: modes[number := int(np.argmax(powers >= _LEAST_POWER * powers.max()))]}
        if number:
            doubts.append(
                "A weak mode is slower than the one mapped, which is then an overtone. To map "
                "both, give modes 0,1."
            )
    has_carrier = _may_carry(survey.geometry, settings) and waves.is_outgoing and bool(wanted)
    return Findings(survey, waves, wanted, has_carrier, doubts)


def _inside(mode: Mode, fan: Fan) -> HostArray:
    least, greatest = wavenumber_limits(fan, mode.frequencies)
    listed = fan.frequencies or (0, np.inf)
    is_listed = (listed[0] / 1.1 <= mode.frequencies) & (mode.frequencies <= listed[-1] * 1.1)
    return np.asarray(is_listed & (least <= mode.wavenumbers) & (mode.wavenumbers <= greatest))
