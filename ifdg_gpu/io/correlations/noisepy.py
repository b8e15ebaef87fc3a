"""NoisePy's stores, and SeisGo's, which grew out of them.

Both cut their lags out of a whole transform by an axis that is a sample short. So lag zero lies one
sample after the middle, and two if the length of the transform is odd.
"""

import io
import json
import os
import re
import tarfile
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, reading
from ifdg_gpu.io.correlations.model import (
    Holder,
    Pair,
    Product,
    Stored,
    letters,
    stacked,
    with_side,
)
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import hdf5, sac
from ifdg_gpu.io.stores.zarr_array import read_small_array

_STATION = r"[^./]*\.[^./]+"
_SPAN = r"\d{4}(?:_\d\d){5}T\d{4}(?:_\d\d){5}"
_IN_FOLDERS = re.compile(rf"/({_STATION})/({_STATION})/{_SPAN}(\.h5|\.tar\.gz|)$")
_JOINED = re.compile(rf"({_STATION})_([^._/]*\.[^./]+?)")
_IN_NAME = re.compile(rf"{_JOINED.pattern}(?:_[PN])?\.h5")
_SEISGO_SAC = re.compile(
    rf"[\dT.-]+Z_({_STATION})\.[^.]*\.[^._]*_({_STATION})\.[^.]*\.[^._]*_(\w)(\w)_([APN])\.(?i:sac)"
)
_POSITIONS = "lonS", "latS", "lonR", "latR"
_MOST_UNPACKED = 2_000_000_000


def find(files: Sequence[Path]) -> Iterator[Holder]:
    # Files that are named alike hold the same kind of thing, so the first speaks for the rest.
    products: dict[tuple[str, str], Product | None] = {}
    for file in (member for place in files for member in _members(place)):
        path = file.absolute().as_posix()
        if (match := _IN_FOLDERS.search(path)) or (match := _IN_NAME.fullmatch(file.name)):
            root = path[: match.start()] if match.re is _IN_FOLDERS else path.rsplit("/", 2)[0]
            if (key := (root, file.suffix)) not in products:
                products[key] = _product_of(file, (match[1], match[2]))
            if product := products[key]:
                yield Holder(product, file, [(match[1], match[2])])
        elif match := _SEISGO_SAC.fullmatch(file.name):
            product = Product("SeisGo", _read_sac, "SAC", 2)
            yield Holder(product, file, [(match[1], match[2])], [letters(match[3], match[4])])
        elif file.suffix.lower() in (".h5", ".asdf") and (pairs := _pairs_in(file)):
            yield Holder(
                Product("NoisePy or SeisGo", _read_asdf, "ASDF, unstacked", 1), file, pairs
            )


def _members(place: Path) -> list[Path]:
    """A Zarr store has an array for each pair and span of time, up to three folders down."""
    if not place.suffix.lower().endswith((".h5", ".gz", ".sac")) and place.is_dir():
        if re.fullmatch(_SPAN, place.name):
            return [place]
        with os.scandir(place) as entries:
            names = sorted(
                e.name
                for e in entries
                if re.fullmatch(f"{_STATION}|{_SPAN}", e.name) and e.is_dir()
            )
        return [member for name in names for member in _members(place / name)]
    return [place]


def _product_of(file: Path, pair: Pair) -> Product | None:
    if file.suffix == ".h5":
        if not hdf5.is_hdf5(read_start(file, 600), 0):
            raise InputError(f"{file}: this is not HDF5. Copy it again.")
        with hdf5.opened(file) as asdf:
            if "AuxiliaryData" not in asdf:
                return None
        return Product("NoisePy or SeisGo", _read_asdf, "ASDF")
    with reading(file, "store of NoisePy"):
        is_stack = len(_unpacked(file)[1][0]) == 3
    name = ("NumPy" if file.suffix == ".gz" else "Zarr") + ", unstacked" * (not is_stack)
    return Product("NoisePy or SeisGo", _read_packed, name, not is_stack)


def _pairs_in(file: Path) -> list[Pair]:
    if not hdf5.is_hdf5(read_start(file, 600), 0):
        return []
    with hdf5.opened(file) as asdf:
        matches = map(_JOINED.fullmatch, asdf.get("AuxiliaryData", ()))
        return [(match[1], match[2]) for match in matches if match]


def _chosen_stack(names: Collection[str]) -> list[str]:
    """Of the stacks by several methods take the linear one. Else there are only their parts."""
    whole = sorted(
        (name for name in names if name.startswith("Allstack")), key=lambda n: "linear" not in n
    )
    return whole[:1] or [name for name in names if re.fullmatch(r"T\d+", name)]


def _components(name: str) -> str:
    """From ZN, BHZ_BHN or bhz_00_bhn_00. ZZ_R only repeats ZZ, and gets no letters."""
    if len(name) == 2:
        return letters(*name)
    codes = [part for part in name.split("_") if len(part) == 3]
    return letters(codes[0], codes[-1]) if len(codes) > 1 else ""


def _stored(
    pair: Pair, components: str, rows: Any, facts: Mapping[str, Any], brief: bool
) -> Stored:
    """If `brief`, leave out what only a scan needs: HDF5's attributes are slow to read."""
    is_seisgo, step = "cc_len" in facts, float(str(facts["dt"]))
    samples, windows = stacked(
        rows, facts["ngood"] if not is_seisgo and "ngood" in facts else len(rows) ** (rows.ndim - 1)
    )
    side = str(facts.get("side", "A")).upper() if is_seisgo else "A"
    stored = Stored(pair, components, with_side(samples, side), windows, step)
    if brief:
        return stored
    offsets: Sequence[int] = (1, 2, 0)
    if is_seisgo and side not in "APN":  # the two sides were averaged, and their offsets with them
        offsets = (0,)
    elif is_seisgo:
        offsets = (
            1 + scipy.fft.next_fast_len(round(float(facts["cc_len"]) / step), real=True) % 2,
        )
    x1, y1, x2, y2 = (float(facts.get(name, 0)) for name in _POSITIONS)
    return stored._replace(places=((x1, y1), (x2, y2)), offsets=offsets)


def _read_asdf(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    with hdf5.opened(holder.file) as asdf:
        groups = asdf["AuxiliaryData"]
        for pair in pairs:
            names = [joined] if (joined := "_".join(pair)) in groups else []
            if not names and holder.product.rank == 0:
                names = _chosen_stack(list(groups))
            for group in (groups[name] for name in names):
                for name in group:
                    if (components := _components(name)) and (
                        wanted is None or components in wanted
                    ):
                        rows = group[name]
                        yield _stored(pair, components, rows, rows.attrs, wanted is not None)


def _unpacked(file: Path) -> tuple[HostArray, list[list[Any]]]:
    if file.suffix != ".gz":
        rows, attrs = read_small_array(file)
        return rows, attrs["metadata"]
    # Whole, because only the end of the stream has its checksum.
    content = (inflater := zlib.decompressobj(wbits=31)).decompress(
        file.read_bytes(), _MOST_UNPACKED
    )
    if not inflater.eof:
        raise EOFError("the archive does not end")
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        members: Any = [archive.extractfile(name) for name in ("array.npy", "params.json")]
        rows = np.load(io.BytesIO(members[0].read()), allow_pickle=False)
        return rows, json.load(members[1])["metadata"]


def _read_packed(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    with reading(holder.file, "store of NoisePy"):
        arrays, entries = _unpacked(holder.file)
        stacks = _chosen_stack({entry[1] for entry in entries})
        for rows, (*names, facts) in zip(arrays, entries, strict=True):
            is_stack = len(names) == 2
            components = _components(names[0]) if is_stack else letters(names[0], names[2])
            is_wanted = components and (wanted is None or components in wanted)
            if is_wanted and (not is_stack or names[1] in stacks):
                yield _stored(holder.pairs[0], components, rows, facts, wanted is not None)


def _read_sac(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    header, array = sac.scan(holder.file)
    samples, windows = stacked(array.read_run(slice(0, array.shape[0])))
    places = (header["evlo"] or 0, header["evla"] or 0), (header["stlo"] or 0, header["stla"] or 0)
    whole = with_side(samples, holder.file.stem[-1])
    yield Stored(
        holder.pairs[0], holder.components[0], whole, windows, header["delta"], places, (1, 2)
    )
