"""From the paths that a user gives to files, and from a file's content to its format."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.io.bucket import BucketPath
from ifdg_gpu.io.formats import hdf5, miniseed, numpy_files, rsf, sac, segy_file, specfem
from ifdg_gpu.io.formats.stationxml import is_stationxml, read_stationxml
from ifdg_gpu.io.places import PathLike, Place, is_zarr_store, locate
from ifdg_gpu.io.tables import Table, read_table
from ifdg_gpu.io.text import read_start

Paths = PathLike | Sequence[PathLike]

ZARR, RSF, NUMPY, HDF5 = "Zarr", "RSF", "NumPy", "HDF5 or NetCDF"
SEGY, SAC, SPECFEM, MINISEED = "SEG-Y or SU", "SAC", "SPECFEM", "miniSEED"
# Those with a signature come first. SEG-Y's text header may hold what looks like RSF's.
_TESTS = {
    NUMPY: numpy_files.is_numpy,
    HDF5: hdf5.is_hdf5,
    MINISEED: miniseed.is_miniseed,
    SAC: sac.is_sac,
    SPECFEM: specfem.is_specfem,
    SEGY: segy_file.is_segy,
    RSF: rsf.is_rsf,
}
_COMPANION = re.compile(
    r".*(@|\.(txt|md|csv|tsv|xlsx|xml|toml|json|log|png|pdf|html))|STATIONS.*|\w*SOLUTION|\w*Par_file"
    r"|README|LICENSE",
    re.I,
)
_START_BYTES = 70_000


def format_of(path: Place) -> str | None:
    if isinstance(path, BucketPath) or path.is_dir():
        return ZARR
    start, size = read_start(path, _START_BYTES), path.stat().st_size
    header, marker, _ = start.partition(rsf.END_OF_HEADER)
    if marker and b"\0" not in header and rsf.is_rsf(header, size):
        return RSF  # its samples could pass for anything
    return next((name for name, test in _TESTS.items() if test(start, size)), None)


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


def recognise(paths: Paths, accepted: Sequence[str], what: str) -> dict[Place, str]:
    """Return the format of each file. Tables, notes and the like among them are passed over."""
    places = expand(paths)
    # The samples of an RSF header, which could pass for anything, end in @.
    formats = {p: None if p.name.endswith("@") else format_of(p) for p in places}
    known = {place: name for place, name in formats.items() if name and name in accepted}
    others = [place for place in places if place not in known]
    unknown = [place for place in others if not _COMPANION.fullmatch(place.name)]
    if not known:
        first = (unknown or others)[0]
        found = f"this is {formats[first]}, which" if formats[first] else "this"
        raise InputError(f"{first}: {found} is not a format of {what}. Give {', '.join(accepted)}.")
    if unknown:
        warn(f"Passed over {len(unknown)} file(s) that hold no {what}, such as {unknown[0]}.")
    return known


def holds_records(places: Sequence[Place]) -> bool:
    """Return whether files are continuous records, and not gathers."""
    formats = {place: format_of(place) for place in places}
    return any(
        name == MINISEED or (name == SAC and sac.is_record(Path(str(place))))
        for place, name in formats.items()
    )


def read_positions(path: PathLike | None) -> Table | None:
    """Read a table or StationXML."""
    if path is None:
        return None
    file = Path(str(path))
    return read_stationxml(file)[0] if is_stationxml(read_start(file, 2000)) else read_table(file)
