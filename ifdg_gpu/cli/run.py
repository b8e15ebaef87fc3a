"""``ifdg run``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, say, show_facts
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.settings import Settings, TorusChoice

_CHOSEN = "[default: chosen from the data]"


def run(
    gathers: Annotated[Path, typer.Argument(help="A Zarr store of gathers or spectra.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The cube to write.")
    ] = None,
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
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the bytes to read and the memory, and stop.")
    ] = False,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
) -> None:
    """Turn gathers into a phase-velocity cube."""
    from ifdg_gpu.gradiometry.settings import Settings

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
    if output is None and not dry_run:
        raise InputError("Say where to write the cube, as in -o cube.zarr.")
    write_cube(gathers, None if dry_run else output, settings, overwrite)


def _torus(text: str) -> "TorusChoice":
    from ifdg_gpu.gradiometry.torus import Torus

    if text.lower() == "auto":
        return "auto"
    return None if text.lower() == "none" else Torus(*options.torus_arguments(text))


def write_cube(gathers: Path, output: Path | None, settings: "Settings", overwrite: bool) -> None:
    """Run from store to store. With no output, only print the plan."""
    from ifdg_gpu.gradiometry.pipeline import run_plan
    from ifdg_gpu.gradiometry.plan import make_plan
    from ifdg_gpu.io.cube import CubeWriter
    from ifdg_gpu.io.gathers import open_gathers
    from ifdg_gpu.io.staging import check_destination, staged
    from ifdg_gpu.io.zarr_store import naming

    started, dataset = time.monotonic(), open_gathers(gathers)
    if output is not None:
        check_destination(output, overwrite=overwrite, made_from=gathers)
    with naming(gathers):
        plan = make_plan(dataset, settings, result_in_memory=False)
    stored = format_size(dataset["amplitude"].nbytes)
    facts = plan.describe() | {
        "To read": f"{format_size(plan.bytes_to_read)} of {stored}, in {len(plan.passes)} pass(es)",
        "Memory": f"{format_size(plan.budget.total)} at most",
        "Cube": format_size(plan.cube_bytes),
        "Backend": plan.backend.name,
    }
    show_facts(facts, to_stderr=output is not None)
    if output is None:
        return
    check_destination(output, overwrite=overwrite, size=plan.cube_bytes)
    with staged(output) as store:
        writer = CubeWriter(store, plan.coordinates)
        with progress_bar(plan.bytes_to_read) as progress, naming(gathers):
            attrs = run_plan(plan, writer.write, progress)
        writer.finish(attrs)
    say(f"Wrote {output} in {time.monotonic() - started:.1f} s")
