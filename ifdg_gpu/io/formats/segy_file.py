"""The bytes of a SEG-Y or SU file with traces of one length.

Read here and not through segyio, which takes intervals over 32,767 microseconds as negative, does
not find the byte order, and cannot open revision 2's extra trace headers.
"""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.stores.lazy import RawArray

_TEXT, _FILE_HEADER, _TRACE_HEADER = 3200, 3600, 240
_IBM = 1
_SAMPLE_TYPES = {_IBM: "u4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4"}
_SAMPLE_TYPES |= {11: "u2", 12: "u8", 16: "u1"}
# The first byte of each field, counting from 1 as the standard does, and its type.
_FIELDS = {
    "record": (9, "i4"),
    "kind": (29, "i2"),
    "scalar": (71, "i2"),
    "source": (73, "2i4"),
    "receiver": (81, "2i4"),
    "coordinate_units": (89, "i2"),
    "delay": (109, "i2"),
    "samples": (115, "u2"),
    "interval": (117, "u2"),
    "date": (157, "5i2"),
    "weighting": (169, "i2"),
    "su_start": (185, "f4"),
    "time_scalar": (215, "i2"),
}
_HEADERS_AT_ONCE = 20_000


@dataclass(frozen=True)
class SegyFile:
    path: Path
    order: str
    code: int
    first_byte: int
    header_bytes: int
    samples: int
    interval: float = 0.0
    """Of the file's header, in microseconds."""
    in_feet: bool = False
    polarity: int = 0
    """1 if rising pressure and upward motion are negative, 2 if positive, and else unknown."""

    @property
    def is_su(self) -> bool:
        return self.first_byte == 0

    @property
    def holds_counts(self) -> bool:
        return self.code != _IBM and self._sample_type.kind != "f"

    @property
    def _sample_type(self) -> np.dtype[np.generic]:
        return np.dtype(self.order + _SAMPLE_TYPES[self.code])

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * self._sample_type.itemsize

    def _bytes(self) -> RawArray:
        count = (self.path.stat().st_size - self.first_byte) // self.trace_bytes
        return RawArray(self.path, self.first_byte, (count, self.trace_bytes), np.uint8)

    def headers(self) -> HostArray:
        formats = [(name, self.order + kind) for name, (_, kind) in _FIELDS.items()]
        packed = np.dtype(
            [(n, t[0] + t[-2:], (int(t[1]),)) if len(t) > 3 else (n, t) for n, t in formats]
        )
        spread = np.dtype(
            {
                "names": list(_FIELDS),
                "formats": [packed[name] for name in _FIELDS],
                "offsets": [first - 1 for first, _ in _FIELDS.values()],
                "itemsize": _TRACE_HEADER,
            }
        )
        stored = self._bytes()
        headers = np.empty(stored.shape[0], packed.newbyteorder("="))
        step = min(_HEADERS_AT_ONCE, 1 + 16_000_000 // self.trace_bytes)
        for low in range(0, len(headers), step):
            rows = slice(low, min(low + step, len(headers)))
            headers[rows] = stored.read_box((rows, slice(0, _TRACE_HEADER))).view(spread)[:, 0]
        return headers

    def read(self, numbers: HostArray, samples: slice) -> HostArray:
        """Return some samples of traces with rising numbers, as float32."""
        stored, size = self._bytes(), self._sample_type.itemsize
        part = slice(*(self.header_bytes + size * end for end in (samples.start, samples.stop)))
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        boxes = ((slice(int(run[0]), int(run[-1]) + 1), part) for run in runs)
        values = np.concatenate([stored.read_box(box) for box in boxes]).view(self._sample_type)
        with np.errstate(over="ignore", invalid="ignore"):
            return _from_ibm(values) if self.code == _IBM else values.astype(np.float32)


def _from_ibm(words: HostArray) -> HostArray:
    """IBM's floats have a sign, a power of 16 biased by 64, and a 24-bit fraction."""
    exponent = 4 * (words >> 24 & 0x7F).astype(np.int32) - (4 * 64 + 24)
    magnitude = np.ldexp((words & 0xFFFFFF).astype(np.float32), exponent)
    return np.where(words >> 31, -magnitude, magnitude)


def _segy_order(start: bytes) -> str | None:
    for order in "><" if len(start) >= _FILE_HEADER else "":
        if struct.unpack_from(f"{order}h", start, 3224)[0] in _SAMPLE_TYPES:
            return order
    return None


def _su_orders(start: bytes, size: int) -> list[str]:
    """Return the byte orders in which whole traces of the first header's length fill the file."""
    orders = []
    for order in "<>" if size >= _TRACE_HEADER else "":
        (samples,) = struct.unpack_from(f"{order}H", start, 114)
        length = _TRACE_HEADER + 4 * samples
        repeated = start[length + 114 : length + 118] in (start[114:118], b"")
        if samples and size % length == 0 and repeated and b"\0" in start[:_TRACE_HEADER]:
            orders.append(order)
    return orders


def is_segy(start: bytes, size: int) -> bool:
    return bool(_su_orders(start, size)) or _segy_order(start) is not None


def scan_file(path: Path) -> SegyFile:
    start, size = read_start(path, 300_000), path.stat().st_size
    order, su_orders = _segy_order(start), _su_orders(start, size)
    for candidate in _segy_layouts(path, start, order) if order else ():
        held = size - candidate.first_byte
        if candidate.samples > 0 and held > 0 and held % candidate.trace_bytes == 0:
            return candidate
    if not su_orders:
        raise InputError(
            f"its {size:,} bytes are no whole number of traces of the length in its header (bytes "
            "3221-3222). It is truncated, or its traces differ in length; write it again."
        )
    files = [
        SegyFile(path, o, 5, 0, _TRACE_HEADER, struct.unpack_from(f"{o}H", start, 114)[0])
        for o in su_orders
    ]
    return min(files, key=_wildness)


def _wildness(file: SegyFile) -> float:
    """Floats in the wrong byte order have exponents all over their range."""
    values = np.abs(file.read(np.zeros(1, np.int64), slice(0, file.samples)))
    exponents = np.frexp(np.nan_to_num(values[values != 0], nan=1e38))[1]
    return float(np.abs(np.diff(exponents)).mean()) if exponents.size > 1 else 0.0


def _segy_layouts(path: Path, start: bytes, order: str) -> list[SegyFile]:
    """Return what the header may mean, the likeliest first. Old files have junk in new fields."""

    def field(first: int, kind: str, content: bytes = start) -> int:
        if len(content) < first + 7:
            return 0
        return struct.unpack_from(order + kind, content, first - 1)[0]  # type: ignore[no-any-return]

    revised = 2 in start[3500:3502]
    texts = field(3505, "h")
    if texts < 0:  # they end with a stanza, in ASCII or in EBCDIC
        ends = (
            start.find("((SEG: EndText))".encode(name), _FILE_HEADER) for name in ("ascii", "cp500")
        )
        texts = (max(ends) - _FILE_HEADER) // _TEXT + 1
    interval = (revised and field(3273, "d")) or field(3217, "H")
    # Revision 2.0 counts them in four bytes. 2.1 has another field in the last two.
    is_short = sorted(start[3500:3502]) != [0, 2]
    extra_headers = revised * (field(3507, "H") or (not is_short and field(3507, "I")))
    layouts = []
    for first_byte in (_FILE_HEADER + _TEXT * max(texts, 0), _FILE_HEADER):
        lengths = revised * field(3269, "i"), field(3221, "H"), field(first_byte + 115, "H")
        layouts += [
            SegyFile(
                path.resolve(),
                order,
                field(3225, "h"),
                first_byte,
                _TRACE_HEADER * (1 + extra_headers),
                samples,
                interval,
                field(3255, "h") == 2,
                field(3257, "h"),
            )
            for samples in lengths
        ]
    return layouts
