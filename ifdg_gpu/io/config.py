"""Settings files in TOML, however an editor saved them."""

import codecs
import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ifdg_gpu.datasets.errors import InputError

MAX_CONFIG_BYTES = 1_000_000
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_WORD_PROCESSOR_CHARACTERS = {0xA0: " ", 0x2212: "-", 0x201C: '"', 0x201D: '"'}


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


def read_config(
    path: Path, section: str, sections: Collection[str], keys: Collection[str]
) -> dict[str, Any]:
    """Return the top-level settings, overridden by those under [section].

    Keys may be in any letter case, with dashes or underscores. Other `sections` are skipped.
    """
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if len(data) > MAX_CONFIG_BYTES:
        raise InputError(f"{path}: a settings file is at most 1 MB. Check that this is one.")
    table = _standard_keys(path, _parse(path, decode_text(data)))
    settings = {key: value for key, value in table.items() if key not in sections}
    if not isinstance(own := table.get(section, {}), dict):
        raise InputError(f"{path}: '{section}' must be a table. Write it as [{section}].")
    settings |= own
    for key in sorted(settings.keys() - set(keys)):
        close = get_close_matches(key, keys, 1)
        advice = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(sorted(keys))}."
        raise InputError(f"{path}: `ifdg {section}` has no setting {key!r}. {advice}")
    return settings


def _parse(path: Path, text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_WORD_PROCESSOR_CHARACTERS))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Write lines such as fmax = 0.8, with a "
            'decimal point, and put text in quotes: memory = "4GB".'
        ) from error


def _standard_keys(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        if (standard := key.strip().lower().replace("-", "_")) in result:
            raise InputError(f"{path}: {key!r} is set twice. Remove one.")
        result[standard] = _standard_keys(path, value) if isinstance(value, dict) else value
    return result
