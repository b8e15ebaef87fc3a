"""Choosing how to correlate, from the array's size and a short trial stack."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import DataWarning, InputError
from ifdg_gpu.datasets.gathers import component_names, stations_of
from ifdg_gpu.datasets.layout import nearest_spacing
from ifdg_gpu.datasets.records import sample_interval, start_nanoseconds
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.estimators.local.method import check_stations
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.interferometry.pipeline import budget_of, correlate_lazily
from ifdg_gpu.interferometry.plan import plan_correlation
from ifdg_gpu.interferometry.settings import Processing

CHOSEN = ("sources", "components", "fmin", "fmax", "max_lag", "window")
# Beyond a few dozen, further virtual sources share their noise with the others.
_SOURCES, _TRIAL_SOURCES = 36, 12
# In windows that overlap by half. The longer trials are for noise that is weak.
_TRIAL_LENGTHS = 128, 1024, 8192
# Half of each divides an hour, so that every day's windows start alike (s).
_WINDOWS = 1, 2, 4, 10, 20, 40, 60, 120, 240, 400, 600, 900, 1200, 1800, 3600, 7200
_LAGS_IN_A_WINDOW = 4


def choose_correlation(
    records: xr.Dataset, given: dict[str, Any], run: Settings, runner: Runner
) -> dict[str, Any]:
    """Return a value for each of CHOSEN. `given` holds those of the user, which stand."""
    check_stations(stations := stations_of(records))
    nyquist, positions = 0.5 / sample_interval(records), stations.positions
    width = float(np.hypot(*np.ptp(positions, axis=0)))
    # The slowest waves to expect. A wider array maps longer ones, which are deeper and faster.
    slowest = 100 * (width / 200) ** 0.3
    widest = {
        "components": run.component or _default_component(component_names(records)),
        "fmax": min(0.8 * nyquist, 10 * slowest / nearest_spacing(positions)),
        "max_lag": 2 * width / slowest,
    }
    trial = widest | {
        name: given[name] for name in ("components", "fmin", "fmax", "max_lag") if name in given
    }
    trial["window"] = given.get("window") or _window_for(trial["max_lag"], records)
    trial["max_lag"] = min(trial["max_lag"], trial["window"] / 2)
    first, is_on = _first_of_full_array(records, trial["window"])
    names, order = records["station"].values[is_on], spread_out(positions[is_on], _SOURCES)
    chosen: dict[str, Any] = {
        "sources": names[np.sort(order)].tolist(),
        "components": trial["components"],
    }
    if not given.keys() >= {"fmin", "fmax", "max_lag"}:
        part = records.isel(time=slice(first, None))
        plan = _trial_plan(part, trial, names[order[:_TRIAL_SOURCES]].tolist(), run, runner)
        low, high = plan.findings.survey.frequencies[[0, -1]].tolist()
        # With room for the longer stack to reach further.
        chosen |= {"fmin": _rounded(0.7 * low), "fmax": _rounded(min(1.4 * high, trial["fmax"]))}
        chosen["max_lag"] = _rounded(_latest_arrival(plan, width) or trial["max_lag"])
    chosen |= {name: given[name] for name in CHOSEN if name in given}
    chosen.setdefault("window", _window_for(chosen["max_lag"], records))
    if "max_lag" not in given:
        chosen["max_lag"] = min(chosen["max_lag"], chosen["window"] / 2)
    return chosen


def _default_component(held: list[str]) -> str:
    return 2 * next((name for name in "ZP" if name in held), held[0])


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _window_for(max_lag: float, records: xr.Dataset) -> float:
    longest = records.sizes["time"] * sample_interval(records) / 4
    wanted = _LAGS_IN_A_WINDOW * max_lag
    window = next((own for own in _WINDOWS if own >= wanted), wanted) if wanted > 0.5 else wanted
    return float(window) if window <= longest else _rounded(longest)


def spread_out(positions: HostArray, count: int) -> HostArray:
    """Return the numbers of stations, each as far as can be from those before it."""
    distances = np.hypot(*(positions - positions.mean(axis=0)).T)
    chosen: list[int] = []
    while len(chosen) < min(count, len(positions)):
        chosen.append(int(distances.argmax()))
        own = np.hypot(*(positions - positions[chosen[-1]]).T)
        distances = np.minimum(distances, own) if len(chosen) > 1 else own
        distances[chosen] = -1
    return np.array(chosen)


def _first_of_full_array(records: xr.Dataset, window: float) -> tuple[int, HostArray]:
    """Return the sample from which the array is about complete, and who records soon after."""
    start = start_nanoseconds(records)
    step, spans = 1e9 * sample_interval(records), records.encoding["spans"]
    end = start + step * records.sizes["time"]
    starts = [
        min((max(a, start) for a, b in own if b > start and a < end), default=end) for own in spans
    ]
    # Those that come later than a trial lasts are not waited for, once most are there.
    known = np.sort([time for time in starts if time < end] or [start])
    usual = known[len(known) // 2]
    ready = known[known <= usual + 1e9 * window * _TRIAL_LENGTHS[0] / 8][-1]
    is_on = np.array(
        [any(a <= ready + 1e9 * window and b > ready for a, b in own) for own in spans]
    )
    return math.ceil((ready - start) / step), is_on if is_on.any() else ~is_on


def _trial_plan(
    records: xr.Dataset, trial: dict[str, Any], sources: list[str], run: Settings, runner: Runner
) -> Plan:
    """Return the plan of mapping the shortest stack that shows a wave."""
    processing, aside = Processing(**trial), runner.aside()
    for count in _TRIAL_LENGTHS:
        samples = round((count + 1) * processing.window / 2 / sample_interval(records))
        plan = plan_correlation(records.isel(time=slice(samples)), processing, sources)
        # What is worth saying is said again of the whole stack.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            gathers = correlate_lazily(plan, budget_of(plan, aside), aside).load()
            try:
                return make_plan(gathers, replace(run, modes=None), aside)
            except InputError as error:
                failure = error
        if samples >= records.sizes["time"]:
            break
    raise InputError(
        f"A trial stack shows no surface wave. ({failure}) Check the positions and the clocks, "
        "or give fmin, fmax and max_lag under [correlate]."
    )


def _latest_arrival(plan: Plan, width: float) -> float | None:
    """Return the lag (s) by which the slowest mode has crossed the array, with its window."""
    if not plan.findings.has_carrier:
        return None
    mode, band = plan.findings.waves.modes[0], plan.findings.survey.frequencies
    slowness = float(mode.at(mode.slownesses, band).max())
    return 1.25 * slowness * width + 3 / float(band[0])
