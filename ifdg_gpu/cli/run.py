"""``ifdg run``."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options, parsing
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.options import amount, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

if TYPE_CHECKING:
    import xarray as xr

    from ifdg_gpu.execution.runner import Runner
    from ifdg_gpu.gradiometry.plan import Plan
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

    stencils = parsing.stencils(calibration, smoothing, correct_magnitude)
    own = {"torus": torus, "fan": parsing.fan(fan), "stencils": stencils, "memory": how.memory}
    settings = options.call(Settings, locals(), **own)
    reading = {"sources": sources, "stations": stations, "axes": axes}
    if dry_run:
        with how.runner(backend, dry=True) as runner:
            show_facts(_plan(open_gathers(gathers, **reading), settings, runner)[1])
    elif output is None:
        raise InputError("Say where to write the cube, as in -o cube.zarr.")
    else:
        write_cube(gathers, locate(output), settings, how, **reading)


def _plan(
    gathers: "xr.Dataset", settings: "Settings", runner: "Runner"
) -> "tuple[Plan, dict[str, str]]":
    from ifdg_gpu.gradiometry.plan import make_plan
    from ifdg_gpu.io.files.places import naming

    with naming(gathers.encoding["source"]):
        plan = make_plan(gathers, settings, runner, result_in_memory=False)
    stored, passes = format_size(gathers["amplitude"].nbytes), plan.passes
    peak = max((part.budget.total for part in plan.parts), default=0)
    return plan, plan.describe() | {
        "To read": f"{format_size(plan.bytes_to_read)} of {stored}, in {passes} pass(es)",
        "Memory": f"{format_size(peak)} at most",
        "Cube": format_size(plan.cube_bytes),
        "Backend": runner.describe(),
    }


def write_cube(
    files: "Sequence[PathLike]",
    output: "Place",
    settings: "Settings",
    how: RunOptions,
    **reading: str | None,
) -> None:
    """`reading` holds the keywords of `open_gathers`."""
    from ifdg_gpu.gradiometry.pipeline import run_plan
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.stores.zarr_writer import CUBE_CHUNKS

    backend, outcome = settings.backend, list[str]()
    with carrying_out(files, output, how, backend, outcome=outcome) as (destination, runner):
        gathers = open_gathers(files, **reading)
        destination.watch(gathers.encoding["inputs"])
        plan, facts = _plan(gathers, settings, runner)
        destination.adopt(plan.resolved_settings() | {"axes": reading.get("axes")})
        destination.check_fit(plan.coordinates, plan.cube_bytes)
        log_facts("plan", facts, settings=plan.resolved_settings(), bytes_total=plan.bytes_to_read)
        with (
            destination.writing_result(plan.coordinates, CUBE_CHUNKS) as sink,
            naming(plan.input_path),
        ):
            shares = run_plan(plan, sink, runner).attrs["share_mapped"]
        outcome.append(f"Mapped {sum(shares) / len(shares):.0%} of the nodes")
