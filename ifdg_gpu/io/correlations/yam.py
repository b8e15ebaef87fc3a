"""yam's HDF5 files and its export to SAC. Its lags fall, with zero in the middle."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from ifdg_gpu.io.correlations.model import Holder, Pair, Product, Stored, letters, stacked
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import hdf5, sac

_PAIR = re.compile(r"([^.]*\.[^.]+)-([^.-]*\.[^.]+)")
_CHANNELS = re.compile(r"[^.]*\.([^.-]+)-[^.]*\.([^.]+)")
_CHANNEL_CODE = re.compile(r"[FGDCESHBMLVU][HLNPDGX][ZNERT123H]")
_FILES_TRIED = 20


def find(files: Sequence[Path]) -> Iterator[Holder]:
    for file in (file for file in files if file.suffix.lower() == ".h5"):
        yield from _find_in_hdf5(file)
    exports = [file for file in files if file.suffix.lower() == ".sac"]
    if all(map(_header_of_export, exports[:: len(exports) // _FILES_TRIED + 1])):
        product = Product("yam", _read_sac, "SAC", 1e9, radial=-1)
        for file in exports:
            if header := _header_of_export(file):
                components = letters(header["kstnm"], header["kcmpnm"])
                yield Holder(product, file, [(header["knetwk"], header["khole"])], [components])


def _header_of_export(file: Path) -> sac.Header | None:
    """The stations stand for the network and the location, and their channels for the rest."""
    if not sac.is_sac(start := read_start(file, 632), len(start)):
        return None
    header, _ = sac.scan(file)
    names_channels = all(_CHANNEL_CODE.fullmatch(header[name]) for name in ("kstnm", "kcmpnm"))
    is_bare = not sac.names_source(header) and header["stla"] is None and header["npts"] % 2
    return header if names_channels and is_bare and header["knetwk"] and header["khole"] else None


def _find_in_hdf5(file: Path) -> Iterator[Holder]:
    if not hdf5.is_hdf5(read_start(file, 600), 0):
        return
    with hdf5.opened(file) as root:
        if "index" not in root.attrs or "file_format" not in root.attrs:
            return
        for key, group in root.get("waveforms", root).items():
            if pairs := {
                name: (match[1], match[2]) for name in group if (match := _PAIR.fullmatch(name))
            }:
                # A key lists the steps that made it, so c1_s1d_s1 is a stack of c1_s1d.
                count = sum(1 for _ in _traces(group[next(iter(pairs))]))
                product = Product("yam", _read_hdf5, key, count, key.partition("_")[0], radial=-1)
                yield Holder(product, file, list(pairs.values()))


def _traces(group: Any) -> Iterator[Any]:
    for member in group.values():
        yield from [member] if hasattr(member, "shape") else _traces(member)


def _read_hdf5(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    with hdf5.opened(holder.file) as root:
        groups = root.get("waveforms", root).get(holder.product.name, {})
        for pair in pairs:
            for name, group in groups.get("-".join(pair), {}).items():
                channels = _CHANNELS.fullmatch(name)
                components = letters(channels[1], channels[2]) if channels else ""
                for trace in (
                    _traces(group)
                    if components and (wanted is None or components in wanted)
                    else ()
                ):
                    samples, windows = stacked(trace, trace.attrs.get("num", 1))
                    yield Stored(
                        pair, components, samples[::-1], windows, float(trace.attrs["delta"])
                    )


def _read_sac(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    header, array = sac.scan(holder.file)
    samples, windows = stacked(array.read_run(slice(0, array.shape[0])))
    yield Stored(holder.pairs[0], holder.components[0], samples[::-1], windows, header["delta"])
