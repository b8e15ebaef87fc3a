"""``ifdg info``."""

from typing import TYPE_CHECKING, Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import show_facts
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

if TYPE_CHECKING:
    import xarray as xr

    from ifdg_gpu.datasets.axes import Axis


def info(
    files: Annotated[
        list[str], typer.Argument(help="Gathers or records of any format, or a stored result.")
    ],
    component: options.Component = None,
    sources: options.SourceTable = None,
    stations: options.StationTable = None,
    axes: options.Axes = None,
    channels: options.Channels = None,
    skip_missing: options.SkipMissing = False,
) -> None:
    """Describe data: geometry, sampling, size and points a wavelength."""
    from ifdg_gpu.datasets.records import describe_records
    from ifdg_gpu.io.correlations.catalogue import holds_correlations
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.formats import detection
    from ifdg_gpu.io.gathers.opening import open_gathers
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.io.results import result_among

    places = detection.expand(files)
    some = places[:: len(places) // 20 + 1]
    if (result := result_among(places)) is not None:
        from ifdg_gpu.plot.subjects import describe

        show_facts(describe(result))
    elif detection.holds_records(some) and not holds_correlations(places):
        show_facts(describe_records(options.call(open_records, locals(), files)))
    else:
        gathers = open_gathers(files, sources=sources, stations=stations, axes=axes)
        with naming(gathers.encoding["source"]):
            show_facts(_describe_gathers(gathers, component))


def _describe_axis(axis: "Axis", unit: str) -> str:
    return f"{axis.low:.10g} to {axis.high:.10g} {unit}, {axis.size} every {axis.spacing:g} {unit}"


def _describe_gathers(gathers: "xr.Dataset", component: str | None) -> dict[str, str]:
    from ifdg_gpu.datasets.axes import Axis
    from ifdg_gpu.datasets.gathers import component_names
    from ifdg_gpu.datasets.layout import describe_layout
    from ifdg_gpu.io.gathers.block_reader import BlockReader

    amplitude, reader = gathers["amplitude"], BlockReader(gathers)
    count, size = amplitude.sizes.get("source", 1), amplitude.nbytes
    facts = {"Sources": f"{count}" + ("" if "source_x" in gathers else ", with no positions")}
    facts |= describe_layout(gathers)
    for name in "xy":
        values = gathers[name].values
        facts[name] = f"{values.min():.10g} to {values.max():.10g} m"
        if name in amplitude.dims:
            facts[name] = _describe_axis(Axis.from_values(values, name, "m"), "m")
    if "time" in amplitude.dims:
        time = Axis.from_values(gathers["time"].values, "time", "s")
        facts["Lags"] = f"{_describe_axis(time, 's')}; Nyquist {0.5 / time.spacing:g} Hz"
    else:
        held = gathers["frequency"].values
        facts["Frequencies"] = f"{held.min():g} to {held.max():g} Hz, {held.size} in all"
    if names := component_names(gathers):
        facts["Components"] = ", ".join(names)
    facts["Size"] = f"{format_size(size)}, {format_size(size / count)} a gather"
    if "stored_at" in amplitude.encoding:
        chunks = ", ".join(f"{dim} {length}" for dim, length in reader.chunks.items())
        facts["Chunks"] = f"{chunks} ({format_size(reader.chunk_bytes)})"
    if "station" not in amplitude.dims:
        facts["Points a wavelength"] = _describe_sampling(gathers, component)
    return facts


def _describe_sampling(gathers: "xr.Dataset", component: str | None) -> str:
    from ifdg_gpu.datasets.gathers import Geometry, select_component
    from ifdg_gpu.gradiometry.wavelengths import measure_wavelengths

    try:
        wavelengths = measure_wavelengths(select_component(gathers, component))
    except InputError as error:
        return f"not measured. {error}"
    spacing = Geometry.of(gathers).nodes.spacing
    return ", ".join(
        f"{length / spacing:.1f} at {frequency:g} Hz ({length * frequency:.0f} m/s)"
        for frequency, length in wavelengths.items()
    )
