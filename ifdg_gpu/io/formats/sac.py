"""Binary SAC: correlations with one file a pair, and continuous records."""

import re
import struct
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, import_extra, reading, warn
from ifdg_gpu.io.formats.lag_zero import by_symmetry
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.sensors import Sensor, angle, component_of
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.stores.lazy import RawArray
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions
from ifdg_gpu.io.tables.stations import read_table

OUR_MARK, OUR_TABLE = "ifdg", "stations.csv"
"""Files of ours have the one in kuser0, and the other beside them."""
_HEADER_BYTES = 632
_VERSION_AT = 304
_UNDEFINED = -12345
# Version 7 repeats some numbers after the samples, as 22 of float64.
_IN_FOOTER = {"delta": 0, "b": 1, "o": 3, "evlo": 16, "evla": 17, "stlo": 18, "stla": 19}
_TEXTS = "kstnm", "knetwk", "khole", "kcmpnm", "kevnm", "kuser0"
# Of a sample, and of the longest file. Files that overlap less count from different origins.
_SAME_SAMPLE, _LONGEST_COVER = 0.02, 4
_TRACES_FOR_SYMMETRY = 60

Header = dict[str, Any]
"""Text that is not set is empty, and a number None. `reference` is in ns since 1970."""


def is_sac(start: bytes, size: int) -> bool:
    if size < _HEADER_BYTES:
        return False
    fields = (struct.unpack_from(f"{order}f300xi8xi", start) for order in "<>")
    return any(step > 0 and version in (6, 7) and count >= 0 for step, version, count in fields)


def scan(path: Path) -> tuple[Header, RawArray]:
    sac = import_extra("obspy.io.sac", "formats", "Reading SAC")
    with (
        reading(path, "SAC file"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as stream,
    ):
        trace = sac.SACTrace.read(stream, headonly=True, checksize=False)
        stream.seek(_VERSION_AT)
        order = "<" if stream.read(1) != b"\0" else ">"
        header: Header = {name: (getattr(trace, name) or "").strip() for name in _TEXTS}
        header |= {name: getattr(trace, name) for name in (*_IN_FOOTER, "npts", "cmpaz", "cmpinc")}
        header |= {n: _decimal(header[n]) for n in ("delta", "b", "o") if header[n] is not None}
        header["reference"] = None
        with suppress(sac.util.SacHeaderTimeError):
            header["reference"] = trace.reftime.ns
        samples = RawArray(path, _HEADER_BYTES, (max(trace.npts or 0, 0),), f"{order}f4")
        if trace.nvhdr == 7:
            stream.seek(_HEADER_BYTES + 4 * samples.shape[0])
            footer = struct.unpack(f"{order}22d", stream.read(176))
            header |= {name: footer[n] for name, n in _IN_FOOTER.items() if footer[n] != _UNDEFINED}
        is_timed = angle(header["b"]) is not None and (angle(header["delta"]) or 0) > 0
        if trace.leven is False or not is_timed or not samples.shape[0]:
            raise InputError("it is not an evenly sampled trace (SAC headers leven, b and npts).")
    return header, samples


def names_source(header: Header) -> bool:
    """A correlation names its virtual source, or places it."""
    return bool(header["kevnm"] or header["evla"] or header["evlo"])


def sensor_of(header: Callable[[str], Any]) -> Sensor:
    """`header` looks up a field. cmpinc counts from straight up."""
    x, y, azimuth, tilt = (angle(header(name)) for name in ("stlo", "stla", "cmpaz", "cmpinc"))
    position = None if x is None or y is None else (x, y, True)
    return Sensor(position, azimuth, None if tilt is None else tilt - 90)


def _decimal(value: float) -> float:
    """Return the short decimal that a float32 stands for: 0.005, and not 0.004999999888."""
    return float(str(np.float32(value)))


def _read_traces(
    arrays: Sequence[RawArray],
    signs: HostArray,
    delays: HostArray,
    length: int,
    numbers: HostArray,
    samples: slice,
) -> HostArray:
    """Each file's first sample is `delays` samples, not always whole, along an axis of `length`."""

    def read(array: RawArray, delay: float) -> HostArray:
        if not delay and array.shape[0] == length:
            return array.read_box((samples,))
        own = array.read_box((slice(0, array.shape[0]),)).astype(np.float64)
        # Beyond its ends a trace is taken to stay at its mean, which makes the smallest step.
        trace, mean = np.zeros(length + 1), own.mean()
        trace[round(delay) : round(delay) + len(own)] = own - mean
        if fraction := delay - round(delay):
            turns = np.exp(-2j * np.pi * fraction * np.fft.rfftfreq(size := 2 * length))
            trace = np.fft.irfft(np.fft.rfft(trace, size) * turns)
        return np.asarray(trace[:length][samples] + mean, np.float32)

    return np.array([signs[n] * read(arrays[n], delays[n]) for n in numbers])


def _covering_axis(axes: Sequence[Axis], paths: Sequence[Path]) -> tuple[Axis, HostArray]:
    """Return an axis that covers those of all files, and the sample at which each starts on it."""
    step, start = axes[0].step, min(axis.start for axis in axes)
    delays = np.array([(axis.start - start) / step for axis in axes])
    delays = np.where(np.abs(delays - delays.round()) <= _SAME_SAMPLE, delays.round(), delays)
    length = int((delays.round() + [axis.size for axis in axes]).max())
    is_even = all(abs(axis.step - step) * axis.size <= _SAME_SAMPLE * step for axis in axes)
    if not is_even or length > _LONGEST_COVER * max(axis.size for axis in axes):
        return shared_axis(axes, paths), 0 * delays  # which names the file that differs
    return Axis(start, step, length), delays


def _components(channel: str, is_correlation: bool) -> str:
    """Return ZZ for ZZ, BHZZ, EZZ or BHZ-BHZ, and the one component of a shot's channel."""
    letters = "".join(filter(str.isalnum, channel.upper()))
    if len(letters) in (2, 6):
        return component_of(letters[: len(letters) // 2]) + component_of(
            letters[len(letters) // 2 :]
        )
    # In ENZ, N is an accelerometer.
    if re.fullmatch(r".[ZERT12][ZNERT12]|...?[ZNERT12]{2}", letters):
        return "".join(map(component_of, letters[-2:]))
    return "ZZ" if is_correlation and component_of(letters) == "Z" else component_of(letters)


def _centred(traces: Traces, first: Path) -> Axis:
    """Some programs write both sides of a correlation, and leave b at 0."""
    time, count = traces.time, len(traces.shots)
    if abs(time.start) > _SAME_SAMPLE * time.step or time.size < 8:
        return time
    numbers = np.unique(np.linspace(0, count - 1, _TRACES_FOR_SYMMETRY).astype(int))
    some, middle = list(traces.read(numbers, slice(0, time.size))), (time.size - 1) / 2
    zero = by_symmetry(some, [middle + n / 2 for n in range(-4, 5)]) or by_symmetry(some, [middle])
    if zero is None:
        return time
    warn(
        f"{first} and others: b is 0, but the traces are symmetric about {zero * time.step:g} s, "
        f"so that is taken as lag zero. If it is, set b to {-zero * time.step:g}."
    )
    return Axis(-zero * time.step, time.step, time.size)


def scan_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    """The event's headers describe the virtual source."""
    headers, arrays = zip(*map(scan, paths), strict=True)
    is_ours = headers[0]["kuser0"] == OUR_MARK
    if stations is None and is_ours and paths[0].with_name(OUR_TABLE).is_file():
        stations = read_table(paths[0].with_name(OUR_TABLE))
    names = [header["kstnm"] for header in headers]
    full_names = [f"{h['knetwk']}.{h['kstnm']}".lstrip(".") for h in headers]

    def located(table: Table | None, name: str, longitude: str, latitude: str) -> Positions:
        wanted = (name,) if table else (longitude, latitude)
        rows = [[header[field] for field in wanted] for header in headers]
        for path, row in zip(paths, rows, strict=True):
            if None in row or not any(row):
                raise InputError(
                    f"{path}: its SAC header lacks {' and '.join(wanted)}. A correlation needs "
                    "evlo, evla, stlo and stla, or kevnm and kstnm with a table of stations. "
                    "If these are continuous records, make gathers with `ifdg correlate`."
                )
        if table is None:
            return Positions(np.array(rows, np.float64), geographic=True)
        return table.positions_of_stations(full_names if name == "kstnm" else [r[0] for r in rows])

    if sources is not None and sources.has_file(paths[0].name):
        origins = sources.positions_of_files(paths)
    else:
        origins = located(sources or stations, "kevnm", "evlo", "evla")
    axes = [Axis(h["b"] - (angle(h["o"]) or 0), h["delta"], h["npts"]) for h in headers]
    time, delays = _covering_axis(axes, paths)
    signs = np.ones(len(paths), np.float32)
    traces = Traces(
        partial(_read_traces, arrays, signs, delays, time.size),
        time,
        origins,
        located(stations, "kstnm", "stlo", "stla"),
        np.zeros(0),
        np.zeros(len(paths)),
        (full_names if is_ours else names) if all(names) else None,
        whole_traces=True,
    )
    time = time if is_ours else _centred(traces, paths[0])
    # A shot has no more than a short lead before time zero.
    is_correlation = not is_ours and -time.low > time.high / 2 > 0
    components = np.array([_components(header["kcmpnm"], is_correlation) for header in headers])
    signs[:] = [(-1) ** name.count("Z") for name in components]  # SAC's Z is up, and ours is down
    return replace(traces, time=time, components=components)


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    header, samples = scan(path)
    if not header["kstnm"] or header["reference"] is None:
        raise InputError("its SAC header lacks the station (kstnm) or the time (nzyear).")
    return [
        Segment(
            f"{header['knetwk']}.{header['kstnm']}".lstrip("."),
            f"{header['khole']}.{header['kcmpnm'] or 'Z'}",
            header["reference"] + round(header["b"] * 1e9),
            1 / header["delta"],
            header["npts"],
            samples.read_run,
            path,
            sensor_of(header.get),
        )
    ]
