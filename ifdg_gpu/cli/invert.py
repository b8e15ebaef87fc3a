"""``ifdg invert``."""

from functools import partial
from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options, parsing
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.options import amount, amounts, parsed, word
from ifdg_gpu.cli.running import RunOptions, carrying_out
from ifdg_gpu.datasets.units import Quantity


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
    steps: Annotated[int | None, typer.Option(help="Of each chain. [default: 6000]")] = None,
    seed: Annotated[int, typer.Option(help="Of the chains.")] = 0,
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Invert phase velocity for shear velocity with depth."""
    from ifdg_gpu.backend import mostly_on_host
    from ifdg_gpu.dispersion.inversion.pipeline import run_inversion
    from ifdg_gpu.dispersion.inversion.plan import plan_inversion
    from ifdg_gpu.dispersion.inversion.settings import InversionSettings
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.plot.earth_report import describe_earth

    settings = options.call(InversionSettings, locals(), points=parsing.points(point) or None)
    models = {"water_depth": water_depth, "vp": vp, "density": density}
    files = [*cubes, *(model for model in models.values() if isinstance(model, str))]
    backend = mostly_on_host(backend)
    with carrying_out(files, locate(output), how, backend, in_bytes=False) as (destination, runner):
        destination.watch(files)
        named = {name: None for name, model in models.items() if isinstance(model, str)}
        destination.adopt(settings.as_json() | named | {"depths": settings.depths})
        plan = plan_inversion(cubes, settings, runner)
        destination.check_fit(plan.coordinates, plan.result_bytes)
        log_facts("plan", {"Columns": f"{len(plan.numbers):,}", "Backend": runner.describe()})
        # A chunk for each map of a band, so that a depth slice is read with little else.
        chunks = {dim: rows.stop for dim, rows in plan.bands[0][0].items()}
        layout = chunks | dict.fromkeys(("depth", "mode", "frequency"), 1), next(iter(chunks), None)
        with destination.writing_result(plan.coordinates, *layout) as sink:
            facts = describe_earth(run_inversion(plan, sink, runner))
    show_facts(facts)
