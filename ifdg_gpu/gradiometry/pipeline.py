"""The I-FDG workflow (Davis et al. 2026, figure 6)."""

import json
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import empty_maps, make_cube
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.checkpoint import Checkpoint
from ifdg_gpu.gradiometry.cluster_stacking import ClusterStacker
from ifdg_gpu.gradiometry.estimate import estimate_maps
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Settings, TorusChoice
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.stacking import add_shots, stack_in_passes
from ifdg_gpu.gradiometry.survey import Survey
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.io.gathers import GathersLike, as_gathers
from ifdg_gpu.io.places import naming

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
    client: Any = None,
) -> xr.Dataset:
    """Map the phase velocity of the dominant mode at every node and frequency.

    A single mode obeys the Helmholtz equation, so its spectrum V gives the squared slowness

        s² = -Re(conj(V) lap V) / (omega² |V|²),

    which is stacked over sources.

    Parameters
    ----------
    gathers
        Gathers or spectra on a regular grid: a dataset of NumPy or CuPy arrays, or a path that
        `open_gathers` opens.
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
        "cuda", "cpu", or "auto" for a GPU if one passes a quick check.
    client
        A `distributed.Client` whose workers stack the sources. `memory` and `backend` then apply
        to each worker.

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
        plan = make_plan(dataset, settings, on_cluster=client is not None)
        for title, choice in plan.describe().items():
            logger.info("%s: %s", title, choice)
        cube: Maps = {}

        def keep(band: slice, maps: Maps) -> None:
            if len(maps["fold"]) == (count := plan.coordinates.sizes["frequency"]):
                cube.update(maps)
                return
            if not cube:
                cube.update(empty_maps((count, *maps["fold"].shape[1:])))
            for name, values in maps.items():
                cube[name][band] = values

        attrs = run_plan(plan, keep, client=client)
    return make_cube(plan.coordinates, cube, attrs)


def run_plan(
    plan: Plan,
    deliver: Callable[[slice, Maps], None],
    progress: Progress = lambda size: None,
    checkpoint: Checkpoint | None = None,
    client: Any = None,
) -> dict[str, Any]:
    """Hand the maps of each pass to `deliver`, and return the cube's attributes."""
    work, tally = plan.work, Tally.empty(plan.work.survey)
    mapped = np.zeros(len(tally.counts), bool)
    cluster = None if client is None else ClusterStacker(client, plan)

    def fill(stack: Stack) -> None:
        with nullcontext(lambda _: None) if checkpoint is None else checkpoint.guard(stack) as save:
            if cluster is None:
                add_shots(stack, work.survey.shots, progress, save)
            else:
                cluster.add_shots(stack, progress, save)

    def finish(stack: Stack) -> None:
        maps = _finish(stack)
        mapped[stack.band] = np.isfinite(maps["phase_velocity"]).any(axis=(1, 2))
        deliver(stack.band, maps)

    with work.backend.session():
        stack_in_passes(work, tally, fill, finish, None if checkpoint is None else checkpoint.shots)
    backends = {work.backend.name} if cluster is None or not cluster.backends else cluster.backends
    attrs = provenance("+".join(sorted(backends)), plan.resolved_settings())
    return attrs | _report(work.survey, tally, mapped)


def _finish(stack: Stack) -> Maps:
    work, grid = stack.work, stack.work.survey.geometry.grid
    maps, frequencies = empty_maps((len(stack.counts), *grid.shape)), work.survey.frequencies

    def finish(index: int) -> None:
        nodal_speed = 2 * math.pi * float(frequencies[stack.band][index]) * grid.spacing
        sums, counts = stack.sums[index], stack.counts[index]
        for name, values in estimate_maps(
            work.backend, sums, counts, nodal_speed, work.settings
        ).items():
            maps[name][index] = values

    usable = (stack.counts["stacked"] > 0) & ~stack.tally.aliased[stack.band]
    with thread_pool(work.budget.threads, work.backend) as pool:
        list(pool.map(finish, np.flatnonzero(usable).tolist()))
    return maps


def _report(survey: Survey, tally: Tally, mapped: HostArray) -> dict[str, Any]:
    counts = tally.counts
    if not (counts["stacked"] + counts["aliased"] + counts["silent"]).any():
        raise InputError(
            "Every sample in the window is zero or missing. Check the component and the torus, "
            "and that the store was written to its end."
        )
    messages = tally.warnings(survey.frequencies, survey.geometry.grid, mapped)
    for message in messages:
        warn(message)
    smoothing = survey.geometry.grid.spacing * counts["sigma"] / np.maximum(counts["stacked"], 1)
    return {
        "smoothing_length": [float(f"{length:.3g}") for length in smoothing],
        "warnings": json.dumps(messages),
    }
