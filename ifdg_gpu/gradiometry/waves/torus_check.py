"""Refusing a torus that misses the record, or misses the wave.

A window that holds only the tail of a wave stamps its own moveout on it. The map then shows the
torus's velocity, with high coherence, so this must be caught before the run.
"""

import dataclasses

import numpy as np

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.waves.modes import scan_waves
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey
from ifdg_gpu.gradiometry.windowing.torus import describe_torus, pass_band

_FEWEST_NODES = 0.02
_TRACES_SAMPLED, _BLOCK_BYTES = 12, 8_000_000


def check_fits_record(survey: Survey, robust: bool) -> None:
    """Refuse a torus that leaves no source more than a handful of nodes."""
    torus, time = survey.torus, survey.geometry.time

    def fits(survey: Survey) -> bool:
        shares = (np.mean(survey.weights(shot, robust) > 0) for shot in survey.shots)
        return any(share > _FEWEST_NODES for share in shares)

    if torus is None or time is None or fits(survey):
        return
    faster = dataclasses.replace(
        torus, inner_velocity=1e3 * torus.inner_velocity, outer_velocity=1e3 * torus.outer_velocity
    )
    advice = "Check its velocities (m/s) and times (s), and the source positions."
    if torus.inner_velocity < 20 and fits(dataclasses.replace(survey, torus=faster)):
        advice = (
            f"Its velocity of {torus.inner_velocity:g} looks like km/s: give "
            f"{faster.inner_velocity:g} m/s."
        )
    raise InputError(
        f"The torus ({describe_torus(torus)}) misses the data: at almost every node it reaches lag "
        f"zero or runs off the record ({time.low:g} to {time.high:g} s). {advice}"
    )


def check_holds_wave(survey: Survey, settings: Settings) -> None:
    """Refuse a torus with no pulse in it, if the data show an arrival somewhere else."""
    assert survey.torus is not None
    nodes, sources = survey.geometry.nodes, survey.geometry.sources
    assert sources is not None
    # The best source is on the array but off its centre, which gives short and long offsets.
    diagonal = np.hypot(*np.ptp(nodes.corners, axis=0))
    aside = np.hypot(*(sources - nodes.corners.mean(axis=0)).T) - diagonal / 4
    best = int(np.lexsort((*sources.T, np.round(np.abs(aside) / nodes.spacing + 1e-4, 2)))[0])
    if any(_holds_pulse(survey, Shot(best, sign), settings.robust) for sign in survey.signs):
        return
    waves, missed = scan_waves(dataclasses.replace(survey, torus=None), settings.band), []
    offsets = np.linspace(*waves.offsets, 30)[10:]
    begin, end = pass_band(survey.torus, offsets)
    for mode in waves.modes:
        delay, slowness = mode.arrival(mode.loudest(*settings.band))
        lags = delay + slowness * offsets
        if np.mean((begin < lags) & (lags < end)) >= 0.5:
            return
        missed.append(f"r / {1 / slowness:.3g} m/s {delay:+.2g} s")
    if missed:
        raise InputError(
            f"The torus ({describe_torus(survey.torus)}) misses the wave, which arrives at "
            f"{' and '.join(missed)}. Move the torus there, or use torus 'auto'."
        )


def _holds_pulse(survey: Survey, shot: Shot, robust: bool) -> bool:
    """Return whether most windows are louder in the middle than at the ends. Reads only them."""
    begin, end = survey.window(shot.sign).reach(offsets := survey.offsets(shot))
    first, stop = np.clip([np.floor(begin) + 1, np.ceil(end)], 0, survey.reader.samples)
    usable = np.flatnonzero((survey.weights(shot, robust) > 0) & (stop > first + 8))
    if usable.size == 0:
        return False
    ranks = ((np.arange(_TRACES_SAMPLED) + 0.5) / _TRACES_SAMPLED * usable.size).astype(int)
    peaked, traces = [], survey.traces(_BLOCK_BYTES)
    for node in usable[np.argsort(offsets.ravel()[usable])[ranks]]:
        (i, j), alone = divmod(int(node), offsets.shape[1]), np.full(offsets.shape, np.nan)
        alone[i, j] = offsets[i, j]
        (tile,) = (tile for tile in survey.tiles(traces.tiling, shot.sign, alone) if tile.runs)
        # A long trace is fetched with its tile in any case, and that is then kept for the stack.
        if traces.pieces.length == 1 or survey.reader.device is not None:
            tile = dataclasses.replace(tile, y=slice(i, i + 1), x=slice(j, j + 1))
        row = (i - tile.y.start) * (tile.x.stop - tile.x.start) + j - tile.x.start
        parts = [traces.read(shot.source, block)[row] for block in traces.blocks(tile)]
        trace = traces.pieces.smoothed(np.concatenate(parts))
        power, rim = np.nan_to_num(trace).astype(np.float64) ** 2, trace.size // 8
        peaked.append(power[rim:-rim].mean() > 1.25 * max(power[:rim].mean(), power[-rim:].mean()))
    return bool(np.mean(peaked) > 0.5)
