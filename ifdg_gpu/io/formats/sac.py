"""Binary SAC: correlations with one file a pair, and continuous records."""

import struct
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.formats.segments import Segment, component_of
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.stores.lazy import RawArray
from ifdg_gpu.io.tables.positions import Positions
from ifdg_gpu.io.tables.stations import Table

_HEADER_BYTES = 632
_VERSION_AT = 304
# Of a sample, and of the longest file. Files that overlap less count from different origins.
_SAME_SAMPLE, _LONGEST_COVER = 0.02, 4


def is_sac(start: bytes, size: int) -> bool:
    if size < _HEADER_BYTES:
        return False
    fields = (struct.unpack_from(f"{order}f300xi8xi", start) for order in "<>")
    return any(step > 0 and version in (6, 7) and count >= 0 for step, version, count in fields)


def _scan(path: Path) -> tuple[Any, RawArray]:
    sac = import_extra("obspy.io.sac", "formats", "Reading SAC")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            header = sac.SACTrace.read(stream, headonly=True, checksize=False)
            stream.seek(_VERSION_AT)
            order = "<" if stream.read(1) != b"\0" else ">"
    except Exception as error:  # ObsPy raises many kinds
        raise InputError(f"its SAC header cannot be read ({error}). Copy it again.") from error
    if header.leven is False or header.b is None or not header.npts:
        raise InputError("it is not an evenly sampled trace (SAC headers leven, b and npts).")
    return header, RawArray(path, _HEADER_BYTES, (header.npts,), f"{order}f4")


def is_record(path: Path) -> bool:
    """A correlation names its virtual source, or places it."""
    with naming(path):
        header, _ = _scan(path)
    return not ((header.kevnm or "").strip() or header.evla or header.evlo)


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


def _pair(channel: str) -> str:
    """Return ZZ for ZZ, BHZ-BHZ or BHZBHZ, and the one component of a plain channel code."""
    letters = "".join(filter(str.isalnum, channel.upper()))
    if len(letters) not in (2, 6):
        return component_of(letters)
    return component_of(letters[: len(letters) // 2]) + component_of(letters[len(letters) // 2 :])


def scan_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    """The event's headers describe the virtual source."""
    headers, arrays = [], []
    for path in paths:
        with naming(path):
            header, array = _scan(path)
        headers.append(header)
        arrays.append(array)

    def located(table: Table | None, name: str, longitude: str, latitude: str) -> Positions:
        wanted = (name,) if table else (longitude, latitude)
        rows = [[getattr(header, field) for field in wanted] for header in headers]
        for path, row in zip(paths, rows, strict=True):
            if None in row or not any(row):
                raise InputError(
                    f"{path}: its SAC header lacks {' and '.join(wanted)}. A correlation needs "
                    "evlo, evla, stlo and stla, or kevnm and kstnm with a table of stations."
                )
        if table is None:
            return Positions(np.array(rows, np.float64), geographic=True)
        return table.positions_of_stations([row[0].strip() for row in rows])

    if sources is not None and sources.row_of(paths[0].name) is not None:
        origins = sources.positions_of_files(paths)
    else:
        origins = located(sources or stations, "kevnm", "evlo", "evla")
    axes = [Axis(_decimal(h.b) - _decimal(h.o or 0), _decimal(h.delta), h.npts) for h in headers]
    components = np.array([_pair(header.kcmpnm or "") for header in headers])
    # SAC's Z is up, and ours is down.
    signs = np.array([(-1) ** name.count("Z") for name in components], np.float32)
    names = [(header.kstnm or "").strip() for header in headers]
    time, delays = _covering_axis(axes, paths)
    return Traces(
        partial(_read_traces, arrays, signs, delays, time.size),
        time,
        origins,
        located(stations, "kstnm", "stlo", "stla"),
        components,
        np.zeros(len(paths)),
        names if all(names) else None,
        whole_traces=True,
    )


def _read_segment(array: RawArray, samples: slice) -> HostArray:
    return array.read_box((samples,))


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    header, array = _scan(path)
    if not header.kstnm or header.nzyear is None:
        raise InputError("its SAC header lacks the station (kstnm) or the time (nzyear).")
    located = header.stlo is not None and header.stla is not None
    return [
        Segment(
            ".".join(part.strip() for part in (header.knetwk, header.kstnm) if part),
            f"{(header.khole or '').strip()}.{(header.kcmpnm or 'Z').strip()}",
            header.reftime.ns + round(_decimal(header.b) * 1e9),
            1 / _decimal(header.delta),
            header.npts,
            partial(_read_segment, array),
            path,
            position=(header.stlo, header.stla, True) if located else None,
            is_z_up=header.cmpinc != 180,
        )
    ]
