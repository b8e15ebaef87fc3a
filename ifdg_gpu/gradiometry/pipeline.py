"""The I-FDG workflow (Davis et al. 2026, figure 6)."""

import json
import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.spatial
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import CubeInMemory, Maps, empty_maps
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.checkpoint import Checkpoint
from ifdg_gpu.gradiometry.cluster_stacking import ClusterStacker
from ifdg_gpu.gradiometry.estimators.local.taylor_maps import Stencils
from ifdg_gpu.gradiometry.inspection import inspected
from ifdg_gpu.gradiometry.maps.warnings import screening_warnings
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Radius, Settings, TorusChoice
from ifdg_gpu.gradiometry.stack import Stack
from ifdg_gpu.gradiometry.stacking import add_shots, stack_in_passes
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.windowing.fan import Fan
from ifdg_gpu.gradiometry.windowing.windowing import Survey
from ifdg_gpu.io.gathers import GathersLike, as_gathers
from ifdg_gpu.io.places import naming

logger = logging.getLogger("ifdg_gpu")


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
    repair: bool = True,
    follow: bool = False,
    fan: Fan | None = None,
    radius: Radius = None,
    stencils: Stencils | None = None,
    regrid: bool | float = False,
    memory: float | str | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Map the phase velocity of the dominant mode at every node and frequency.

    A single mode obeys the Helmholtz equation, so its spectrum V gives the squared slowness

        s² = -Re(conj(V) lap V) / (omega² |V|²),

    which is stacked over sources. At stations, the same equation is fitted to each station's
    neighbours.

    Parameters
    ----------
    gathers
        Gathers or spectra on a grid or at stations: a dataset of NumPy or CuPy arrays, or a path
        that `open_gathers` opens.
    fmin, fmax, df
        The band and its step (Hz). An end that is left out is chosen from the data and the grid.
    frequencies
        The frequencies to map (Hz), in place of a band. The cube lists them in rising order.
    preset
        "robust" for weighted, filtered and checked maps; "paper" for the workflow as published:
        that of Davis et al. (2026) on a grid, and of de Ridder and Curtis (2017) at stations.
    torus
        The window round the mode: a `Torus`, "auto" to measure it, or None for whole traces.
    anisotropy
        Whether to fit elliptical anisotropy too. It needs sources in three or more directions.
    side
        The lags to use: "causal", "acausal", or "both", which stacks each side as a gather.
    component
        The component to use; by default ZZ or Z.
    median_size
        The side of the median filter in nodes; 1 turns it off. Stations have none.
    repair
        Whether the robust preset looks for noisy and reversed nodes, and balances gains.
    follow
        Whether the torus follows the arrival measured at each node, for wavefronts that are not
        circles. Each gather is then read twice.
    fan
        A `Fan` of phase velocities that picks one mode. It replaces the automatic torus.
    radius
        The radius (m) of each node's neighbours, or "auto" to suit the wavelength. Giving it maps
        a grid as stations are mapped.
    stencils
        At stations, the `Stencils` of the paper preset.
    regrid
        True, or a spacing (m), to interpolate stations onto a grid and map that.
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
    (frequency, y, x) or (frequency, station); `anisotropy` (%) and `fast_azimuth` (degrees) with
    their errors if asked for; and `node_gain` and `node_status` if nodes were repaired. Values that
    the data do not constrain are NaN. ``attrs["settings"]`` holds the torus and the band.

    Raises
    ------
    InputError
        If the data or the settings cannot be used.
    """
    settings = Settings(
        fmin=fmin,
        fmax=fmax,
        df=df,
        frequencies=frequencies,
        preset=preset,
        torus=torus,
        side=side,
        component=component,
        median_size=median_size,
        memory=memory,
        backend=backend,
        anisotropy=bool(anisotropy),
        repair=repair,
        follow=bool(follow),
        fan=fan,
        radius=radius,
        stencils=stencils,
        regrid=regrid,
    )
    dataset = as_gathers(gathers)
    with naming(dataset.encoding.get("source")):
        plan = make_plan(dataset, settings, on_cluster=client is not None)
        for title, choice in plan.describe().items():
            logger.info("%s: %s", title, choice)
        cube = CubeInMemory(plan.coordinates)
        attrs = run_plan(plan, cube.write, client=client)
    return cube.finish(attrs)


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
        maps = _finish(stack, receivers)
        mapped[stack.band] = np.isfinite(maps["phase_velocity"]).any(axis=(1, 2))
        deliver(stack.band, maps)

    with work.backend.session():
        is_fresh = checkpoint is None or not checkpoint.shots.any()
        work = inspected(work, progress, keep_spectra=is_fresh and cluster is None)
        receivers = _nearest_receivers(work.survey)
        stack_in_passes(work, tally, fill, finish, None if checkpoint is None else checkpoint.shots)
    backends = {work.backend.name} if cluster is None or not cluster.backends else cluster.backends
    attrs = provenance("+".join(sorted(backends)), plan.resolved_settings())
    return attrs | _report(work.survey, tally, mapped)


def _nearest_receivers(survey: Survey) -> HostArray:
    """Return the number of the receiver at each node of the cube, or of the nearest one."""
    nodes, receivers = survey.mapped, survey.geometry.nodes
    if nodes is receivers:
        return np.arange(nodes.node_count).reshape(nodes.shape)
    nearest = scipy.spatial.KDTree(receivers.positions).query(nodes.positions)[1]
    return np.asarray(nearest).reshape(nodes.shape)


def _finish(stack: Stack, receivers: HostArray) -> Maps:
    work, survey = stack.work, stack.work.survey
    maps = empty_maps((len(stack.counts), *receivers.shape), work.settings.map_names)
    usable = (stack.counts["stacked"] > 0) & ~stack.tally.aliased[stack.band]

    def finish(index: int) -> None:
        found = stack.maps(index) if usable[index] else {}
        if survey.screening is not None:
            gains = survey.screening.stated_gains(float(stack.frequencies[index]))[receivers]
            found["node_gain"] = gains.ravel() * found.get("node_gain", 1)
        for name in maps.keys() & found.keys():
            maps[name][index] = found[name].reshape(receivers.shape)

    with thread_pool(work.budget.threads, work.backend) as pool:
        list(pool.map(finish, range(len(usable))))
    if survey.screening is not None and work.settings.repairs:
        maps["node_status"] = survey.screening.status[receivers]
    return maps


def _report(survey: Survey, tally: Tally, mapped: HostArray) -> dict[str, Any]:
    counts = tally.counts
    if not (counts["stacked"] + counts["aliased"] + counts["silent"]).any():
        raise InputError(
            "Every sample in the window is zero or missing. Check the component and the torus, "
            "and that the store was written to its end."
        )
    messages = tally.warnings(survey, mapped) + screening_warnings(survey.screening)
    for message in messages:
        warn(message)
    smoothing = survey.mapped.spacing * counts["sigma"] / np.maximum(counts["stacked"], 1)
    return {
        "smoothing_length": [float(f"{length:.3g}") for length in smoothing],
        "warnings": json.dumps(messages),
    }
