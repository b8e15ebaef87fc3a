"""Fairfield's receiver gathers, version 1.6: the SEG-D of ZLand and Z700 nodes.

ObsPy reads the headers. It would walk the whole file for each stretch of samples, so those are
read here, by their place.
"""

import io
import struct
import warnings
from pathlib import Path

from ifdg_gpu.datasets.errors import import_extra, reading
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.sensors import Sensor
from ifdg_gpu.io.stores.lazy import RawArray
from ifdg_gpu.io.tables.named_places import Table

_BLOCK, _TRACE_HEADER = 32, 20
# By SEG-D's type of sensor, which ends ObsPy's channel code. The last two have no azimuth.
_COMPONENTS = {"1": "P", "2": "Z", "3": "1", "4": "2"}
_FINAL_POSITION = _TRACE_HEADER + 4 * _BLOCK + 17  # x and y in dm


class _WholeReads(io.BufferedReader):
    """Past the end, ObsPy would take nothing for zeros, for as many traces as a header claims."""

    def read(self, size: int | None = -1, /) -> bytes:
        if len(content := super().read(size)) < (size or 0):
            raise EOFError("it ends before its last trace")
        return content


def is_rg16(start: bytes, size: int) -> bool:
    return start[2:4] == b"\x80\x58" and start[16:17] == b"\x20" and start[42:44] == b"\1\6"


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    """Stations are named LINE.POINT."""
    obspy, segments = import_extra("obspy", "formats", "Reading rg16"), []
    with reading(path, "rg16 file"), _WholeReads(io.FileIO(path)) as stream:
        with warnings.catch_warnings(action="ignore"):
            traces = obspy.read(stream, "RG16", headonly=True, check_compression=False)
        stream.seek(0)
        general = stream.read(2 * _BLOCK)
        blocks = int(general[28:29].hex()), *map(int.from_bytes, (general[37:39], general[39:42]))
        offset = _BLOCK * (2 + sum(blocks))
        for stats in (trace.stats for trace in traces):
            stream.seek(offset)
            header = stream.read(_FINAL_POSITION + 8)
            x, y = struct.unpack_from(">ii", header, _FINAL_POSITION) if header[9] > 4 else (0, 0)
            offset += _TRACE_HEADER + _BLOCK * header[9]
            samples = RawArray(path, offset, (stats.npts,), ">f4")
            offset += 4 * stats.npts
            letter = _COMPONENTS.get(stats.channel[2:], "?")
            position = (x / 10, y / 10, False) if x or y else None
            segments.append(
                Segment(
                    f"{stats.network}.{stats.station}",
                    f"{stats.location}.{stats.channel}",
                    round(stats.starttime.ns, -3),
                    stats.sampling_rate,
                    stats.npts,
                    samples.read_run,
                    path,
                    Sensor(position, dip=90 if letter == "Z" else None),
                    letter,
                )
            )
        if not segments:
            raise ValueError("it lists no traces")
    return segments
