"""One variable of a result as SEG-Y, revision 1."""

import math
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.layout import arrange
from ifdg_gpu.io.exports.layout import TRACE_DIMS, dims_of, plain, step_of
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.segy_file import scan_file

_LARGEST_SHORT, _LARGEST_INT = 2**15 - 1, 2**31 - 1
_VALUES_AT_ONCE = 16_000_000
_REVISION_AT, _REVISION_1_OF_FIXED_LENGTH = 3500, b"\1\0\0\1"
_OUR_TEXT = re.compile(
    r"Written by ifdg-gpu (\S*).*Values: (\w+).*Samples: (\w+) from (\S+) every (\S+).*CRS: (.{71})"
)


def _scale(along: str, start: float, step: float) -> int:
    """Return the power of ten that 1 ms in the headers stands for. They count up to 32,767."""
    usual, ends = -3 * (along == "time"), (abs(start), 1e3 * step)
    interval = ends[1] / 10.0**usual
    if max(ends) / 10.0**usual <= _LARGEST_SHORT and abs(round(interval) / interval - 1) < 1e-6:
        return usual
    power = math.ceil(math.log10(max(ends) / _LARGEST_SHORT))
    return 3 * math.ceil(power / 3) if ends[1] >= 100 * 1e3 ** math.ceil(power / 3) else power


def write_segy(result: xr.Dataset, path: Path) -> None:
    """A trace for each node, along frequency, depth or time."""
    segyio, (name,), (along, *across) = import_module("segyio"), result.data_vars, dims_of(result)
    result = result.sortby(along) if step_of(result[along]) < 0 else result
    axis, unit = result[along], result[along].attrs.get("units", "")
    if axis.size > _LARGEST_SHORT or along not in TRACE_DIMS:
        raise InputError(
            f"SEG-Y holds up to {_LARGEST_SHORT} frequencies, depths or times. Use .nc."
        )
    power = _scale(along, float(axis[0]), step_of(axis))
    start, interval = float(axis[0]) / 10.0**power, round(1e3 * step_of(axis) / 10.0**power)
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
        f"Samples: {along} from {float(axis[0]):.9g} every {step_of(axis):.9g} {unit}",
        f"In the headers, 1 ms stands for {10.0**power:g} {unit}",
        "Positions (m): CDP X and Y. Inline is y, crossline is x. NaN is unknown.",
        f"CRS: {result.attrs.get('crs', 'not stated')}",
    ]
    spec, field = segyio.spec(), segyio.TraceField
    spec.format, spec.tracecount, spec.samples = 5, nodes.size, range(axis.size)
    with segyio.create(str(path), spec) as file:
        file.text[0] = segyio.tools.create_text_header(
            {n: plain(t)[:76] for n, t in enumerate(lines, 1)}
            | {39: "SEG Y REV1", 40: "END TEXTUAL HEADER"}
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
    with path.open("r+b") as stream:  # segyio's versions differ in how they name these fields
        stream.seek(_REVISION_AT)
        stream.write(_REVISION_1_OF_FIXED_LENGTH)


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


def read_segy(path: Path) -> xr.Dataset | None:
    """Return None unless we wrote it."""
    if (text := _OUR_TEXT.search(read_start(path, 3200).decode("cp500"))) is None:
        return None
    version, name, along, start, step, crs = text.groups()
    headers = (file := scan_file(path)).headers()
    layout = arrange(headers["receiver"] / -headers["scalar"][:, None])
    traces = file.read(np.arange(len(headers)), slice(0, file.samples))
    values = np.vstack([traces, np.full(file.samples, np.nan, np.float32)])[layout.receivers]
    result = layout.coordinates.assign({name: ((along, *layout.dims), np.moveaxis(values, -1, 0))})
    axis = (float(start) + float(step) * np.arange(file.samples)).round(9)
    attrs = {"ifdg_version": version} | ({} if "not stated" in crs else {"crs": crs.strip()})
    return result.assign_coords({along: axis}).assign_attrs(attrs)
