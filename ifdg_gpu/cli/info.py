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
    store: Annotated[str, typer.Argument(help="A Zarr store of gathers, spectra or a cube.")],
    component: options.Component = None,
    config: options.Config = None,
) -> None:
    """Describe a store: geometry, sampling, size and points a wavelength."""
    from ifdg_gpu.datasets.gathers import standardise_gathers
    from ifdg_gpu.io.cube import open_cube
    from ifdg_gpu.io.zarr_store import naming, open_store

    dataset = open_store(store)
    with naming(dataset.encoding["source"]):
        if "phase_velocity" in dataset:
            from ifdg_gpu.plot.report import describe_cube

            show_facts(describe_cube(open_cube(store)))
        else:
            show_facts(_describe_gathers(standardise_gathers(dataset), component))


def _describe_axis(axis: "Axis", unit: str) -> str:
    return f"{axis.low:.10g} to {axis.high:.10g} {unit}, {axis.size} every {axis.spacing:g} {unit}"


def _describe_gathers(gathers: "xr.Dataset", component: str | None) -> dict[str, str]:
    from ifdg_gpu.datasets.gathers import Geometry, component_names, select_component
    from ifdg_gpu.gradiometry.sampling import measure_wavelengths
    from ifdg_gpu.io.block_reader import BlockReader

    geometry, reader, size = Geometry.of(gathers), BlockReader(gathers), gathers["amplitude"].nbytes
    grid, count = geometry.grid, geometry.source_count
    facts = {
        "Sources": f"{count}" + (", with no positions" if geometry.sources is None else ""),
        "Nodes": f"{grid.x.size} x {grid.y.size} (x, y)",
        "x": _describe_axis(grid.x, "m"),
        "y": _describe_axis(grid.y, "m"),
    }
    if (time := geometry.time) is not None:
        facts["Lags"] = f"{_describe_axis(time, 's')}; Nyquist {0.5 / time.spacing:g} Hz"
    if (held := geometry.frequencies) is not None:
        facts["Frequencies"] = f"{held.min():g} to {held.max():g} Hz, {held.size} in all"
    if names := component_names(gathers):
        facts["Components"] = ", ".join(names)
    facts["Size"] = f"{format_size(size)}, {format_size(size / count)} a gather"
    chunks = ", ".join(f"{dim} {length}" for dim, length in reader.chunks.items())
    facts["Chunks"] = f"{chunks} ({format_size(reader.chunk_bytes)})"
    try:
        wavelengths = measure_wavelengths(select_component(gathers, component))
    except InputError as error:
        facts["Points a wavelength"] = f"not measured. {error}"
    else:
        facts["Points a wavelength"] = ", ".join(
            f"{length / grid.spacing:.1f} at {frequency:g} Hz ({length * frequency:.0f} m/s)"
            for frequency, length in wavelengths.items()
        )
    return facts
