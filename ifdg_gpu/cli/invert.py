"""``ifdg invert``."""

from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, say, show_facts


def invert(
    cubes: Annotated[
        list[str], typer.Argument(help="A cube for each mode, or a table of frequency,velocity.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", help="The model: .zarr, .nc, .rsf, .sgy, .csv or .xyz.")
    ],
    water_depth: Annotated[
        str, typer.Option(metavar="LENGTH|FILE", help="0 on land. A map, or a table of x,y,depth.")
    ],
    method: Annotated[
        str, typer.Option(metavar="linearised|bayesian", help="Gauss-Newton, or Markov chains.")
    ] = "linearised",
    modes: Annotated[
        str | None, typer.Option(metavar="N,N,...", help="Of the cubes. [default: 0,1,...]")
    ] = None,
    wave: options.Wave = "rayleigh",
    vp: Annotated[
        str | None, typer.Option(metavar="SPEED|FILE", help="Below the seabed. [default: from vs]")
    ] = None,
    density: Annotated[
        str | None, typer.Option(metavar="KG/M3|FILE", help="Below the seabed. [default: from vp]")
    ] = None,
    vp_vs_ratio: Annotated[float | None, typer.Option(help="In place of --vp.")] = None,
    water_velocity: Annotated[
        str | None, typer.Option(metavar="SPEED", help="[default: 1500]")
    ] = None,
    water_density: Annotated[
        str | None, typer.Option(metavar="KG/M3", help="[default: 1000]")
    ] = None,
    vs_bounds: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="[default: 10,5000]")
    ] = None,
    error_floor: Annotated[
        float | None, typer.Option(help="The least error, as a share of velocity. [default: 0.003]")
    ] = None,
    smoothing: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="The width of lateral smoothing.")
    ] = None,
    depths: Annotated[
        str | None, typer.Option(metavar="M,M,...", help="Of the result, or START:STOP:STEP.")
    ] = None,
    fill: options.Fill = False,
    point: Annotated[
        list[str] | None,
        typer.Option("--point", "--points", metavar="X,Y", help="Only here; may be repeated."),
    ] = None,
    stride: Annotated[int, typer.Option(help="Invert every so many columns along each axis.")] = 1,
    steps: Annotated[int | None, typer.Option(help="Of each chain. [default: 6000]")] = None,
    seed: Annotated[int, typer.Option(help="Of the chains.")] = 0,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Invert phase velocity for shear velocity with depth."""
    from ifdg_gpu.dispersion.inversion.pipeline import run_inversion
    from ifdg_gpu.dispersion.inversion.plan import plan_inversion
    from ifdg_gpu.dispersion.inversion.settings import InversionSettings
    from ifdg_gpu.io.exports.writing import check_exportable, is_export, write_result
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_apart, check_destination
    from ifdg_gpu.plot.earth_report import describe_earth

    models = {
        "water_depth": options.number_or_file(water_depth, "length", "--water-depth"),
        "vp": options.number_or_file(vp, "velocity", "--vp"),
        "density": options.number_or_file(density, "density", "--density"),
    }
    given: dict[str, Any] = models | {
        "modes": options.whole_numbers(modes, "--modes"),
        "vp_vs_ratio": vp_vs_ratio,
        "water_velocity": options.quantity(water_velocity, "velocity", "--water-velocity"),
        "water_density": options.quantity(water_density, "density", "--water-density"),
        "vs_bounds": options.quantities(vs_bounds, "velocity", "--vs-bounds"),
        "error_floor": error_floor,
        "smoothing": options.quantity(smoothing, "length", "--smoothing"),
        "depths": _depths(depths),
        "points": options.points(point) or None,
        "steps": steps,
    }
    given |= {"method": method, "wave": wave, "fill": fill, "stride": stride, "seed": seed}
    given = {name: value for name, value in given.items() if value is not None}
    settings, target = InversionSettings(**given, backend=backend.lower()), locate(output)
    for path in (*cubes, *(model for model in models.values() if isinstance(model, str))):
        check_apart(target, path)
    check_destination(target, overwrite=overwrite)
    plan = plan_inversion(cubes, settings)
    check_destination(target, overwrite=overwrite, size=16 * plan.columns.count * len(plan.depths))
    if is_export(target):
        check_exportable(plan.coordinates, target)
    with progress_bar(len(plan.numbers), in_bytes=False) as advance:
        earth = run_inversion(plan, advance)
    write_result(earth, target)
    show_facts(describe_earth(earth))
    say(f"Wrote {target}", event="done", output=str(target))


def _depths(text: str | None) -> list[float] | None:
    if text is None or text.count(":") != 2:
        return options.quantities(text, "length", "--depths")
    parts = zip(("The START", "STOP", "The STEP of --depths"), text.split(":"), strict=True)
    return options.evenly(None, dict(parts), "length", 2)
