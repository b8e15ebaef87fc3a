"""One variable of a result as RSF."""

import textwrap
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.georeference import affine_of, placed_by
from ifdg_gpu.io.exports.layout import dims_of, plain, provenance_of, slices, step_of
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.rsf import END_OF_HEADER, MAX_HEADER_BYTES, parse_header
from ifdg_gpu.io.stores.lazy import RawArray

_FIRST_LINE = "ifdg-gpu\n"
_LONGEST_VALUE = 960  # Madagascar reads 1,023 characters at a time, and each quote must close there


def write_rsf(result: xr.Dataset, path: Path) -> None:
    """One file, with the samples after the header: x is the fastest axis."""
    (name,), dims = result.data_vars, dims_of(result)
    keys = provenance_of(result) | {"label": name, "unit": result[name].attrs.get("units", "")}
    if "easting" in result.coords and {"x", "y"} <= {*dims}:
        keys["map_affine"] = " ".join(map(repr, affine_of(result)))
    lines = [
        f'{key}{f"_{n + 1}" * (n > 0)}="{part}"'
        for key, value in keys.items()
        for n, part in enumerate(textwrap.wrap(plain(value), _LONGEST_VALUE) or [""])
    ]
    for n, dim in enumerate(dims[::-1], 1):
        axis, unit = result[dim], result[dim].attrs.get("units", "")
        lines.append(f"n{n}={axis.size} o{n}={float(axis[0]):.12g} d{n}={step_of(axis):.12g}")
        lines.append(f'label{n}="{dim}" unit{n}="{plain(unit)}"')
    lines.append('esize=4 data_format="native_float" in="stdin"')
    with path.open("wb") as stream:
        stream.write((_FIRST_LINE + "".join(f"\t{line}\n" for line in lines)).encode())
        stream.write(END_OF_HEADER)
        for part in slices(result):
            stream.write(part[name].transpose(*dims).values.astype("<f4").tobytes())


def read_rsf(path: Path) -> xr.Dataset | None:
    """Return None unless we wrote it."""
    text, marker, _ = read_start(path, MAX_HEADER_BYTES).partition(END_OF_HEADER)
    if not (marker and text.startswith(_FIRST_LINE.encode())):
        return None
    header = parse_header(text)
    numbers = {header[f"label{n}"]: n for n in range(9, 0, -1) if f"n{n}" in header}
    values = RawArray(
        path, len(text + marker), [int(header[f"n{n}"]) for n in numbers.values()], "<f4"
    )
    coords = {
        dim: (float(header[f"o{n}"]) + float(header[f"d{n}"]) * np.arange(size)).round(9)
        for (dim, n), size in zip(numbers.items(), values.shape, strict=True)
    }
    attrs = {key: header[key] for key in ("ifdg_version", "backend", "crs") if key in header}
    result = xr.Dataset({header["label"]: values.as_variable(list(numbers), {})}, coords, attrs)
    if "map_affine" in header:
        return placed_by(result, [float(word) for word in header["map_affine"].split()])
    return result
