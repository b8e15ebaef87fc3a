"""``ifdg reflect``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import show_facts
from ifdg_gpu.cli.results import checked_output, deliver
from ifdg_gpu.datasets.errors import InputError


def _optional(metavar: str, meaning: str, default: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{meaning} [default: {default}]")


def reflect(
    shots: Annotated[
        list[str], typer.Argument(help="Gathers with P and Z, or continuous records of both.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", help="A .zarr, .nc, .sgy, .rsf, .csv or .png.")
    ],
    water_depth: Annotated[str, typer.Option(metavar="LENGTH")],
    thickness: Annotated[
        str | None, typer.Option(metavar="M,M,...", help="Of the layers, from the seabed down.")
    ] = None,
    vp: Annotated[
        str | None, typer.Option(metavar="SPEED,...", help="Of those, and of what lies below.")
    ] = None,
    layers: Annotated[
        str | None, typer.Option(metavar="TABLE", help="Rows of thickness,vp, in their place.")
    ] = None,
    method: Annotated[str, typer.Option(metavar="interferometry|updown")] = "interferometry",
    component: Annotated[str, typer.Option(metavar="P|Z", help="The one to correlate.")] = "P",
    water_velocity: Annotated[str, typer.Option(metavar="SPEED")] = "1500",
    fmin: options.Lowest = None,
    fmax: options.Highest = None,
    max_time: Annotated[
        str | None, _optional("TIME", "The section's length.", "short of the water's multiple")
    ] = None,
    max_offset: Annotated[
        str | None, _optional("LENGTH", "Of the shots used.", "about 1.5 water depths")
    ] = None,
    aperture: Annotated[
        str | None, _optional("LENGTH", "How far from a sensor updown images.", "4 shot spacings")
    ] = None,
    spacing: Annotated[
        str | None, _optional("LENGTH", "Of the section's columns.", "from the geometry")
    ] = None,
    wavelet_length: Annotated[
        str | None, _optional("TIME", "Of the shot with its bubble.", "0.5s")
    ] = None,
    stabilisation: Annotated[float, typer.Option(help="The deconvolution's water level.")] = 0.01,
    window: Annotated[
        str | None, _optional("TIME", "Of sliding windows on continuous records.", "15s")
    ] = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    channels: options.Channels = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    config: options.Config = None,
) -> None:
    """Image the reflectors beneath a line of ocean-bottom sensors, from air-gun shots."""
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.plot.reflectivity import describe_section, sections_figure
    from ifdg_gpu.reflection.pipeline import is_continuous, reflectivity_image

    def given(kind: Any, **texts: str | None) -> dict[str, Any]:
        return {n: options.quantity(t, kind, "--" + n.replace("_", "-")) for n, t in texts.items()}

    keywords = _layers(thickness, vp, layers) | given("frequency", fmin=fmin, fmax=fmax)
    keywords |= given("length", water_depth=water_depth, max_offset=max_offset)
    keywords |= given("length", aperture=aperture, spacing=spacing)
    keywords |= given("time", max_time=max_time, wavelet_length=wavelet_length, window=window)
    keywords |= given("velocity", water_velocity=water_velocity)
    if is_continuous(shots, keywords["window"]):
        data = open_records(shots, stations=stations, channels=channels)
    else:
        data = open_gathers(shots, sources=sources, stations=stations)
    inputs = [*data.encoding.get("inputs", shots), *filter(None, [layers])]
    target = checked_output(output, overwrite, inputs, (".sgy", ".segy", ".rsf"))
    section = reflectivity_image(
        data,
        **keywords,
        method=method,
        component=component,
        stabilisation=stabilisation,
        backend=backend.lower(),
    )
    deliver(section, target, lambda: sections_figure([section]))
    show_facts(describe_section(section))


def _layers(thickness: str | None, vp: str | None, table: str | None) -> dict[str, Any]:
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.tables.quantities import read_numbers

    if (vp is None) == (table is None) or (table and thickness):
        raise InputError("Give the layers as --thickness and --vp, or else as a table in --layers.")
    if table is not None:
        with naming(table):
            return read_numbers(Path(table), ("thickness", "vp"), may_lack=["thickness"])
    return {
        "thickness": options.quantities(thickness, "length", "--thickness") or [],
        "vp": options.quantities(vp, "velocity", "--vp"),
    }
