"""SEG-2, as engineering seismographs write it: a short record a file, which ObsPy reads whole."""

import io
import warnings
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, import_extra, reading
from ifdg_gpu.datasets.units import is_unit_of, si_factor
from ifdg_gpu.io.files.text import read_small_file
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.sensors import Sensor
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions, joined

MAX_BYTES = 1_000_000_000
# Some makers name the sensor's own axes.
_COMPONENTS = {"X": "1", "Y": "2"}


def is_seg2(start: bytes, size: int) -> bool:
    return start[:4] in (b"\x55\x3a\1\0", b"\x3a\x55\0\1")


@lru_cache(4)
def _traces(path: Path, stamp: int) -> list[Any]:
    """Return ObsPy's traces, with samples in the recorder's units."""
    obspy = import_extra("obspy", "formats", "Reading SEG-2")
    with reading(path, "SEG-2 file"), warnings.catch_warnings(action="ignore"):
        content = read_small_file(path, MAX_BYTES, "a SEG-2 file")
        traces = list(obspy.read(io.BytesIO(content), "SEG2", check_compression=False))
        order = "<u4" if content[0] == 0x55 else ">u4"
        for trace, pointer in zip(
            traces, np.frombuffer(content, order, len(traces), 32), strict=True
        ):
            stated = np.frombuffer(content, order, 1, int(pointer) + 8)[0]
            if not (0 < len(trace) == stated and 0 < trace.stats.delta < np.inf):
                raise ValueError(f"a trace has {len(trace)} of its {stated} samples")
            sign = -1 if _number(trace, "POLARITY") < 0 else 1
            trace.data = (sign * (trace.stats.calib or 1) * trace.data).astype(np.float32)
        return traces


def _open(path: Path) -> tuple[tuple[Path, int], list[Any]]:
    return (key := (path.resolve(), path.stat().st_mtime_ns)), _traces(*key)


def is_shot(path: Path) -> bool:
    return "SOURCE_LOCATION" in _open(path)[1][0].stats.seg2


def _number(trace: Any, keyword: str) -> float:
    return float(trace.stats.seg2.get(keyword) or 0)


def _locations(traces: list[Any], keyword: str) -> Positions | None:
    """A location is a distance along the line, or x, y and perhaps z."""
    if not all(trace.stats.seg2.get(keyword) for trace in traces):
        return None
    unit = traces[0].stats.seg2.get("UNITS", "")
    factor = si_factor(unit, "length", "UNITS") if is_unit_of(unit, "length") else 1
    values = [[*map(float, trace.stats.seg2[keyword].split()), 0][:2] for trace in traces]
    return Positions(factor * np.array(values))


def _letter(trace: Any) -> str:
    return _COMPONENTS.get(trace.stats.seg2.get("REGISTRATION_DIRECTION", "").upper(), "Z")


def _receivers(traces: list[Any], stations: Table | None) -> tuple[list[str], Positions | None]:
    """A table with a row for each trace lists them in order."""
    places = _locations(traces, "RECEIVER_LOCATION")
    names = [trace.stats.seg2.get("STATION_CODE", "") for trace in traces]
    if all(names):
        return names, places
    if stations is not None and len(stations.positions.values) == len(traces):
        names, places = stations.names or names, stations.positions
    if places is not None and not all(names):
        names = [f"{x:.10g}_{y:.10g}" for x, y in places.values]
    if not all(names) or len(set(zip(names, map(_letter, traces), strict=True))) < len(traces):
        numbers = (t.stats.seg2.get("CHANNEL_NUMBER", n) for n, t in enumerate(traces, 1))
        return list(map(str, numbers)), None
    return names, places


def _read_segment(file: tuple[Path, int], number: int, samples: slice) -> HostArray:
    return np.asarray(_traces(*file)[number].data[samples])


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    """The vertical is positive down, as in SEG's other formats."""
    with reading(path, "SEG-2 file"):
        file, traces = _open(path)
        names, places = _receivers(traces, stations)
        return [
            Segment(
                names[n],
                _letter(trace),
                trace.stats.starttime.ns + round(1e9 * _number(trace, "DELAY")),
                trace.stats.sampling_rate,
                len(trace),
                partial(_read_segment, file, n),
                path,
                Sensor(
                    places.row(n) if places else None, dip=90 if _letter(trace) == "Z" else None
                ),
            )
            for n, trace in enumerate(traces)
        ]


def _read_traces(
    places: Sequence[tuple[tuple[Path, int], int]], numbers: HostArray, samples: slice
) -> HostArray:
    return np.array([_read_segment(places[n][0], places[n][1], samples) for n in numbers])


def scan_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    """Each file is a shot."""
    places, axes, origins, receivers, letters, shots = [], [], [], [], list[str](), []
    for shot, path in enumerate(paths):
        with reading(path, "SEG-2 file"):
            file, traces = _open(path)
            names, own = _receivers(traces, stations)
            own = stations.positions_of_stations(names) if stations and not own else own
            origin = _locations(traces, "SOURCE_LOCATION")
            origin = sources.positions_of_files([path] * len(traces)) if sources else origin
            if own is None or origin is None:
                raise InputError(
                    "it does not place its source and each receiver (SOURCE_LOCATION, "
                    "RECEIVER_LOCATION). Give tables of sources and of stations. If these are "
                    "continuous records, make gathers with `ifdg correlate`."
                )
            axes += [Axis(_number(t, "DELAY"), t.stats.delta, len(t)) for t in traces]
        places += [(file, n) for n in range(len(traces))]
        letters += map(_letter, traces)
        shots += [shot] * len(traces)
        origins.append(origin)
        receivers.append(own)
    time = shared_axis(axes, [paths[shot] for shot in shots])
    read = partial(_read_traces, places)
    where = joined(origins), joined(receivers)
    return Traces(read, time, *where, np.array(letters), np.array(shots), whole_traces=True)
