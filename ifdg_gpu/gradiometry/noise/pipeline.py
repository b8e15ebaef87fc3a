"""Gradiometry on raw noise (Davis et al. 2026, equations 3 and 6)."""

import json
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ifdg_gpu.backend import mostly_on_host
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps, NodeStatus, write_maps
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.datasets.results import ResultInMemory, Sink
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.maps.warnings import statics_warnings, unresolved_warning
from ifdg_gpu.gradiometry.noise.plan import NoisePlan, NoiseSettings, plan_noise
from ifdg_gpu.gradiometry.settings import Settings, Stencils
from ifdg_gpu.io.records.opening import RecordsLike, as_records


def noise_phase_velocity(
    records: RecordsLike,
    *,
    frequencies: Sequence[float] | HostArray,
    method: str = "frequency",
    radius: float | None = None,
    anisotropy: bool = False,
    preset: str = "robust",
    component: str | None = None,
    bandwidth: float = 0.1,
    window: float | None = None,
    repair: bool = True,
    stencils: Stencils | None = None,
    memory: float | str | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Map phase velocity from minutes of continuous noise, with no correlation.

    Any sum of waves of one mode obeys the Helmholtz equation, wherever they come from. All bands
    take one pass over the records, if their sums fit in memory.

    Parameters
    ----------
    records
        A dataset, or paths that `open_records` opens.
    frequencies
        The centres of the bands (Hz).
    method
        "frequency" stacks the bins of each band evenly. "time" regresses the Laplacian of the
        band-passed records on their second derivative in time.
    radius
        The radius (m) of each station's neighbours. By default it suits the wavelength.
    anisotropy
        Whether to fit elliptical anisotropy too. It needs noise from three or more directions.
    preset
        "robust" for the local Bessel fit; "paper" for de Ridder and Curtis (2017).
    component
        The component to use; by default Z.
    bandwidth
        The width of each band, as a share of its frequency.
    window
        The length of each window (s); by default 120 periods of the lowest frequency.
    repair
        Whether the robust preset looks for noisy and reversed stations, and balances gains.
    stencils
        The `Stencils` of the paper preset.
    memory
        A bound on the run's arrays: bytes, or text such as "4GB". By default half of what is free.
    backend
        "cpu" or "cuda". "auto" is the CPU, where about half of this work stays in any case.

    Returns
    -------
    The cube on (frequency, station), as from `phase_velocity`. `fold` counts windows. A frequency
    that the array does not resolve is NaN, with a `DataWarning`.
    """
    settings = Settings.among(locals() | {"method": "auto"})
    own = NoiseSettings(method, bandwidth, window)
    with Runner.of(mostly_on_host(backend), memory) as runner:
        plan = plan_noise(as_records(records), settings, own, runner)
        return run_noise(plan, ResultInMemory(plan.coordinates), runner)


def run_noise(plan: NoisePlan, sink: Sink, runner: Runner) -> xr.Dataset:
    """Hand the maps of each pass to `sink`, and return the cube."""
    frequencies, widths, mapped = plan.stack.bands.frequencies, list[float](), list[bool]()

    def deliver(band: slice, maps: Maps, lengths: HostArray) -> None:
        write_maps(sink, plan.coordinates, band, maps)
        mapped.extend(bool(np.isfinite(own).any()) for own in maps["phase_velocity"])
        widths.extend(float(f"{width:.3g}") for width in lengths)

    runner.expect(plan.stack.outline.work(plan.sizes))
    stack = runner.prepare(plan.stack, plan.budget, plan.stack.tuned)
    runner.reduce(stack, plan.budget, partial(stack.finish, deliver))
    statics = stack.statics
    if plan.settings.repairs:
        write_maps(sink, plan.coordinates, slice(None), {"node_status": statics.status})
    messages = statics_warnings(statics, plan.coordinates)
    if dead := np.count_nonzero(statics.status == NodeStatus.DEAD):
        messages.append(f"Left out {dead:,} station(s) that are dead, or mostly gaps and bursts.")
    if not all(mapped):
        messages.append(unresolved_warning(frequencies[~np.array(mapped)]))
    for message in messages:
        warn(message)
    made = provenance(runner.backends, plan.resolved_settings())
    return sink.finish(made | {"smoothing_length": widths, "warnings": json.dumps(messages)})
