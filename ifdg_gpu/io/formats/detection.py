"""The list of formats; from the paths that a user gives to files, and from those to formats."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.io.files.bucket import BucketPath
from ifdg_gpu.io.files.places import ZARR_MARKERS, PathLike, Place, is_paths, is_zarr_store, locate
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import (
    asdf,
    hdf5,
    miniseed,
    numpy_files,
    rg16,
    rsf,
    sac,
    seg2,
    segy,
    segy_file,
    specfem,
)
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.traces import Traces
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.io.tables.named_places import Table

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


def _by_more_than_its_start(start: bytes, size: int) -> bool:
    return False


def _open_zarr(store: Place, axes: str | None) -> xr.Dataset:
    if axes is not None:
        raise InputError("a Zarr store describes its own axes. Leave the axes out.")
    return open_store(store)


# Those with a signature come first. SEG-Y's text header may hold what looks like RSF's.
FORMATS = (
    ZARR := Format("Zarr", _by_more_than_its_start, _open_zarr),
    Format("NumPy", numpy_files.is_numpy, numpy_files.open_numpy),
    HDF5 := Format("HDF5 or NetCDF", hdf5.is_hdf5, hdf5.open_hdf5),
    ASDF := Format("ASDF", _by_more_than_its_start, scan_records=asdf.scan_records),
    MINISEED := Format("miniSEED", miniseed.is_miniseed, scan_records=miniseed.scan_records),
    Format("rg16", rg16.is_rg16, scan_records=rg16.scan_records),
    SEG2 := Format("SEG-2", seg2.is_seg2, None, seg2.scan_gathers, seg2.scan_records),
    SAC := Format("SAC", sac.is_sac, None, sac.scan_gathers, sac.scan_records),
    Format("SPECFEM", specfem.is_specfem, None, specfem.scan_gathers),
    _SPECFEM_SU := Format("SPECFEM's SU", _by_more_than_its_start, None, specfem.scan_su_gathers),
    Format("SEG-Y or SU", segy_file.is_segy, None, segy.scan_gathers, segy.scan_records),
    RSF := Format("RSF", rsf.is_rsf, rsf.open_rsf),
)
COMPANION = re.compile(
    r".*(@|\.(txt|md|csv|tsv|xlsx|xml|toml|ya?ml|ini|json|log|tmp|sqlite|png|pdf|html))"
    r"|STATIONS.*|\w*SOLUTION|\w*Par_file|README|LICENSE|" + specfem.BY_PRODUCT.pattern,
    re.I,
)
_START_BYTES = 70_000  # holds SEG-Y's headers, or a long RSF history


def format_of(path: Place) -> Format | None:
    if isinstance(path, BucketPath) or path.is_dir():
        return ZARR
    # The samples of an RSF header, which could pass for anything, end in @.
    if path.name.endswith("@") or specfem.BY_PRODUCT.fullmatch(path.name):
        return None
    if specfem.SU_NAME.fullmatch(path.name):
        return _SPECFEM_SU
    start, size = read_start(path, _START_BYTES), path.stat().st_size
    header, marker, _ = start.partition(rsf.END_OF_HEADER)
    if marker and b"\0" not in header and rsf.is_rsf(header, size):
        return RSF  # its samples could pass for anything
    kind = next((kind for kind in FORMATS if kind.matches(start, size)), None)
    return ASDF if kind == HDF5 and asdf.holds_waveforms(path, start) else kind


def _in_natural_order(paths: Sequence[Path]) -> list[Path]:
    def key(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))

    return sorted(paths, key=key)


def _files_below(folder: Path) -> list[Path]:
    """Stores, and what runs leave beside them, are results and not input."""
    found = []
    for parent, folders, names in os.walk(folder):
        if not set(ZARR_MARKERS).isdisjoint(names):
            folders.clear()
            continue
        folders[:] = [name for name in folders if name[0] != "." and not name.endswith(".partial")]
        found += [Path(parent, name) for name in names if name[0] != "."]
    return _in_natural_order([file for file in found if file.is_file()])


def expand(paths: Paths) -> list[Place]:
    """Return the files and stores that paths, folders and wildcards stand for."""
    if not (is_paths(paths) or isinstance(paths, Iterable)) or hasattr(paths, "dims"):
        raise InputError(f"Give files, folders or wildcards, not {type(paths).__name__}.")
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


def recognise(
    places: Sequence[Place],
    accepted: Sequence[Format],
    what: str,
    told: Mapping[Place, Format] | None = None,
) -> dict[Place, Format]:
    """Return the format of each file. Tables, notes and the like among them are passed over."""
    formats = {place: (told or {}).get(place) or format_of(place) for place in places}
    known = {place: kind for place, kind in formats.items() if kind and kind in accepted}
    others = [place for place in places if place not in known]
    if not known:
        first = min(others, key=lambda p: (formats[p] is None, bool(COMPANION.fullmatch(p.name))))
        found = f"this is {own.name}, which" if (own := formats[first]) else "this"
        advice = f"Give {', '.join(kind.name for kind in accepted)}."
        if own and own.scan_records:
            advice = "Turn continuous records into gathers with `ifdg correlate`."
        raise InputError(f"{first}: {found} is not a format of {what}. {advice}")
    pass_over(others, what)
    return known


def pass_over(places: Sequence[Place], what: str) -> None:
    if unknown := [place for place in places if not COMPANION.fullmatch(place.name)]:
        warn(f"Passed over {len(unknown)} file(s) that hold no {what}, such as {unknown[0]}.")


def holds_records(places: Sequence[Place]) -> bool:
    """Return whether files are continuous records, and not gathers."""

    def is_record(file: Path, kind: Format) -> bool:
        if kind == SAC:
            return not sac.names_source(sac.scan(file)[0])
        return not seg2.is_shot(file) if kind == SEG2 else not kind.scan_gathers

    kinds = {Path(str(place)): format_of(place) for place in places}
    return any(is_record(file, kind) for file, kind in kinds.items() if kind and kind.scan_records)
