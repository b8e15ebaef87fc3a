"""``ifdg run``."""

from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.running import RunOptions, show_plan, write_cube
from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.settings import TorusChoice

_CHOSEN = "[default: chosen from the data]"


def run(
    gathers: Annotated[str, typer.Argument(help="A Zarr store of gathers or spectra.")],
    output: Annotated[str | None, typer.Option("--output", "-o", help="The cube to write.")] = None,
    fmin: Annotated[str | None, typer.Option(metavar="HZ", help=f"Band start. {_CHOSEN}")] = None,
    fmax: Annotated[str | None, typer.Option(metavar="HZ", help=f"Band end. {_CHOSEN}")] = None,
    df: Annotated[str | None, typer.Option(metavar="HZ", help="Step of frequency.")] = None,
    frequencies: Annotated[
        str | None, typer.Option(metavar="HZ,HZ,...", help="Frequencies, in place of a band.")
    ] = None,
    preset: Annotated[str, typer.Option(metavar="robust|paper", help="The workflow.")] = "robust",
    torus: Annotated[
        str,
        typer.Option(
            metavar="auto|none|VIN,VOUT,TIN,TOUT[,TAPER]",
            help="The window round the mode, as in 0.83km/s,0.83km/s,5s,-5s,1s.",
        ),
    ] = "auto",
    side: Annotated[
        str, typer.Option(metavar="causal|acausal|both", help="The lags to use.")
    ] = "causal",
    component: options.Component = None,
    median_size: Annotated[int, typer.Option(help="Side of the median filter in nodes.")] = 5,
    memory: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Bound on the working set. [default: half of the free]"),
    ] = None,
    backend: options.BackendName = "auto",
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Start N Dask workers here, one a GPU if any.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Join this Dask cluster.")
    ] = None,
    checkpoint_every: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Time between checkpoints. [default: 20 times their cost]"
        ),
    ] = None,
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
    from ifdg_gpu.io.places import locate

    settings = Settings(
        fmin=options.quantity(fmin, "frequency", "--fmin"),
        fmax=options.quantity(fmax, "frequency", "--fmax"),
        df=options.quantity(df, "frequency", "--df"),
        frequencies=options.quantities(frequencies, "frequency", "--frequencies"),
        preset=preset.lower(),
        torus=_torus(torus),
        side=side.lower(),
        component=component,
        median_size=median_size,
        memory=memory,
        backend=backend.lower(),
    )
    interval = options.quantity(checkpoint_every, "time", "--checkpoint-every")
    run_options = RunOptions(overwrite, workers, scheduler, interval)
    if dry_run:
        show_plan(locate(gathers), settings, run_options)
    elif output is None:
        raise InputError("Say where to write the cube, as in -o cube.zarr.")
    else:
        write_cube(locate(gathers), locate(output), settings, run_options)


def _torus(text: str) -> "TorusChoice":
    from ifdg_gpu.gradiometry.torus import Torus

    if text.lower() == "auto":
        return "auto"
    return None if text.lower() == "none" else Torus(*options.torus_arguments(text))
