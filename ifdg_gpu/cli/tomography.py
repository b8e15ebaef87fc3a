"""``ifdg tomography``."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, say, show_facts
from ifdg_gpu.cli.options import amount, amounts
from ifdg_gpu.cli.running import RunOptions, carrying_out

if TYPE_CHECKING:
    from ifdg_gpu.tomography.inversion import Plan
    from ifdg_gpu.tomography.state import State


def tomography(
    earth: Annotated[str, typer.Argument(help="The starting section (.zarr or .nc).")],
    observed: options.Gathers,
    output: Annotated[str, options.output("The model: .zarr or .nc.")],
    peak_frequency: Annotated[float, amount("frequency", "Of the Ricker wavelet.")],
    stages: Annotated[
        str, typer.Option(metavar="FILE.toml|HZ,HZ,...", help="[[stages]], or the fmax of each.")
    ],
    vs_bounds: Annotated[Any, amounts("velocity", metavar="LOW,HIGH")] = "10,5000",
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
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Refine a section of shear velocity by the travel times of Scholte waves.

    After an interruption, the same command carries on from the last iteration.
    """
    import xarray as xr

    from ifdg_gpu.io.exports.writing import write_export_or_store
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.plot.earth_report import describe_earth
    from ifdg_gpu.tomography.inversion import Inversion, Plan
    from ifdg_gpu.tomography.observed import Reading
    from ifdg_gpu.tomography.settings import MIN_VP_VS_RATIO, Bounds, read_stages, stages_from_text

    ratio = MIN_VP_VS_RATIO if min_vp_vs_ratio is None else min_vp_vs_ratio
    bounds = Bounds.of(vs_bounds, ratio)
    listed, target = read_stages(stages_from_text(stages)), locate(output)
    reading = Reading(source_type, correlations, point_sources)
    files = [earth, *observed]
    with carrying_out(files, target, how, backend, in_bytes=False) as (destination, runner):
        gathers = open_gathers(observed, sources=sources, stations=stations)
        destination.watch(gathers.encoding["inputs"])
        plan = Plan.of(earth, gathers, peak_frequency, listed, reading)
        axes = plan.section.coords | {"depth": plan.section.model.depth}
        destination.check_fit(xr.Dataset(coords=axes), 0)
        plan.check()
        destination.adopt((inversion := Inversion(plan, bounds)).identity())
        log_facts("plan", _describe(plan))
        result = inversion.run(runner, _report)
        with destination.writing() as draft:
            write_export_or_store(result, draft, target)
    show_facts(describe_earth(result))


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
