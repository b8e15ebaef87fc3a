"""Opening gathers, whatever their format."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.io import detection
from ifdg_gpu.io.array_gathers import join_gathers
from ifdg_gpu.io.detection import Paths, read_positions, recognise
from ifdg_gpu.io.formats import hdf5, numpy_files, rsf, sac, segy, specfem
from ifdg_gpu.io.places import PathLike, Place, is_paths, naming
from ifdg_gpu.io.trace_gathers import gathers_from
from ifdg_gpu.io.zarr_store import open_store

GathersLike = xr.Dataset | xr.DataArray | Paths

_ARRAY_READERS: dict[str, Callable[[Path, str | None], xr.Dataset]] = {
    detection.RSF: rsf.open_rsf,
    detection.NUMPY: numpy_files.open_numpy,
    detection.HDF5: hdf5.open_hdf5,
}
_TRACE_READERS = {
    detection.SEGY: segy.scan_gathers,
    detection.SAC: sac.scan_gathers,
    detection.SPECFEM: specfem.scan_gathers,
}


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
    formats = recognise(paths, [detection.ZARR, *_ARRAY_READERS, *_TRACE_READERS], "gathers")
    files, kinds = list(formats), sorted(set(formats.values()))
    title = str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
    if len(kinds) > 1 and any(kind in _TRACE_READERS for kind in kinds):
        raise InputError(f"The files mix {' and '.join(kinds)}. Give one format at a time.")
    inputs = [str(path) for path in (*files, sources, stations) if path is not None]
    if kinds[0] in _TRACE_READERS:
        if axes is not None:
            raise InputError(f"{title}: {kinds[0]} describes its own axes. Leave the axes out.")
        scan = _TRACE_READERS[kinds[0]]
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
        if len(files) > 1 or kinds != [detection.ZARR] or sources is not None:
            gathers = join_gathers(datasets, files, read_positions(sources))
    with naming(title):
        gathers = standardise_gathers(gathers)
    gathers.encoding = {"source": title, "inputs": list(dict.fromkeys(inputs))}
    return gathers


def _open_array(file: Place, kind: str, axes: str | None) -> xr.Dataset:
    with naming(file):
        if kind != detection.ZARR:
            return _ARRAY_READERS[kind](Path(str(file)), axes)
        if axes is not None:
            raise InputError("a Zarr store describes its own axes. Leave the axes out.")
        return open_store(file)


def as_gathers(gathers: GathersLike) -> xr.Dataset:
    """Return standardised gathers from a dataset or from paths."""
    if is_paths(gathers):
        return open_gathers(gathers)
    return standardise_gathers(gathers)  # type: ignore[arg-type]
