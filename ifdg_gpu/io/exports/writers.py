"""NetCDF, CSV, RSF and SEG-Y files of a cube, an Earth model or a section of reflectivity."""

import math
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.formats.rsf import END_OF_HEADER

TRACE_DIMS = ("frequency", "depth", "time")
RESULT_DIMS = (*TRACE_DIMS, "station", "y", "x")
_PROVENANCE = ("ifdg_version", "format_version", "backend", "crs", "grid_rotation", "settings")
_LARGEST_SHORT, _LARGEST_INT = 2**15 - 1, 2**31 - 1
_VALUES_AT_ONCE = 16_000_000


def _plain(text: object) -> str:
    """Return text that cannot end a header, its line or its quotes, nor start a key."""
    return re.sub(r"[^ -~]", "?", str(text)).replace('"', "'").replace("=", ":")


def _dims_of(result: xr.Dataset) -> list[str]:
    used = dict.fromkeys(str(dim) for variable in result.values() for dim in variable.dims)
    return sorted(used, key=lambda dim: RESULT_DIMS.index(dim) if dim in RESULT_DIMS else -1)


def _slices(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the maps one by one, in memory."""
    if not result.dims:
        raise InputError("this variable is a single number. Write it as .nc.")
    first = _dims_of(result)[0]
    return (result.isel({first: [index]}).load() for index in range(result.sizes[first]))


def _step(coordinate: xr.DataArray) -> float:
    steps = coordinate.size - 1
    return float(coordinate[-1] - coordinate[0]) / steps if steps else 1.0


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    result.drop_encoding().to_netcdf(path, engine="h5netcdf")


def write_csv(result: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        for index, part in enumerate(_slices(result)):
            table = part.to_dataframe(_dims_of(result)).reset_index()
            for name in table.select_dtypes(exclude="number"):
                # A spreadsheet would run such a cell as a formula.
                table[name] = (
                    table[name].astype(str).str.replace(r"^(?=[-=+@\t\r])", "'", regex=True)
                )
            table.to_csv(stream, header=index == 0, index=False, lineterminator="\n")


def write_rsf(result: xr.Dataset, path: Path) -> None:
    """One file, with the samples after the header: x is the fastest axis."""
    (name,), dims = result.data_vars, _dims_of(result)
    keys = {key: result.attrs[key] for key in _PROVENANCE if key in result.attrs}
    keys |= {"label": name, "unit": result[name].attrs.get("units", "")}
    lines = [f'{key}="{_plain(value)}"' for key, value in keys.items()]
    for n, dim in enumerate(dims[::-1], 1):
        axis, unit = result[dim], result[dim].attrs.get("units", "")
        lines.append(f"n{n}={axis.size} o{n}={float(axis[0]):.12g} d{n}={_step(axis):.12g}")
        lines.append(f'label{n}="{dim}" unit{n}="{_plain(unit)}"')
    lines.append('esize=4 data_format="native_float" in="stdin"')
    with path.open("wb") as stream:
        stream.write(("ifdg-gpu\n" + "".join(f"\t{line}\n" for line in lines)).encode())
        stream.write(END_OF_HEADER)
        for part in _slices(result):
            stream.write(part[name].transpose(*dims).values.astype("<f4").tobytes())


def write_segy(result: xr.Dataset, path: Path) -> None:
    """A trace for each node, along frequency, depth or time."""
    segyio, (name,), (along, *across) = import_module("segyio"), result.data_vars, _dims_of(result)
    result = result.sortby(along) if _step(result[along]) < 0 else result
    axis, unit = result[along], result[along].attrs.get("units", "")
    if axis.size > _LARGEST_SHORT or along not in TRACE_DIMS:
        raise InputError(
            f"SEG-Y holds up to {_LARGEST_SHORT} frequencies, depths or times. Use .nc."
        )
    # The headers count in milliseconds and microseconds; here that is units and thousandths.
    ends = abs(float(axis[0])), 1e3 * _step(axis)
    power = math.ceil(math.log10(max(ends) / _LARGEST_SHORT))
    power = 3 * math.ceil(power / 3) if ends[1] >= 100 * 1e3 ** math.ceil(power / 3) else power
    start, interval = float(axis[0]) / 10.0**power, round(ends[1] / 10.0**power)
    fineness = 1 if start % 1 == 0 else _divisor(_LARGEST_SHORT, start)

    nodes = result[name].isel({along: 0}, drop=True).transpose(*across)
    east, north = (
        xr.broadcast(nodes, nodes.coords.get(first, nodes.coords.get(second, xr.DataArray(0.0))))[1]
        .transpose(*across).values.ravel()
        for first, second in (("easting", "x"), ("northing", "y"))
    )  # fmt: skip
    divisor = _divisor(_LARGEST_INT, max(np.abs(east).max(), np.abs(north).max()))
    lines = [
        f"Written by ifdg-gpu {result.attrs.get('ifdg_version', '')}",
        f"Values: {name} ({result[name].attrs.get('units', '')})",
        f"Samples: {along} from {float(axis[0]):.9g} every {_step(axis):.9g} {unit}",
        f"In the headers, 1 ms stands for {10.0**power:g} {unit}",
        "Positions (m): CDP X and Y. Inline is y, crossline is x. NaN is unknown.",
        f"CRS: {result.attrs.get('crs', 'not stated')}",
    ]
    spec, field = segyio.spec(), segyio.TraceField
    spec.format, spec.tracecount, spec.samples = 5, nodes.size, range(axis.size)
    with segyio.create(str(path), spec) as file:
        file.text[0] = segyio.tools.create_text_header(
            {n: _plain(t)[:76] for n, t in enumerate(lines, 1)}
        )
        file.bin.update(hdt=interval, dto=interval, mfeet=1)
        for index, trace in enumerate(_traces(result[name], along, across)):
            row, column = divmod(index, nodes.shape[-1] if across else 1)
            x, y = round(east[index] * divisor), round(north[index] * divisor)
            file.trace[index] = trace
            file.header[index] = {
                field.TRACE_SEQUENCE_LINE: index + 1,
                field.INLINE_3D: row + 1,
                field.CROSSLINE_3D: column + 1,
                field.SourceGroupScalar: -divisor,
                field.CoordinateUnits: 1,
                **dict.fromkeys((field.CDP_X, field.GroupX), x),
                **dict.fromkeys((field.CDP_Y, field.GroupY), y),
                field.DelayRecordingTime: round(start * fineness),
                field.ScalarTraceHeader: -fineness,
                field.TRACE_SAMPLE_COUNT: axis.size,
                field.TRACE_SAMPLE_INTERVAL: interval,
            }


def _divisor(largest_integer: int, value: float) -> int:
    """Return the finest of SEG-Y's scalars with which a value still fits its field."""
    return int(10 ** min(int(math.log10(largest_integer / max(abs(value), 1))), 4))


def _traces(variable: xr.DataArray, along: str, across: list[str]) -> Iterator[HostArray]:
    rows = variable.sizes[across[0]] if across else 1
    step = max(1, _VALUES_AT_ONCE * rows // variable.size)
    for low in range(0, rows, step):
        part = variable.isel(dict.fromkeys(across[:1], slice(low, low + step))).load()
        values = np.ascontiguousarray(part.transpose(*across, along).values, np.float32)
        yield from values.reshape(-1, variable.sizes[along])
