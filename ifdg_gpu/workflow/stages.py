"""The long stages, each from its open input to a result on disk. Single commands use them too."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from ifdg_gpu.datasets.layout import describe_layout
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.dispersion.inversion.pipeline import run_inversion
from ifdg_gpu.dispersion.inversion.plan import plan_inversion
from ifdg_gpu.dispersion.inversion.settings import InversionSettings
from ifdg_gpu.execution.destination import Destination
from ifdg_gpu.execution.importing import copy_gathers
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.pipeline import run_plan
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.interferometry.pipeline import budget_of, correlate_lazily
from ifdg_gpu.interferometry.plan import CorrelationPlan
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.gathers.streaming_layout import writers_of
from ifdg_gpu.io.stores.zarr_writer import CUBE_CHUNKS
from ifdg_gpu.plot.earth_report import describe_earth


class Stage(NamedTuple):
    destination: Destination
    runner: Runner
    tell: Callable[..., None]
    """Takes an event, facts by their titles, and any further fields for a log."""
    attrs: Mapping[str, Any] = {}
    """For the result."""


def import_gathers(gathers: xr.Dataset, fmax: float | None, axes: str | None, stage: Stage) -> None:
    stage.destination.watch(gathers.encoding["inputs"])
    stage.destination.adopt({"fmax": fmax, "axes": axes})
    writers = writers_of(gathers.assign_attrs(stage.attrs), fmax)
    stage.destination.check_fit(gathers, size := sum(writer.size for writer in writers))
    sizes = format_size(len(writers) * gathers["amplitude"].nbytes), format_size(size)
    facts = {"Sources": str(gathers["amplitude"].sizes.get("source", 1))}
    stage.tell("plan", facts | describe_layout(gathers) | {"Size": "{} in, {} out".format(*sizes)})
    with stage.destination.writing(resumable=True) as store:
        copy_gathers(writers, store, stage.runner)


def stack_correlations(plan: CorrelationPlan, stage: Stage) -> xr.Dataset:
    """Return gathers that wait on disk, beside the destination."""
    budget, job, settings = budget_of(plan, stage.runner), plan.job, plan.resolved_settings()
    stage.destination.check_fit(plan.layout.coordinates, 2 * plan.result_bytes)
    span, step = job.windowing.samples_of(job.windows), job.windowing.step
    facts = {"Sources": str(len(settings["sources"]))} | describe_layout(plan.layout.coordinates)
    facts |= {
        "Records": f"{(span.stop - span.start) * step:g} s at {1 / step:g} Hz",
        "Windows": f"{len(job.windows)}, in {len(budget.passes(job.group_count))} pass(es)",
        "Gathers": f"{', '.join(plan.pairs)}; {format_size(plan.result_bytes)}",
        "Backend": stage.runner.describe(),
    }
    stage.tell("plan", facts, settings=settings, bytes_total=job.block_bytes * job.block_count)
    return correlate_lazily(plan, budget, stage.runner)


def plan_cube(gathers: xr.Dataset, settings: Settings, runner: Runner) -> Plan:
    with naming(gathers.encoding["source"]):
        return make_plan(gathers, settings, runner, result_in_memory=False)


def describe_plan(plan: Plan, gathers: xr.Dataset, runner: Runner) -> dict[str, str]:
    stored = format_size(gathers["amplitude"].nbytes)
    peak = max((part.budget.total for part in plan.parts), default=0)
    return plan.describe() | {
        "To read": f"{format_size(plan.bytes_to_read)} of {stored}, in {plan.passes} pass(es)",
        "Memory": f"{format_size(peak)} at most",
        "Cube": format_size(plan.cube_bytes),
        "Backend": runner.describe(),
    }


def write_cube(plan: Plan, facts: Mapping[str, str], axes: str | None, stage: Stage) -> float:
    """Return the share of the nodes that were mapped."""
    destination, settings = stage.destination, plan.resolved_settings()
    destination.adopt(settings | {"axes": axes})
    destination.check_fit(plan.coordinates, plan.cube_bytes)
    stage.tell("plan", facts, settings=settings, bytes_total=plan.bytes_to_read)
    coordinates = plan.coordinates.assign_attrs(stage.attrs)
    with destination.writing_result(coordinates, CUBE_CHUNKS) as sink, naming(plan.input_path):
        shares = run_plan(plan, sink, stage.runner).attrs["share_mapped"]
    return float(sum(shares) / len(shares))


def model_files(settings: InversionSettings) -> dict[str, str]:
    """Return the files that settings name, by the setting."""
    given = {name: getattr(settings, name) for name in ("water_depth", "vp", "density")}
    return {name: model for name, model in given.items() if isinstance(model, str)}


def write_earth(cubes: Sequence[str], settings: InversionSettings, stage: Stage) -> dict[str, str]:
    """Return what the model says of itself."""
    destination, runner, files = stage.destination, stage.runner, model_files(settings)
    destination.watch([*cubes, *files.values()])
    destination.adopt(settings.as_json() | dict.fromkeys(files) | {"depths": settings.depths})
    plan = plan_inversion(list(cubes), settings, runner)
    destination.check_fit(plan.coordinates, plan.result_bytes)
    stage.tell("plan", {"Columns": f"{len(plan.numbers):,}", "Backend": runner.describe()})
    # A chunk for each map of a band, so that a depth slice is read with little else.
    chunks = {dim: rows.stop for dim, rows in plan.bands[0][0].items()}
    layout = chunks | dict.fromkeys(("depth", "mode", "frequency"), 1), next(iter(chunks), None)
    with destination.writing_result(plan.coordinates.assign_attrs(stage.attrs), *layout) as sink:
        return describe_earth(run_inversion(plan, sink, runner))
