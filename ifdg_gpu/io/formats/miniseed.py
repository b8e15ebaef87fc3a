"""miniSEED 2 and 3, decoded a piece at a time, so that a file may be of any length.

pymseed is quick, and works from many threads at once. ObsPy takes the pieces that are damaged or
unusual, because it salvages more of them.
"""

import io
import itertools
import re
import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, import_extra, warn
from ifdg_gpu.io.formats.miniseed_records import VERSION_2, VERSION_3, steady_parts
from ifdg_gpu.io.formats.segments import Segment, overlaid
from ifdg_gpu.io.tables.named_places import Table

_PIECE_BYTES = 1 << 18  # decoded at once, whatever the file's length
_SHORTEST_RECORD, _LONGEST_RECORD = 128, 1 << 20
_LONGEST_IN_VERSION_3 = 10 << 20
_NAME = re.compile(r"FDSN:([^_ ]*)_([^ ]+)_([^_ ]*)_([^_ ]*)_([^_ ]*)_([^_ ]*)")
# ObsPy's libmseed logs through callbacks that all threads share.
_ONE_AT_A_TIME = threading.Lock()


def is_miniseed(start: bytes, size: int) -> bool:
    return bool(VERSION_2.match(start) or VERSION_3.match(start))


class Trace(NamedTuple):
    station: str
    channel: str
    start: int
    """In ns since 1970."""
    rate: float
    size: int
    samples: HostArray | None


def _decode_plain(content: bytes, headers_only: bool) -> list[Trace] | None:
    """Return None unless all is in order."""
    try:
        pymseed, traces = import_module("pymseed"), []
        if content.startswith(b"MS"):
            if sum(record.reclen for record in pymseed.MS3Record.from_buffer(content)) < len(
                content
            ):
                return None
        elif len(content) % pymseed.MS3Record.parse(content).reclen:
            return None
        with pymseed.MS3TraceList.from_buffer(content, unpack_data=not headers_only) as channels:
            for channel in channels:
                if (name := _NAME.fullmatch(channel.sourceid)) is None:
                    return None
                names = (
                    f"{name[1]}.{name[2]}".lstrip("."),
                    f"{name[3]}.{''.join(name.groups()[3:])}",
                )
                for part in channel:
                    timing = part.starttime, part.samprate, part.samplecnt
                    samples = None if headers_only else part.take_np_datasamples()
                    traces.append(Trace(*names, *timing, samples))
        return None if pymseed.get_error_messages() else traces
    except Exception:  # of any kind, since ObsPy gets its turn
        return None


def _salvage(content: bytes, headers_only: bool) -> list[Trace]:
    if content.startswith(b"MS"):
        return _salvage_version_3(content, headers_only)
    obspy, traces = import_extra("obspy", "formats", "Reading damaged or unusual miniSEED"), []
    with _ONE_AT_A_TIME:
        # The format is named, because ObsPy's guessing would also try to unpickle.
        stream = obspy.read(io.BytesIO(content), "MSEED", headers_only, check_compression=False)
    for trace in stream:
        stats = trace.stats
        station = ".".join(filter(None, (stats.network, stats.station)))
        timing = stats.starttime.ns, stats.sampling_rate, stats.npts
        traces.append(Trace(station, f"{stats.location}.{stats.channel}", *timing, trace.data))
    return traces


class _DamagedMSEEDWarning(UserWarning):
    pass


def _salvage_version_3(content: bytes, headers_only: bool) -> list[Trace]:
    """ObsPy does not read these. Each record has a checksum, so the sound ones can be told."""
    starts = [match.start() for match in VERSION_3.finditer(content)]
    records = (content[low:high] for low, high in itertools.pairwise([*starts, len(content)]))
    if headers_only:
        warnings.warn("a record is cut short or fails its checksum", _DamagedMSEEDWarning, 1)
    return [trace for record in records for trace in _decode_plain(record, headers_only) or []]


def decode(content: bytes) -> list[Trace]:
    return _decode_plain(content, headers_only=False) or _salvage(content, headers_only=False)


def encode(name: str, counts: HostArray, rate: float, start: int) -> bytes:
    """Return miniSEED 2 of int32 counts from `start` (ns). `name` is as in XX_A_00_H_H_Z."""
    pymseed = import_module("pymseed")
    with pymseed.MS3TraceList() as traces:
        traces.add_data(f"FDSN:{name}", counts, "i", rate, starttime=start)
        return b"".join(traces.generate(format_version=2, encoding=pymseed.DataEncoding.STEIM2))


def _pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield whole records that keep to one clock, with their place in the file."""
    with path.open("rb") as stream:
        offset = 0
        while content := stream.read(_PIECE_BYTES + _SHORTEST_RECORD):
            if content.startswith(b"MS"):
                for more in (_PIECE_BYTES, _LONGEST_IN_VERSION_3):
                    content += stream.read(more)
                    if following := VERSION_3.search(content, _PIECE_BYTES):
                        break
                end = following.start() if following else len(content)
            else:
                if not VERSION_2.match(content, _PIECE_BYTES):
                    content += stream.read(_LONGEST_RECORD)
                ends = range(_PIECE_BYTES, len(content), _SHORTEST_RECORD)
                end = next((n for n in ends if VERSION_2.match(content, n)), len(content))
            for low, high in steady_parts(content := content[:end]):
                yield offset + low, content[low:high]
            stream.seek(offset := offset + end)


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    return segments_of(path, contents_of(path))


def contents_of(path: Path) -> list[Any]:
    """Return rows that JSON can hold. miniSEED has no index, so this reads the whole file."""
    rows, complaints = [], []
    for offset, content in _pieces(path):
        try:
            if not (traces := _decode_plain(content, headers_only=True)):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    traces = _salvage(content, headers_only=True)
                complaints += [str(w.message) for w in caught if "MSEED" in w.category.__name__]
        except InputError:
            raise
        except Exception as error:  # ObsPy raises many kinds
            raise InputError(f"it is damaged after byte {offset:,} ({error}).") from error
        # A log has no rate.
        rows += [(offset, len(content), *t[:5]) for t in traces if t.rate > 0 and t.size]
    if complaints and not rows:
        raise InputError(f"none of it can be read ({complaints[0]}). Copy it again.")
    if complaints:
        warn(f"{path}: part of it cannot be read, and is left as a gap ({complaints[0]})")
    return rows


def segments_of(path: Path, contents: list[Any]) -> list[Segment]:
    file, segments = (path.resolve(), path.stat().st_mtime_ns), []
    for offset, size, station, channel, start, rate, count in contents:
        read = partial(_read_segment, (*file, offset, size), (station, channel, start))
        segments.append(Segment(station, channel, start, rate, count, read, path))
    return segments


@lru_cache(8 + 8 * usable_cores())  # a file may interleave channels, which are read in turn
def _traces(path: Path, stamp: int, offset: int, size: int) -> list[Trace]:
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            content = stream.read(size)
        return decode(content)
    except Exception as error:  # ObsPy raises many kinds
        raise InputError(f"{path}: it is damaged after byte {offset:,} ({error}).") from error


def _read_segment(
    piece: tuple[Path, int, int, int], segment: tuple[str, str, int], samples: slice
) -> HostArray:
    """Find the samples by time: decoding splits a trace where its encoding changes."""
    parts, count = [], samples.stop - samples.start
    for trace in _traces(*piece):
        if (
            trace[:2] == segment[:2]
            and trace.samples is not None
            and trace.samples.dtype.kind in "if"
        ):
            first = round((trace.start - segment[2]) * 1e-9 * trace.rate) - samples.start
            if (low := max(first, 0)) < (high := min(first + len(trace.samples), count)):
                parts.append((low, trace.samples[low - first : high - first]))
    return overlaid(parts, count)
