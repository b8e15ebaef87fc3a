"""Opening gathers, whatever their format."""

from pathlib import Path

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.io.files.places import PathLike, Place, is_paths, naming
from ifdg_gpu.io.formats.detection import FORMATS, ZARR, Format, Paths, read_positions, recognise
from ifdg_gpu.io.formats.traces import gathers_from
from ifdg_gpu.io.gathers.joining import join_gathers

GathersLike = xr.Dataset | xr.DataArray | Paths


def open_gathers(
    paths: Paths,
    *,
    sources: PathLike | None = None,
    stations: PathLike | None = None,
    axes: str | None = None,
) -> xr.Dataset:
    """Open gathers or spectra lazily.

    Parameters
    ----------
    paths
        Files, folders or wildcards: Zarr, RSF, SEG-Y, SU, .npy, .npz, HDF5, NetCDF, SPECFEM3D
        seismograms or SAC correlations, told apart by content. Zarr may be at s3:// or gs://.
    sources
        A table of file, x and y, which overrides the files' own source positions.
    stations
        A table of station, x and y (or longitude and latitude), for SPECFEM, SAC and SEG-Y.
    axes
        For arrays that do not describe their axes: each of them, slowest first, as in
        ``"time=-70s:4ms,y=0:150m,x=0:150m"``.

    Returns
    -------
    The gathers, on a grid if the receivers form one and else at stations, with coordinates in m,
    s and Hz. Samples are read when they are indexed, and are NaN where there are none.
    """
    formats = recognise(paths, [f for f in FORMATS if f.open_array or f.scan_gathers], "gathers")
    files, kinds = list(formats), sorted(set(formats.values()), key=lambda kind: kind.name)
    title = str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
    if len(kinds) > 1 and any(kind.scan_gathers for kind in kinds):
        names = " and ".join(kind.name for kind in kinds)
        raise InputError(f"The files mix {names}. Give one format at a time.")
    inputs = [str(path) for path in (*files, sources, stations) if path is not None]
    if scan := kinds[0].scan_gathers:
        if axes is not None:
            raise InputError(
                f"{title}: {kinds[0].name} describes its own axes. Leave the axes out."
            )
        local = [Path(str(file)) for file in files]
        traces = scan(local, read_positions(sources), read_positions(stations))
        with naming(title):
            gathers = gathers_from(traces)
    elif stations is not None:
        raise InputError(f"{title}: its axes place the receivers. Leave the stations out.")
    else:
        datasets = [_open_array(file, kind, axes) for file, kind in formats.items()]
        inputs += [path for dataset in datasets for path in dataset.encoding.get("inputs", [])]
        gathers = datasets[0]
        if len(files) > 1 or kinds != [ZARR] or sources is not None:
            gathers = join_gathers(datasets, files, read_positions(sources))
    with naming(title):
        gathers = standardise_gathers(gathers)
    gathers.encoding = {"source": title, "inputs": list(dict.fromkeys(inputs))}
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
