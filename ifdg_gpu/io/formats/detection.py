"""The list of formats; from the paths that a user gives to files, and from those to formats."""

import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.io.files.bucket import BucketPath
from ifdg_gpu.io.files.places import PathLike, Place, is_zarr_store, locate
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import hdf5, miniseed, numpy_files, rsf, sac, segy, segy_file, specfem
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.stationxml import is_stationxml, read_stationxml
from ifdg_gpu.io.formats.traces import Traces
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.tables.stations import Table, read_table

Paths = PathLike | Sequence[PathLike]


class Format(NamedTuple):
    """How files are told to be of one format, and the readers that it has."""

    name: str
    matches: Callable[[bytes, int], bool]
    """Takes the start of a file, and its size."""
    open_array: Callable[[Any, str | None], xr.Dataset] | None = None
    """Takes a file of gathers on regular axes, and the user's description of those."""
    scan_gathers: Callable[[list[Path], Table | None, Table | None], Traces] | None = None
    """Takes files of loose traces, and the tables of sources and of stations."""
    scan_records: Callable[[Path, Table | None], list[Segment]] | None = None
    """Takes a file of continuous records, and the table of stations."""


def _open_zarr(store: Place, axes: str | None) -> xr.Dataset:
    if axes is not None:
        raise InputError("a Zarr store describes its own axes. Leave the axes out.")
    return open_store(store)


# Those with a signature come first. SEG-Y's text header may hold what looks like RSF's.
FORMATS = (
    ZARR := Format("Zarr", lambda start, size: False, _open_zarr),
    Format("NumPy", numpy_files.is_numpy, numpy_files.open_numpy),
    HDF5 := Format("HDF5 or NetCDF", hdf5.is_hdf5, hdf5.open_hdf5),
    MINISEED := Format("miniSEED", miniseed.is_miniseed, scan_records=miniseed.scan_records),
    SAC := Format("SAC", sac.is_sac, None, sac.scan_gathers, sac.scan_records),
    Format("SPECFEM", specfem.is_specfem, None, specfem.scan_gathers),
    Format("SEG-Y or SU", segy_file.is_segy, None, segy.scan_gathers, segy.scan_records),
    RSF := Format("RSF", rsf.is_rsf, rsf.open_rsf),
)
_COMPANION = re.compile(
    r".*(@|\.(txt|md|csv|tsv|xlsx|xml|toml|json|log|png|pdf|html))|STATIONS.*|\w*SOLUTION|\w*Par_file"
    r"|README|LICENSE",
    re.I,
)
_START_BYTES = 70_000  # holds SEG-Y's headers, or a long RSF history


def format_of(path: Place) -> Format | None:
    if isinstance(path, BucketPath) or path.is_dir():
        return ZARR
    start, size = read_start(path, _START_BYTES), path.stat().st_size
    header, marker, _ = start.partition(rsf.END_OF_HEADER)
    if marker and b"\0" not in header and rsf.is_rsf(header, size):
        return RSF  # its samples could pass for anything
    return next((kind for kind in FORMATS if kind.matches(start, size)), None)


def _in_natural_order(paths: Sequence[Path]) -> list[Path]:
    def key(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))

    return sorted(paths, key=key)


def _files_below(folder: Path) -> list[Path]:
    """Stores, and what runs leave beside them, are results and not input."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if not (
                name[0] == "." or name.endswith(".partial") or is_zarr_store(Path(parent, name))
            )
        ]
        found += [Path(parent, name) for name in names if name[0] != "."]
    return _in_natural_order([file for file in found if file.is_file()])


def expand(paths: Paths) -> list[Place]:
    """Return the files and stores that paths, folders and wildcards stand for."""
    listed = [paths] if isinstance(paths, str | os.PathLike | BucketPath) else list(paths)
    found: list[Place] = []
    for place in map(locate, listed):
        if isinstance(place, BucketPath):
            found.append(place)
            continue
        matches = [place] if place.exists() else map(Path, glob.glob(str(place), recursive=True))  # noqa: PTH207
        if not (matches := _in_natural_order(list(matches))):
            raise InputError(f"{place}: no such file or folder. Check the path.")
        for match in matches:
            is_folder = match.is_dir() and not is_zarr_store(match)
            if not (members := _files_below(match) if is_folder else [match]):
                raise InputError(f"{match}: this is not a Zarr store, and holds no files.")
            found += members
    if not found:
        raise InputError("No input was given. Name a file, a folder or a store.")
    return list(dict.fromkeys(found))


def recognise(paths: Paths, accepted: Sequence[Format], what: str) -> dict[Place, Format]:
    """Return the format of each file. Tables, notes and the like among them are passed over."""
    places = expand(paths)
    # The samples of an RSF header, which could pass for anything, end in @.
    formats = {p: None if p.name.endswith("@") else format_of(p) for p in places}
    known = {place: kind for place, kind in formats.items() if kind and kind in accepted}
    others = [place for place in places if place not in known]
    unknown = [place for place in others if not _COMPANION.fullmatch(place.name)]
    if not known:
        first = (unknown or others)[0]
        found = f"this is {own.name}, which" if (own := formats[first]) else "this"
        names = ", ".join(kind.name for kind in accepted)
        raise InputError(f"{first}: {found} is not a format of {what}. Give {names}.")
    if unknown:
        warn(f"Passed over {len(unknown)} file(s) that hold no {what}, such as {unknown[0]}.")
    return known


def holds_records(places: Sequence[Place]) -> bool:
    """Return whether files are continuous records, and not gathers."""
    formats = {place: format_of(place) for place in places}
    return any(
        kind == MINISEED or (kind == SAC and sac.is_record(Path(str(place))))
        for place, kind in formats.items()
    )


def read_positions(path: PathLike | None) -> Table | None:
    """Read a table or StationXML."""
    if path is None:
        return None
    file = Path(str(path))
    return read_stationxml(file)[0] if is_stationxml(read_start(file, 2000)) else read_table(file)
