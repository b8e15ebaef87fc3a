"""``ifdg run``."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.options import amount, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.workflow import parsing

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.files.places import PathLike, Place

_TORUS = "The window round the mode, as in 0.83km/s,0.83km/s,5s,-5s,1s."
_REGRID = "Interpolate stations onto a grid."


def run(
    gathers: options.Gathers,
    output: Annotated[
        str | None, options.output("A .zarr, .nc, .tif, .geojson, .csv, .rsf or .sgy.")
    ] = None,
    fmin: Annotated[Any, amount("frequency", "Band start. [default: chosen from the data]")] = None,
    fmax: Annotated[Any, amount("frequency", "Band end. [default: chosen from the data]")] = None,
    df: Annotated[Any, amount("frequency", "Step of frequency.")] = None,
    frequencies: options.Frequencies = None,
    preset: options.Preset = "robust",
    torus: Annotated[
        Any,
        parsed(
            parsing.torus, "auto|none|VIN,VOUT,TIN,TOUT[,TAPER]", _TORUS, auto="auto", none=None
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
        Any, parsed(parsing.spacing, "auto|SPACING", _REGRID, auto=True, true=True, false=False)
    ] = None,
    calibration: options.Calibration = None,
    smoothing: options.Smoothing = None,
    correct_magnitude: options.CorrectMagnitude = False,
    side: Annotated[str, word("auto|causal|acausal|both", "The lags to use.")] = "auto",
    modes: Annotated[Any, options.numbers("The modes to map, as in 0,1.")] = None,
    method: Annotated[str, word("auto|carrier|spectral|bessel|taylor", "The estimator.")] = "auto",
    component: options.Component = None,
    median_size: Annotated[
        Any, parsed(partial(parsing.number, kind=int), "auto|N", "In nodes, and odd.", auto="auto")
    ] = "auto",
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    backend: options.BackendName = "auto",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the bytes to read and the memory, and stop.")
    ] = False,
    *,
    how: RunOptions,
) -> None:
    """Turn gathers into a phase-velocity cube.

    After an interruption, the same command carries on from the last checkpoint.
    """
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.workflow.stages import describe_plan, plan_cube

    stencils = parsing.stencils(calibration, smoothing, correct_magnitude)
    own = {"torus": torus, "fan": parsing.fan(fan), "stencils": stencils, "memory": how.memory}
    settings = options.call(Settings, locals(), **own)
    reading = {"sources": sources, "stations": stations, "axes": axes}
    if dry_run:
        with how.runner(backend, dry=True) as runner:
            opened = open_gathers(gathers, **reading)
            show_facts(describe_plan(plan_cube(opened, settings, runner), opened, runner))
    elif output is None:
        raise InputError("Say where to write the cube, as in -o cube.zarr.")
    else:
        write_cube(gathers, locate(output), settings, how, **reading)


def write_cube(
    files: "Sequence[PathLike]",
    output: "Place",
    settings: "Settings",
    how: RunOptions,
    **reading: str | None,
) -> None:
    """`reading` holds the keywords of `open_gathers`."""
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.workflow import stages

    backend, outcome = settings.backend, list[str]()
    with carrying_out(files, output, how, backend, outcome=outcome) as (destination, runner):
        gathers = open_gathers(files, **reading)
        destination.watch(gathers.encoding["inputs"])
        facts = stages.describe_plan(
            plan := stages.plan_cube(gathers, settings, runner), gathers, runner
        )
        stage = stages.Stage(destination, runner, log_facts)
        outcome.append(
            f"Mapped {stages.write_cube(plan, facts, reading.get('axes'), stage):.0%} of the nodes"
        )
