"""Opening gathers."""

import os
from collections.abc import Sequence

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import standardise_gathers
from ifdg_gpu.io.bucket import BucketPath
from ifdg_gpu.io.places import PathLike, locate
from ifdg_gpu.io.zarr_store import naming, open_store

GathersLike = xr.Dataset | xr.DataArray | PathLike | Sequence[PathLike]


def open_gathers(
    paths: PathLike | Sequence[PathLike],
    *,
    sources: PathLike | None = None,
    stations: PathLike | None = None,
) -> xr.Dataset:
    """Open gathers or spectra lazily.

    Parameters
    ----------
    paths
        A Zarr store of format 2 or 3, with any chunking and dimension order, on disk or at an
        s3:// or gs:// address.
    sources, stations
        Tables of positions, for formats that hold none. A Zarr store holds its own.

    Returns
    -------
    The gathers, with coordinates in m, s and Hz. Samples are read when they are indexed, and
    those of chunks that were never written are NaN.
    """
    listed = [paths] if isinstance(paths, str | os.PathLike | BucketPath) else list(paths)
    if len(listed) != 1:
        raise InputError(f"Give one Zarr store, not {len(listed)} paths.")
    if sources is not None or stations is not None:
        raise InputError("A Zarr store holds its own positions. Leave out sources and stations.")
    with naming(locate(listed[0])):
        return standardise_gathers(open_store(listed[0]))


def as_gathers(gathers: GathersLike) -> xr.Dataset:
    """Return standardised gathers from a dataset or from a path."""
    if isinstance(gathers, str | os.PathLike | BucketPath | list | tuple):
        return open_gathers(gathers)
    return standardise_gathers(gathers)  # type: ignore[arg-type]
