"""``ifdg run``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.running import RunOptions, carrying_out, cluster_of
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size, parse_quantity

if TYPE_CHECKING:
    import xarray as xr

    from ifdg_gpu.gradiometry.plan import Plan
    from ifdg_gpu.gradiometry.settings import Settings, TorusChoice
    from ifdg_gpu.io.files.places import PathLike, Place

_CHOSEN = "[default: chosen from the data]"
# These change how the cube is computed, and not what it is.
_FREE_SETTINGS = ("memory", "input", "group_velocity")


def run(
    gathers: options.Gathers,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="The cube: .zarr, .nc, .rsf, .sgy or .csv.")
    ] = None,
    fmin: Annotated[str | None, typer.Option(metavar="HZ", help=f"Band start. {_CHOSEN}")] = None,
    fmax: Annotated[str | None, typer.Option(metavar="HZ", help=f"Band end. {_CHOSEN}")] = None,
    df: Annotated[str | None, typer.Option(metavar="HZ", help="Step of frequency.")] = None,
    frequencies: Annotated[
        str | None, typer.Option(metavar="HZ,HZ,...", help="Frequencies, in place of a band.")
    ] = None,
    preset: options.Preset = "robust",
    torus: Annotated[
        str,
        typer.Option(
            metavar="auto|none|VIN,VOUT,TIN,TOUT[,TAPER]",
            help="The window round the mode, as in 0.83km/s,0.83km/s,5s,-5s,1s.",
        ),
    ] = "auto",
    follow: Annotated[
        bool, typer.Option("--follow", help="Widen the torus for wavefronts that are no circles.")
    ] = False,
    fan: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[HZ,]SLOWEST,FASTEST",
            help="Phase velocities that hold the mode; repeat it for several frequencies.",
        ),
    ] = None,
    anisotropy: options.Anisotropy = False,
    repair: options.Repair = True,
    radius: options.Radius = None,
    regrid: Annotated[
        str | None, typer.Option(metavar="auto|SPACING", help="Interpolate stations onto a grid.")
    ] = None,
    calibration: options.Calibration = None,
    smoothing: options.Smoothing = None,
    correct_magnitude: options.CorrectMagnitude = False,
    side: Annotated[
        str, typer.Option(metavar="auto|causal|acausal|both", help="The lags to use.")
    ] = "auto",
    modes: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="The modes to map, as in 0,1.")
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="auto|carrier|spectral|bessel|taylor", help="The estimator.")
    ] = "auto",
    component: options.Component = None,
    median_size: Annotated[
        str, typer.Option(metavar="auto|N", help="Side of the median filter in nodes.")
    ] = "auto",
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    memory: options.Memory = None,
    backend: options.BackendName = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    checkpoint_every: options.CheckpointEvery = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the bytes to read and the memory, and stop.")
    ] = False,
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Turn gathers into a phase-velocity cube.

    After an interruption, the same command carries on from the last checkpoint.
    """
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.gathers.opening import open_gathers

    settings = Settings(
        fmin=options.quantity(fmin, "frequency", "--fmin"),
        fmax=options.quantity(fmax, "frequency", "--fmax"),
        df=options.quantity(df, "frequency", "--df"),
        frequencies=options.quantities(frequencies, "frequency", "--frequencies"),
        preset=preset.lower(),
        torus=_torus(torus),
        side=side.lower(),
        component=component,
        median_size=_median_size(median_size),
        memory=memory,
        backend=backend.lower(),
        anisotropy=anisotropy,
        repair=repair,
        follow=follow,
        fan=options.fan(fan),
        radius=options.radius(radius),
        stencils=options.stencils(calibration, smoothing, correct_magnitude),
        regrid=_regrid(regrid),
        method=method.lower(),
        modes=options.whole_numbers(modes, "--modes"),
    )
    how = RunOptions.parse(workers, scheduler, checkpoint_every)
    reading = {"sources": sources, "stations": stations, "axes": axes}
    if dry_run:
        show_facts(_plan(open_gathers(gathers, **reading), settings, how)[1])
    elif output is None:
        raise InputError("Say where to write the cube, as in -o cube.zarr.")
    else:
        write_cube(gathers, locate(output), settings, overwrite, how, **reading)


def _torus(text: str) -> "TorusChoice":
    from ifdg_gpu.gradiometry.windowing.torus import Torus

    if text.lower() == "auto":
        return "auto"
    return None if text.lower() == "none" else Torus(*options.torus_arguments(text))


def _median_size(text: str) -> 'int | Literal["auto"]':
    if text.lower() != "auto" and not text.strip().isdecimal():
        raise InputError(f"--median-size is {text!r}; give an odd number, or auto.")
    return "auto" if text.lower() == "auto" else int(text)


def _regrid(text: str | None) -> bool | float:
    if text is None or text.lower() in ("false", "auto", "true"):
        return text is not None and text.lower() != "false"
    if (spacing := parse_quantity(text, "length", "--regrid")) <= 0:
        raise InputError(f"--regrid is {text!r}; give auto or a spacing above 0.")
    return spacing


def _plan(
    gathers: "xr.Dataset", settings: "Settings", how: RunOptions
) -> "tuple[Plan, dict[str, str]]":
    from ifdg_gpu.gradiometry.plan import make_plan
    from ifdg_gpu.io.files.places import naming

    with naming(gathers.encoding["source"]):
        plan = make_plan(gathers, settings, result_in_memory=False, on_cluster=how.on_cluster)
    stored, passes = format_size(gathers["amplitude"].nbytes), plan.passes
    peak = max((part.budget.total for part in plan.parts), default=0)
    return plan, plan.describe() | {
        "To read": f"{format_size(plan.bytes_to_read)} of {stored}, in {passes} pass(es)",
        "Memory": f"{format_size(peak)} at most",
        "Cube": format_size(plan.cube_bytes),
        "Backend": how.describe(settings.backend, plan.backend),
    }


def write_cube(
    files: "Sequence[PathLike]",
    output: "Place",
    settings: "Settings",
    overwrite: bool,
    how: RunOptions,
    **reading: str | None,
) -> None:
    """`reading` holds the keywords of `open_gathers`."""
    from ifdg_gpu.execution.batch import BatchRun
    from ifdg_gpu.execution.runner import Runner
    from ifdg_gpu.gradiometry.pipeline import run_plan
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.gathers.opening import open_gathers

    def work(deliver: Any, progress: Any, checkpoint: Any, client: Any) -> dict[str, Any]:
        runner = Runner(plan.backend, client, backend, settings.memory, progress, checkpoint)
        with naming(plan.input_path):
            attrs = run_plan(plan, deliver, runner)
        share = sum(attrs["share_mapped"]) / len(attrs["share_mapped"])
        outcome.append(f"Mapped {share:.0%} of the nodes")
        return attrs

    outcome = list[str]()
    with (
        carrying_out(files, output, overwrite, outcome=outcome) as (destination, run),
        cluster_of(how, settings.backend) as (client, backend),
    ):
        gathers = open_gathers(files, **reading)
        destination.watch(gathers.encoding["inputs"])
        plan, facts = _plan(gathers, replace(settings, backend=backend), how)
        shared = {k: v for k, v in plan.resolved_settings().items() if k not in _FREE_SETTINGS}
        destination.adopt(shared | {"axes": reading.get("axes")})
        jobs = [(part.stack.outline, part.sizes) for part in plan.parts]
        cube = plan.coordinates, plan.cube_bytes
        batch = BatchRun(work, jobs, cube, destination, how.checkpoint_interval)
        log_facts("plan", facts, settings=plan.resolved_settings(), bytes_total=plan.bytes_to_read)
        run(batch, client)
