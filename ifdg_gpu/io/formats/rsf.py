"""Madagascar's RSF: a text header of key=value pairs, and raw samples after it or elsewhere."""

import math
import os
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import COORDINATE_UNITS, DIMENSION_ORDER, check_plausible_sizes
from ifdg_gpu.datasets.units import is_unit_of
from ifdg_gpu.io.files.text import decode_text, read_start
from ifdg_gpu.io.formats.axes_text import EXAMPLE, label_axes, standard_name
from ifdg_gpu.io.stores.lazy import RawArray

END_OF_HEADER = b"\x0c\x0c\x04"
MAX_HEADER_BYTES = 1_000_000
_PAIR = re.compile(r"""(?<!\S)(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S*))""")
_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2", "complex": "c8"}
_ORDERS = {"native": "<", "xdr": ">"}
_LABELS = {"distance": "x", "lateral": "x", "position": "x", "offset": "x", "time lag": "time"}


def is_rsf(start: bytes, size: int) -> bool:
    keys = parse_header(start.partition(END_OF_HEADER)[0])
    return "in" in keys or "n1" in keys


def parse_header(data: bytes) -> dict[str, str]:
    """Return each key's last value: programs append to the header that they were given."""
    lines = (line for line in decode_text(data).split("\n") if not line.lstrip().startswith("#"))
    pairs = (pair for line in lines for pair in _PAIR.findall(line))
    return {key.lower(): "".join(values) for key, *values in pairs}


def _number(header: dict[str, str], key: str, default: float | None) -> float:
    try:
        value = float(header[key]) if key in header or default is None else default
    except (KeyError, ValueError):
        value = math.nan
    if not math.isfinite(value) or (key[0] == "n" and not (value >= 1 and value % 1 == 0)):
        found = f"has {key}={header[key][:40]}" if key in header else f"lacks {key}"
        raise InputError(f"the RSF header {found}. Set it with sfput.")
    return value


def open_rsf(path: Path, axes: str | None) -> xr.Dataset:
    text, marker, _ = read_start(path, MAX_HEADER_BYTES + 3).partition(END_OF_HEADER)
    if len(text) > MAX_HEADER_BYTES:
        raise InputError("an RSF header is at most 1 MB. Check that this is one.")
    header = parse_header(text)
    sizes = {n: int(_number(header, f"n{n}", None if n == 1 else 1)) for n in range(9, 0, -1)}
    # Axes of one sample take no room, and are mostly left over from earlier programs.
    sizes = {n: size for n, size in sizes.items() if size > 1} or {1: 1}
    check_plausible_sizes({f"n{n}": size for n, size in sizes.items()})
    names = _axis_names(header, list(sizes), axes)
    binary = _binary(path, header, bool(marker))
    offset = len(text) + len(marker) if binary == path else 0
    array = RawArray(binary, offset, list(sizes.values()), _dtype(header))

    others: dict[str, Any] = {}
    for n, name in zip(sizes, names, strict=True):
        if name in COORDINATE_UNITS and not re.search(rf"\b{name}\s*=", axes or ""):
            start, step = _number(header, f"o{n}", 0), _number(header, f"d{n}", None)
            with np.errstate(over="ignore"):
                values = start + step * np.arange(sizes[n])
            others[name] = xr.Variable(name, values, {"units": _unit(header, n)})
    for key in header:
        if standard_name(key) in ("source_x", "source_y"):
            others[key] = xr.Variable((), _number(header, key, None))
    dataset = label_axes(array.as_variable(names, array.chunks(names)), others, axes)
    dataset.encoding["inputs"] = [str(binary)]
    return dataset


def _unit(header: dict[str, str], n: int) -> str:
    in_label = re.search(r"[(\[](.*)[)\]]", header.get(f"label{n}", ""))
    return header.get(f"unit{n}") or (in_label[1] if in_label else "")


def _axis_names(header: dict[str, str], numbers: list[int], axes: str | None) -> list[str]:
    if axes is not None:
        names = [standard_name(part.partition("=")[0]) for part in re.split("[,;]", axes)]
        if len(set(names)) == len(names) == len(numbers):
            return names
        raise InputError(f"it has {len(numbers)} axes. Name each once, slowest (last) first.")
    labels = {n: re.split(r"[(\[]", header.get(f"label{n}", ""))[0] for n in numbers}
    found = {n: _LABELS.get(name := standard_name(label), name) for n, label in labels.items()}
    for n in sorted(n for n in numbers if not found[n]):
        kinds = (name for name in ("time", "frequency", "x", "y") if name not in found.values())
        fitting = (
            name for name in kinds if is_unit_of(_unit(header, n), COORDINATE_UNITS[name][0])
        )
        found[n] = next(fitting, "")
    names = list(found.values())
    if not set(names) <= set(DIMENSION_ORDER) or len(set(names)) < len(names):
        listed = ", ".join(f"label{n}={labels[n][:40]!r}" for n in sorted(numbers))
        lacking = [name for name in ("time", "x", "y") if name not in names]
        raise InputError(
            f"its axes are {listed}, so it lacks an axis labelled {' or '.join(lacking or 'y')}. "
            f"Set the labels with sfput, or name the axes, slowest first, as in {EXAMPLE}."
        )
    return names


def _dtype(header: dict[str, str]) -> str:
    stated = header.get("data_format", "native_float")
    order, _, kind = stated.lower().partition("_")
    if order not in _ORDERS or kind not in _TYPES:
        raise InputError(
            f"its data_format is {stated[:40]!r}. Convert it: sfdd form=native type=float"
        )
    return _ORDERS[order] + _TYPES[kind]


def _binary(path: Path, header: dict[str, str], has_marker: bool) -> Path:
    stated = header.get("in", "")
    if has_marker and stated in ("stdin", ""):
        return path
    # Beside the header first: a copied pair must not read the original's samples.
    beside = [path.parent / PureWindowsPath(stated).name, path.with_name(f"{path.name}@")]
    relative = [] if Path(stated).is_absolute() else [path.parent / stated]
    for candidate in (*relative, beside[0], Path(stated), beside[1]):
        if os.path.isfile(candidate) and candidate != path:  # noqa: PTH113 (never raises)
            return candidate
    raise InputError(
        f"its samples (in={stated[:200]!r}) are not there, nor beside it. Put the binary beside it."
    )
