"""miniSEED, decoded by ObsPy a piece at a time, so that a file may be of any length."""

import io
import re
import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, import_extra, warn
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.tables.stations import Table

_PIECE_BYTES = 1 << 18  # decoded at once, whatever the file's length
_SHORTEST_RECORD, _LONGEST_RECORD = 128, 1 << 20
_RECORD_START = re.compile(
    rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}.{4}[\0-\x17][\0-\x3b][\0-\x3c]", re.S
)
# libmseed logs through callbacks that all threads share.
_ONE_AT_A_TIME = threading.Lock()


def is_miniseed(start: bytes, size: int) -> bool:
    return _RECORD_START.match(start) is not None


def _decode(content: bytes, headers_only: bool) -> Any:
    obspy = import_extra("obspy", "formats", "Reading miniSEED")
    with _ONE_AT_A_TIME:
        # The format is named, because ObsPy's guessing would also try to unpickle.
        return obspy.read(io.BytesIO(content), "MSEED", headers_only, check_compression=False)


def _pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield whole records, with their place in the file."""
    with path.open("rb") as stream:
        offset = 0
        while content := stream.read(_PIECE_BYTES + _LONGEST_RECORD):
            ends = range(_PIECE_BYTES, len(content), _SHORTEST_RECORD)
            end = next((n for n in ends if _RECORD_START.match(content, n)), len(content))
            yield offset, content[:end]
            stream.seek(offset := offset + end)


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    segments, stamp, complaints = [], path.stat().st_mtime_ns, []
    for offset, content in _pieces(path):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                traces = _decode(content, headers_only=True)
            complaints += [str(w.message) for w in caught if "MSEED" in w.category.__name__]
        except InputError:
            raise
        except Exception as error:  # ObsPy raises many kinds
            raise InputError(f"it is damaged after byte {offset:,} ({error}).") from error
        for trace in traces:
            stats = trace.stats
            if stats.sampling_rate > 0 and stats.npts:  # and not a log
                piece = path.resolve(), stamp, offset, len(content)
                segments.append(
                    Segment(
                        ".".join(filter(None, (stats.network, stats.station))),
                        f"{stats.location}.{stats.channel}",
                        stats.starttime.ns,
                        stats.sampling_rate,
                        stats.npts,
                        partial(_read_segment, piece, trace.id, stats.starttime.ns),
                        path,
                    )
                )
    if complaints:
        warn(f"{path}: part of it cannot be read, and is left as a gap ({complaints[0]})")
    return segments


@lru_cache(16)  # a file may interleave many channels, which are read one after another
def _traces(path: Path, stamp: int, offset: int, size: int) -> Any:
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            return _decode(stream.read(size), headers_only=False)
    except Exception as error:  # ObsPy raises many kinds
        raise InputError(f"{path}: it is damaged after byte {offset:,} ({error}).") from error


def _read_segment(
    piece: tuple[Path, int, int, int], channel: str, start: int, samples: slice
) -> HostArray:
    """Find the samples by time: decoding splits a trace where its encoding changes."""
    values = np.full(samples.stop - samples.start, np.nan)
    for trace in reversed(_traces(*piece)):
        if trace.id == channel and trace.data.dtype.kind in "if":
            shift = (trace.stats.starttime.ns - start) * 1e-9 * trace.stats.sampling_rate
            first = round(shift) - samples.start
            low, high = max(first, 0), min(first + len(trace), len(values))
            values[low : max(low, high)] = trace.data[low - first : max(low, high) - first]
    return values
