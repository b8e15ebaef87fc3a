"""Opening gathers, whatever their format."""

from pathlib import Path

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.io.correlations.catalogue import find_correlations
from ifdg_gpu.io.correlations.gathers import gathers_of
from ifdg_gpu.io.files.places import Place, is_paths, naming
from ifdg_gpu.io.formats.detection import FORMATS, ZARR, Format, Paths, expand, recognise
from ifdg_gpu.io.formats.metadata import StationsLike, read_stations
from ifdg_gpu.io.formats.traces import gathers_from
from ifdg_gpu.io.gathers.joining import join_gathers
from ifdg_gpu.io.tables.named_places import Table

GathersLike = xr.Dataset | xr.DataArray | Paths


def open_gathers(
    paths: Paths,
    *,
    sources: StationsLike = None,
    stations: StationsLike = None,
    axes: str | None = None,
) -> xr.Dataset:
    """Open gathers or spectra lazily.

    Parameters
    ----------
    paths
        Files, folders or wildcards: Zarr, RSF, SEG-Y, SU, SEG-2, SAC, .npy, .npz, HDF5, NetCDF or
        SPECFEM3D's seismograms; or the correlations of NoisePy, SeisGo, yam or MSNoise, as those
        left them. Zarr may be at s3:// or gs://.
    sources
        A table of file, x and y, which overrides the files' own source positions.
    stations
        A table of station, x and y (or longitude and latitude), StationXML, a DataFrame or an ObsPy
        Inventory, which overrides the files' own receiver positions.
    axes
        For arrays that do not describe their axes: each of them, slowest first, as in
        ``"time=-70s:4ms,y=0:150m,x=0:150m"``.

    Returns
    -------
    The gathers, on a grid if the receivers form one and else at stations, with coordinates in m,
    s and Hz. Samples are read when they are indexed, and are NaN where there are none.
    """
    places = expand(paths)
    (origins, source_files), (receivers, station_files) = map(read_stations, (sources, stations))
    if catalogue := find_correlations(places):
        _refuse_axes(axes, title := _title(places), catalogue.product.program)
        gathers = gathers_of(catalogue, origins, receivers)
        inputs = list(map(str, places))
    else:
        formats = recognise(
            places, [f for f in FORMATS if f.open_array or f.scan_gathers], "gathers"
        )
        title, gathers = _title(list(formats)), _open_files(formats, origins, receivers, axes)
        inputs = [*map(str, formats), *gathers.encoding.get("inputs", [])]
    with naming(title):
        gathers = standardise_gathers(gathers)
    inputs += source_files + station_files
    gathers.encoding = {"source": title, "inputs": list(dict.fromkeys(inputs))}
    return gathers


def _title(files: list[Place]) -> str:
    return str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"


def _refuse_axes(axes: str | None, title: str, kind: str) -> None:
    if axes is not None:
        raise InputError(f"{title}: {kind} describes its own axes. Leave the axes out.")


def _open_files(
    formats: dict[Place, Format], sources: Table | None, stations: Table | None, axes: str | None
) -> xr.Dataset:
    files, kinds = list(formats), sorted(set(formats.values()), key=lambda kind: kind.name)
    if len(kinds) > 1 and any(kind.scan_gathers for kind in kinds):
        names = " and ".join(kind.name for kind in kinds)
        raise InputError(f"The files mix {names}. Give one format at a time.")
    if scan := kinds[0].scan_gathers:
        _refuse_axes(axes, _title(files), kinds[0].name)
        traces = scan([Path(str(file)) for file in files], sources, stations)
        with naming(_title(files)):
            return gathers_from(traces)
    if stations is not None:
        raise InputError(f"{_title(files)}: its axes place the receivers. Leave the stations out.")
    datasets = [_open_array(file, kind, axes) for file, kind in formats.items()]
    gathers = datasets[0]
    if len(files) > 1 or kinds != [ZARR] or sources is not None:
        gathers = join_gathers(datasets, files, sources)
    gathers.encoding["inputs"] = [
        path for own in datasets for path in own.encoding.get("inputs", [])
    ]
    return gathers


def _open_array(file: Place, kind: Format, axes: str | None) -> xr.Dataset:
    assert kind.open_array is not None
    with naming(file):
        return kind.open_array(file, axes)


def as_gathers(gathers: GathersLike) -> xr.Dataset:
    """Return standardised gathers from a dataset or from paths."""
    if is_paths(gathers):
        return open_gathers(gathers)
    return standardise_gathers(gathers)  # type: ignore[arg-type]
