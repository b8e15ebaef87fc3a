"""``ifdg panel``."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.options import amount, amounts, word
from ifdg_gpu.cli.results import checked_output, deliver
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.workflow import parsing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Speed = Annotated[Any, amount("velocity", "[default: from the moveout]")]
Offset = Annotated[Any, amount("length", "A limit on the offsets used.")]


def panel(
    gathers: options.Gathers,
    output: options.SmallOutput = None,
    frequencies: options.Frequencies = None,
    fmin: options.Lowest = None,
    fmax: options.Highest = None,
    df: options.FrequencyStep = None,
    velocities: Annotated[Any, amounts("velocity", "In place of --vmin and --vmax.")] = None,
    vmin: Speed = None,
    vmax: Speed = None,
    dv: Annotated[Any, amount("velocity", "[default: 300 in all]")] = None,
    bandwidth: options.Bandwidth = 0.04,
    source: Annotated[Any, options.numbers("The gathers, from 0. [default: all]")] = None,
    azimuth: Annotated[
        float | None, typer.Option(help="Use a line from the source, in degrees from north.")
    ] = None,
    sector: Annotated[
        float | None, typer.Option(help="Use a sector this many degrees wide about the azimuth.")
    ] = None,
    width: Annotated[Any, amount("length", "Of the line. [default: about a spacing]")] = None,
    min_offset: Offset = None,
    max_offset: Offset = None,
    side: Annotated[str, word("causal|acausal|both", "Of two-sided correlations.")] = "causal",
    cube: Annotated[str | None, typer.Option(help="Draw this cube's mean curve on top.")] = None,
    point: Annotated[
        list[str] | None, typer.Option(metavar="X,Y", help="And its curve here; may be repeated.")
    ] = None,
    component: options.Component = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Make a dispersion panel of gathers, and pick its main ridge."""
    from ifdg_gpu.datasets.gathers import Geometry
    from ifdg_gpu.dispersion.panel import dispersion_panel
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.results import open_cube
    from ifdg_gpu.plot.panel import curves_of_cube, panel_figure, selection_of

    if (cube or point) and not (cube and output and output.lower().endswith(".png")):
        raise InputError(
            "Curves are drawn on a figure. Give --cube, and an output that ends in .png."
        )
    opened = open_gathers(gathers, sources=sources, stations=stations, axes=axes)
    target = checked_output(output, overwrite, opened.encoding["inputs"])
    mapped, points = open_cube(cube) if cube else None, parsing.points(point)
    frequencies = parsing.evenly(frequencies, 80, fmin=fmin, fmax=fmax, df=df)
    velocities = parsing.evenly(velocities, 300, vmin=vmin, vmax=vmax, dv=dv)
    with naming(opened.encoding["source"]):
        result = options.call(dispersion_panel, locals(), opened)

    def draw() -> "Figure":
        (used, selection), places = selection_of(result), Geometry.of(opened).sources
        if mapped is None or places is None:
            return panel_figure(result, {})
        return panel_figure(result, curves_of_cube(mapped, places[used], selection, points))

    deliver(result, target, draw)
