"""Text files, however an editor saved them."""

import codecs
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def read_start(path: Path, size: int) -> bytes:
    """Return up to `size` bytes from the start of a file."""
    try:
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error


def read_small_file(path: Path, limit: int, kind: str) -> bytes:
    if len(data := read_start(path, limit + 1)) > limit:
        raise InputError(f"{path}: {kind} is at most {format_size(limit)}. Check that this is one.")
    return data


def decode_text(data: bytes) -> str:
    """Return text with plain newlines, from any Unicode encoding or the Western code page."""
    encoding = next((name for marks, name in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
