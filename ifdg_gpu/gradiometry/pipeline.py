"""The I-FDG workflow (Davis et al. 2026, figure 6)."""

import json
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import empty_maps, make_cube
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.gradiometry.estimate import estimate_maps
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Settings, TorusChoice
from ifdg_gpu.gradiometry.stack import ShotStacker, Stack
from ifdg_gpu.gradiometry.streaming import Progress, windowed_spectra
from ifdg_gpu.gradiometry.survey import Shot
from ifdg_gpu.gradiometry.tally import COUNTS, Tally
from ifdg_gpu.io.gathers import GathersLike, as_gathers
from ifdg_gpu.io.zarr_store import naming

logger = logging.getLogger("ifdg_gpu")

Maps = dict[str, HostArray]


def phase_velocity(
    gathers: GathersLike,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    df: float | None = None,
    frequencies: Sequence[float] | HostArray | None = None,
    preset: str = "robust",
    torus: TorusChoice = "auto",
    anisotropy: bool = False,
    side: str = "causal",
    component: str | None = None,
    median_size: int = 5,
    memory: float | str | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Map the phase velocity of the dominant mode at every node and frequency.

    A single mode obeys the Helmholtz equation, so its spectrum V gives the squared slowness

        s² = -Re(conj(V) lap V) / (omega² |V|²),

    which is stacked over sources.

    Parameters
    ----------
    gathers
        Gathers or spectra on a regular grid: a dataset, or a path that `open_gathers` opens.
    fmin, fmax, df
        The band and its step (Hz). An end that is left out is chosen from the data and the grid.
    frequencies
        The frequencies to map (Hz), in place of a band. The cube lists them in rising order.
    preset
        "robust" for weighted, filtered and checked maps; "paper" for the workflow as published.
    torus
        The window round the mode: a `Torus`, "auto" to measure it, or None for whole traces.
    anisotropy
        Must be False: only the isotropic velocity is estimated.
    side
        The lags to use: "causal", "acausal", or "both", which stacks each side as a gather.
    component
        The component to use; by default ZZ or Z.
    median_size
        The side of the median filter in nodes; 1 turns it off.
    memory
        A bound on the arrays that the run holds, the result included: bytes, or text such as
        "4GB". By default half of what is free.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    The cube: `phase_velocity` and `phase_velocity_std` (m/s), `coherence` and `fold` on
    (frequency, y, x). Values that the data do not constrain are NaN. ``attrs["settings"]`` holds
    the torus and band that were used.

    Raises
    ------
    InputError
        If the data or the settings cannot be used.
    """
    if anisotropy:
        raise InputError("This version estimates only isotropic velocity. Leave anisotropy False.")
    settings = Settings(
        fmin, fmax, df, frequencies, preset, torus, side, component, median_size, memory, backend
    )
    dataset = as_gathers(gathers)
    with naming(dataset.encoding.get("source")):
        plan = make_plan(dataset, settings)
        for title, choice in plan.describe().items():
            logger.info("%s: %s", title, choice)
        cube: Maps = {}

        def keep(band: slice, maps: Maps) -> None:
            if len(plan.passes) == 1:
                cube.update(maps)
                return
            if not cube:
                cube.update(empty_maps((len(plan.survey.frequencies), *maps["fold"].shape[1:])))
            for name, values in maps.items():
                cube[name][band] = values

        attrs = run_plan(plan, keep)
    return make_cube(plan.coordinates, cube, attrs)


def run_plan(
    plan: Plan, deliver: Callable[[slice, Maps], None], progress: Progress = lambda size: None
) -> dict[str, Any]:
    """Hand the maps of each pass to `deliver`, and return the cube's attributes."""
    counts = np.zeros(len(plan.survey.frequencies), COUNTS)
    tally = Tally(counts, sources_known=plan.survey.geometry.sources is not None)
    mapped = np.zeros(len(tally.counts), bool)
    with plan.backend.session():
        for band in plan.passes:
            stack = Stack(plan, band, tally)
            add_shots(stack, band, plan.survey.shots, progress)
            maps = _finish(stack, band)
            mapped[band] = np.isfinite(maps["phase_velocity"]).any(axis=(1, 2))
            del stack
            deliver(band, maps)
            del maps
    return _report(plan, tally, mapped)


def add_shots(stack: Stack, band: slice, shots: Sequence[Shot], progress: Progress) -> None:
    plan, count = stack.plan, len(stack.counts)
    batches = [slice(low, low + plan.budget.batch) for low in range(0, count, plan.budget.batch)]
    with thread_pool(plan.budget.threads) as pool:
        for spectra in windowed_spectra(plan, band, shots, progress):
            stacker = ShotStacker(stack, spectra)
            list(pool.map(stacker.add, batches))
            if not stacker.has_data:
                stack.tally.empty_sources.add(spectra.shot.source)


def _finish(stack: Stack, band: slice) -> Maps:
    plan, grid = stack.plan, stack.plan.survey.geometry.grid
    maps = empty_maps((len(stack.counts), *grid.shape))

    def finish(index: int) -> None:
        nodal_speed = 2 * math.pi * float(plan.survey.frequencies[band][index]) * grid.spacing
        sums, counts = stack.sums[index], stack.counts[index]
        for name, values in estimate_maps(
            plan.backend, sums, counts, nodal_speed, plan.settings
        ).items():
            maps[name][index] = values

    usable = (stack.counts["stacked"] > 0) & ~stack.tally.aliased[band]
    with thread_pool(plan.budget.threads) as pool:
        list(pool.map(finish, np.flatnonzero(usable).tolist()))
    return maps


def _report(plan: Plan, tally: Tally, mapped: HostArray) -> dict[str, Any]:
    survey, counts = plan.survey, tally.counts
    if not (counts["stacked"] + counts["aliased"] + counts["silent"]).any():
        raise InputError(
            "Every sample in the window is zero or missing. Check the component and the torus, "
            "and that the store was written to its end."
        )
    messages = tally.warnings(survey.frequencies, survey.geometry.grid, mapped)
    for message in messages:
        warn(message)
    smoothing = survey.geometry.grid.spacing * counts["sigma"] / np.maximum(counts["stacked"], 1)
    return provenance(plan.backend.name, plan.resolved_settings()) | {
        "smoothing_length": [float(f"{length:.3g}") for length in smoothing],
        "warnings": json.dumps(messages),
    }
