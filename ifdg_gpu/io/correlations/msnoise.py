"""MSNoise 1.6 and 2. Only a file's path names its pair and its components."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import reading
from ifdg_gpu.io.correlations.model import Holder, Pair, Product, Stored, letters, stacked
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats import hdf5, miniseed, sac

_PATH = re.compile(
    r"(.*)/([ZNERT123H])([ZNERT123H])/([^/_]+_[^/]+?)(?:/\d{4}-\d\d-\d\d)?\.(mseed|sac|nc)", re.I
)
_FILTER = re.compile(r".*/(filter_\d+|\d\d+)(?=/)")
_A_DAY = 86_400e9  # ns


def find(files: Sequence[Path]) -> Iterator[Holder]:
    products: dict[tuple[str, str], Product | None] = {}
    found = []
    for file in files:
        if (match := _PATH.fullmatch(file.absolute().as_posix())) and (pair := _pair(match[4])):
            if (key := (match[1], match[5].lower())) not in products:
                products[key] = _product_of(file, *key)
            if product := products[key]:
                found.append(Holder(product, file, [pair], [letters(match[2], match[3])]))
    # A location code is part of the name only where it tells two sensors apart.
    names = {name for holder in found for name in holder.pairs[0]}
    short = {name: ".".join(name.split(".")[:2]) for name in names}
    counts = Counter(short.values())
    kept = {name: name if counts[own] > 1 else own for name, own in short.items()}
    for holder in found:
        yield holder._replace(pairs=[(kept[holder.pairs[0][0]], kept[holder.pairs[0][1]])])


def _pair(text: str) -> Pair | None:
    """From NET.A.LOC_NET.B.LOC or NET_A_NET_B."""
    if match := re.fullmatch(r"([^._]*\..+)_([^._]*\..+)", text):
        return match[1], match[2]
    parts = text.split("_")
    middle = len(parts) // 2
    return (".".join(parts[:middle]), ".".join(parts[middle:])) if len(parts) in (4, 6) else None


def _product_of(file: Path, folder: str, suffix: str) -> Product | None:
    """Other programs' files may lie in folders named alike, so look inside."""
    start = read_start(file, 1 << 16)
    if suffix == "nc" and hdf5.is_hdf5(start, 0):
        with hdf5.opened(file) as root:
            is_its = "taxis" in root and ("REF" in root or "CCF" in root)
    elif suffix == "sac" and sac.is_sac(start, len(start)):
        header, _ = sac.scan(file)
        is_its = not sac.names_source(header) and abs(header["reference"] or 0) < _A_DAY
    else:  # records are not filed by pairs, and the reader explains a file that is damaged
        is_its = True
    last = folder.rpartition("/")[2]
    rank = 0 if last == "REF" else 1 if last in ("daily", "001_DAYS") else 2
    band, read = (
        _FILTER.match(folder),
        {"nc": _read_netcdf, "sac": _read_sac}.get(suffix, _read_miniseed),
    )
    name, family = f"{folder} ({suffix})", band[0] if band else ""
    return (
        Product("MSNoise", read, name, rank + (suffix == "sac") / 2, family, -1) if is_its else None
    )


def _read_miniseed(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    with reading(holder.file, "miniSEED file"):
        (trace,) = miniseed.decode(holder.file.read_bytes())
        assert trace.samples is not None
        # A day's location code is its number of windows.
        count = trace.channel.partition(".")[0]
        samples, windows = stacked(trace.samples, int(count) or 1 if count.isdigit() else 1)
        yield Stored(holder.pairs[0], holder.components[0], samples, windows, 1 / trace.rate)


def _read_sac(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    header, array = sac.scan(holder.file)
    samples, windows = stacked(array.read_run(slice(0, array.shape[0])))
    yield Stored(holder.pairs[0], holder.components[0], samples, windows, header["delta"])


def _read_netcdf(
    holder: Holder, pairs: Collection[Pair], wanted: Collection[str] | None
) -> Iterator[Stored]:
    with hdf5.opened(holder.file) as root:
        lags = Axis.from_values(stacked(root["taxis"])[0], "taxis", "s")
        rows = root["REF" if "REF" in root else "CCF"]
        samples, windows = stacked(rows, len(rows) ** (rows.ndim - 1))
        if len(samples) != lags.size or not lags.start < 0 < lags.high:
            raise ValueError("taxis does not hold its lags")
        step = float(f"{lags.step:.7g}")
        offset = round(-lags.start / lags.step - (lags.size - 1) / 2)
        yield Stored(holder.pairs[0], holder.components[0], samples, windows, step, None, (offset,))
