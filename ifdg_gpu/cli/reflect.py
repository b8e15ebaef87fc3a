"""``ifdg reflect``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import show_facts
from ifdg_gpu.cli.options import amount, amounts
from ifdg_gpu.cli.results import checked_output, deliver
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity


def _optional(kind: Quantity, meaning: str, default: str) -> Any:
    return amount(kind, f"{meaning} [default: {default}]")


def reflect(
    shots: Annotated[
        list[str], typer.Argument(help="Gathers with P and Z, or continuous records of both.")
    ],
    output: Annotated[str, options.output("A .zarr, .nc, .sgy, .rsf, .csv or .png.")],
    water_depth: Annotated[float, amount("length")],
    thickness: Annotated[Any, amounts("length", "Of the layers, from the seabed down.")] = None,
    vp: Annotated[Any, amounts("velocity", "Of those, and of what lies below.")] = None,
    layers: Annotated[
        str | None, typer.Option(metavar="TABLE", help="Rows of thickness,vp, in their place.")
    ] = None,
    method: Annotated[str, typer.Option(metavar="interferometry|updown")] = "interferometry",
    component: Annotated[str, typer.Option(metavar="P|Z", help="The one to correlate.")] = "P",
    water_velocity: Annotated[Any, amount("velocity")] = "1500",
    fmin: options.Lowest = None,
    fmax: options.Highest = None,
    max_time: Annotated[Any, _optional("time", "Of the section.", "short of the multiple")] = None,
    max_offset: Annotated[Any, _optional("length", "Of the shots.", "1.5 water depths")] = None,
    aperture: Annotated[Any, _optional("length", "Of updown's image.", "4 shot spacings")] = None,
    spacing: Annotated[Any, _optional("length", "Of the columns.", "from the geometry")] = None,
    wavelet_length: Annotated[Any, _optional("time", "Of the shot and its bubble.", "0.5s")] = None,
    stabilisation: Annotated[float, typer.Option(help="The deconvolution's water level.")] = 0.01,
    window: Annotated[Any, _optional("time", "Of sliding windows on records.", "15s")] = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    channels: options.Channels = None,
    equalise: options.Equalise = True,
    skip_missing: options.SkipMissing = False,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Image the reflectors beneath a line of ocean-bottom sensors, from air-gun shots."""
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.plot.reflectivity import describe_section, sections_figure
    from ifdg_gpu.reflection.pipeline import is_continuous, reflectivity_image

    medium = _layers(thickness, vp, layers)
    if is_continuous(shots, window):
        data = options.call(open_records, locals(), shots)
    else:
        data = open_gathers(shots, sources=sources, stations=stations)
    inputs = [*data.encoding.get("inputs", shots), *filter(None, [layers])]
    target = checked_output(output, overwrite, inputs, (".sgy", ".segy", ".rsf"))
    section = options.call(reflectivity_image, locals(), data, **medium)
    deliver(section, target, lambda: sections_figure([section]))
    show_facts(describe_section(section))


def _layers(thickness: Any, vp: Any, table: str | None) -> dict[str, Any]:
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.tables.quantities import read_numbers

    if (vp is None) == (table is None) or (table and thickness):
        raise InputError("Give the layers as --thickness and --vp, or else as a table in --layers.")
    if table is not None:
        with naming(table):
            return read_numbers(Path(table), ("thickness", "vp"), may_lack=["thickness"])
    return {"thickness": thickness or [], "vp": vp}
