"""``ifdg tomography``."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, say, show_facts
from ifdg_gpu.cli.running import RunOptions, carrying_out, cluster_of
from ifdg_gpu.datasets.units import parse_quantity

if TYPE_CHECKING:
    from ifdg_gpu.tomography.inversion import Plan
    from ifdg_gpu.tomography.state import State


def tomography(
    earth: Annotated[str, typer.Argument(help="The starting section (.zarr or .nc).")],
    observed: options.Gathers,
    output: Annotated[str, typer.Option("--output", "-o", help="The model: .zarr or .nc.")],
    peak_frequency: Annotated[str, typer.Option(metavar="HZ", help="Of the Ricker wavelet.")],
    stages: Annotated[
        str, typer.Option(metavar="FILE.toml|HZ,HZ,...", help="[[stages]], or the fmax of each.")
    ],
    vs_bounds: Annotated[str, typer.Option(metavar="LOW,HIGH")] = "10,5000",
    min_vp_vs_ratio: Annotated[
        float | None, typer.Option(help="Holds vs below vp over this. [default: 1.414]")
    ] = None,
    source_type: Annotated[
        str | None, typer.Option(metavar="Z|X|P", help="[default: as the gathers say, or Z]")
    ] = None,
    correlations: Annotated[
        bool | None,
        typer.Option("--correlations/--shots", help="What the gathers are. [default: as they say]"),
    ] = None,
    point_sources: Annotated[
        bool | None,
        typer.Option(
            "--point-sources/--line-sources",
            help="Whether waves spread in 3-D. [default: as the gathers say; correlations do]",
        ),
    ] = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Refine a section of shear velocity by the travel times of Scholte waves.

    After an interruption, the same command carries on from the last iteration.
    """
    import xarray as xr

    from ifdg_gpu.io.exports.writing import check_exportable, is_export
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.plot.earth_report import describe_earth
    from ifdg_gpu.tomography.batch import BatchTomography
    from ifdg_gpu.tomography.inversion import Inversion, Plan
    from ifdg_gpu.tomography.observed import Reading
    from ifdg_gpu.tomography.settings import MIN_VP_VS_RATIO, Bounds, read_stages, stages_from_text

    ratio = MIN_VP_VS_RATIO if min_vp_vs_ratio is None else min_vp_vs_ratio
    bounds = Bounds.of(options.quantities(vs_bounds, "velocity", "--vs-bounds") or (), ratio)
    peak = parse_quantity(peak_frequency, "frequency", "--peak-frequency")
    listed, target = read_stages(stages_from_text(stages)), locate(output)
    how, reading = (
        RunOptions.parse(workers, scheduler, None),
        Reading(source_type, correlations, point_sources),
    )
    with carrying_out([earth, *observed], target, overwrite, in_bytes=False) as (destination, run):
        gathers = open_gathers(observed, sources=sources, stations=stations)
        destination.watch(gathers.encoding["inputs"])
        plan = Plan.of(earth, gathers, peak, listed, reading)
        if is_export(target):
            axes = plan.section.coords | {"depth": plan.section.model.depth}
            check_exportable(xr.Dataset(coords=axes), target)
        plan.check()
        log_facts("plan", _describe(plan))
        with cluster_of(how, backend.lower()) as (client, chosen):
            batch = BatchTomography(Inversion(plan, bounds), destination, chosen, _report)
            run(batch, client)
        show_facts(describe_earth(batch.result))


def _describe(plan: "Plan") -> dict[str, str]:
    observed, reading = plan.observed, plan.observed.reading
    return {
        "Line": f"{len(observed.sources)} sources and {len(observed.receivers)} receivers",
        "Taken as": f"{'correlations' if reading.correlations else 'shots'} from "
        f"{'point' if reading.point_sources else 'line'} sources of type {reading.source_type}",
    }


def _report(state: "State") -> None:
    stage, misfit, windows = state.history[-1]
    step, delay = len(state.misfits) - 1, math.sqrt(2 * misfit / windows)
    say(
        f"Stage {stage + 1}, step {step}: {windows:,} windows, RMS delay {delay:.3g} s",
        event="iteration",
        stage=stage + 1,
        step=step,
        misfit=misfit,
        windows=windows,
    )
