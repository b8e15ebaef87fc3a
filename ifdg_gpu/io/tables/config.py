"""Settings files in TOML, however an editor saved them."""

import tomllib
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.text import decode_text, read_small_file

MAX_CONFIG_BYTES = 1_000_000
_WORD_PROCESSOR_CHARACTERS = {0xA0: " ", 0x2212: "-", 0x201C: '"', 0x201D: '"'}


def read_toml(path: Path) -> dict[str, Any]:
    data = read_small_file(path, MAX_CONFIG_BYTES, "a settings file")
    return _standard_keys(path, _parse(path, decode_text(data)))


def read_config(
    path: Path, section: str, sections: Collection[str], keys: Collection[str]
) -> dict[str, Any]:
    """Return the top-level settings, overridden by those under [section].

    Keys may be in any letter case, with dashes or underscores. Other `sections` are skipped.
    """
    table = read_toml(path)
    settings = {key: value for key, value in table.items() if key not in sections}
    if not isinstance(own := table.get(section, {}), dict):
        raise InputError(f"{path}: '{section}' must be a table. Write it as [{section}].")
    settings |= own
    for key in sorted(settings.keys() - set(keys)):
        raise InputError(
            f"{path}: `ifdg {section}` has no setting {key!r}. {advice_on(key, sorted(keys))}"
        )
    return settings


def standard_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def advice_on(key: str, known: Sequence[str]) -> str:
    """Return what to tell a user who wrote a key that is not known."""
    close = get_close_matches(key, known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."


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
        if (standard := standard_key(key)) in result:
            raise InputError(f"{path}: {key!r} is set twice. Remove one.")
        result[standard] = _standard_keys(path, value) if isinstance(value, dict) else value
    return result
