"""``ifdg invert``."""

from functools import partial
from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.options import amount, amounts, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out
from ifdg_gpu.datasets.units import Quantity
from ifdg_gpu.workflow import parsing


def _or_file(kind: Quantity, help: str) -> Any:
    return parsed(partial(parsing.number_or_file, kind=kind), f"{kind.upper()}|FILE", help)


def invert(
    cubes: Annotated[
        list[str], typer.Argument(help="A cube for each mode, or a table of frequency,velocity.")
    ],
    output: Annotated[str, options.output("The model: .zarr, or any format of export.")],
    water_depth: Annotated[Any, _or_file("length", "0 on land. A map, or a table of x,y,depth.")],
    method: Annotated[
        str, word("linearised|bayesian", "Gauss-Newton, or Markov chains.")
    ] = "linearised",
    modes: Annotated[Any, options.numbers("Of the cubes. [default: 0,1,...]")] = None,
    wave: Annotated[
        str, word("auto|rayleigh|love", "auto is rayleigh unless the data say.")
    ] = "auto",
    vp: Annotated[Any, _or_file("velocity", "Below the seabed. [default: from vs]")] = None,
    density: Annotated[Any, _or_file("density", "Below the seabed. [default: from vp]")] = None,
    vp_vs_ratio: Annotated[float | None, typer.Option(help="In place of --vp.")] = None,
    water_velocity: Annotated[Any, amount("velocity", "[default: 1500]")] = None,
    water_density: Annotated[Any, amount("density", "[default: 1000]")] = None,
    vs_bounds: Annotated[Any, amounts("velocity", "[default: 10,5000]", "LOW,HIGH")] = None,
    error_floor: Annotated[
        float | None, typer.Option(help="The least error, as a share of velocity. [default: 0.003]")
    ] = None,
    smoothing: Annotated[Any, amount("length", "The width of lateral smoothing.")] = None,
    depths: Annotated[Any, parsed(parsing.depths, "M,M,...", "Or START:STOP:STEP.")] = None,
    fill: options.Fill = False,
    point: Annotated[
        list[str] | None,
        typer.Option("--point", "--points", metavar="X,Y", help="Only here; may be repeated."),
    ] = None,
    stride: Annotated[int, typer.Option(help="Invert every so many columns along each axis.")] = 1,
    steps: Annotated[
        int | None, typer.Option(help="Of each chain. [default: until they agree]")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the chains.")] = 0,
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Invert phase velocity for shear velocity with depth."""
    from ifdg_gpu.backend import mostly_on_host
    from ifdg_gpu.dispersion.inversion.settings import InversionSettings
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.workflow.stages import Stage, model_files, write_earth

    settings = options.call(InversionSettings, locals(), points=parsing.points(point) or None)
    files, backend = [*cubes, *model_files(settings).values()], mostly_on_host(backend)
    with carrying_out(files, locate(output), how, backend, in_bytes=False) as (destination, runner):
        facts = write_earth(cubes, settings, Stage(destination, runner, log_facts))
    show_facts(facts)
