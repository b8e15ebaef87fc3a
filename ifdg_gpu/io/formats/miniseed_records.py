"""Where miniSEED's records start, and where their clock steps.

libmseed joins records that follow on within half a sample, and forgets their time stamps. So it is
only given runs of records whose stamps agree with the first.
"""

import itertools
import re
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from ifdg_gpu.io.formats.segments import jitter_allowed

_TIME_OF_DAY = rb"[\0-\x17][\0-\x3b][\0-\x3c]"
VERSION_2 = re.compile(rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}.{4}" + _TIME_OF_DAY, re.S)
VERSION_3 = re.compile(rb"MS\x03.{6}[\x06-\x08].[\0\1]" + _TIME_OF_DAY + rb".{25}[!-~]{3}", re.S)
# Of version 2's fixed header: the offset and the type.
_FIELDS = {
    "channel": (8, "S12"),
    "year": (20, "u2"),
    "day": (22, "u2"),
    "hour": (24, "u1"),
    "minute": (25, "u1"),
    "second": (26, "u1"),
    "ticks": (28, "u2"),
    "count": (30, "u2"),
    "rate": (32, "u4"),
    "correction": (40, "i4"),
}


def steady_parts(content: bytes) -> list[tuple[int, int]]:
    """Return the bytes of each run of records. What cannot be parsed stays with the last."""
    cuts, offset = [0], 0
    with suppress(Exception):  # of any kind, since the decoders explain the damage
        records = import_module("pymseed").MS3Record
        if _is_plainly_steady(content, records.parse(content)):
            return [(0, len(content))]
        runs: dict[str, tuple[int, float, int]] = {}
        for record in records.from_buffer(content):
            name, time, own_rate = record.sourceid, record.starttime, record.samprate
            start, rate, count = runs.get(name, (time, own_rate, 0))
            if abs((time - start) * 1e-9 * rate - count) > jitter_allowed(rate):
                cuts.append(offset)
                runs, start, rate, count = {}, time, own_rate, 0
            runs[name], offset = (start, rate, count + record.samplecnt), offset + record.reclen
    return list(itertools.pairwise([*cuts, len(content)]))


def _is_plainly_steady(content: bytes, first: Any) -> bool:
    """Check the usual piece, of one length of record and one rate, without a loop over records."""
    if first.formatversion != 2 or len(content) % first.reclen:
        return False
    order = ">" if 1900 <= int.from_bytes(content[20:22]) <= 2100 else "<"
    layout: Any = {
        "names": list(_FIELDS),
        "offsets": [offset for offset, _ in _FIELDS.values()],
        "formats": [order + kind for _, kind in _FIELDS.values()],
        "itemsize": first.reclen,
    }
    headers: Any = np.frombuffer(content, np.dtype(layout))
    if any((headers[name] != headers[name][0]).any() for name in ("year", "rate", "correction")):
        return False
    hours = 24.0 * headers["day"] + headers["hour"]
    seconds = 60 * (60 * hours + headers["minute"]) + headers["second"] + 1e-4 * headers["ticks"]
    for channel in set(headers["channel"].tolist()):
        own = headers["channel"] == channel
        stamped = (seconds[own][1:] - seconds[own][0]) * first.samprate
        lateness = stamped - np.cumsum(headers["count"][own][:-1], dtype=np.int64)
        if np.abs(lateness).max(initial=0) > 1.001 * jitter_allowed(first.samprate):
            return False
    return True
