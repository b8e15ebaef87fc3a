"""Conversion of unit names, and of text such as ``0.83km/s``, to SI."""

import math
import re
from typing import Literal, TypeAlias

from ifdg_gpu.datasets.errors import InputError

Quantity: TypeAlias = Literal["length", "time", "frequency", "velocity", "size"]


def _spellings(factor: float, symbols: str, *words: str) -> dict[str, float]:
    return dict.fromkeys([*symbols.split(), *words, *(f"{word}s" for word in words)], factor)


_LENGTHS = (
    _spellings(1.0, "m", "metre", "meter")
    | _spellings(1e3, "km", "kilometre", "kilometer")
    | _spellings(1e-2, "cm", "centimetre", "centimeter")
    | _spellings(1e-3, "mm", "millimetre", "millimeter")
    | _spellings(0.3048, "ft foot feet")
)
_TO_SI: dict[Quantity, dict[str, float]] = {
    "length": _LENGTHS,
    "time": _spellings(1.0, "s", "sec", "second")
    | _spellings(60.0, "min", "minute")
    | _spellings(1e-3, "ms", "millisecond")
    | _spellings(1e-6, "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s", "microsecond")
    | _spellings(1e-9, "ns", "nanosecond"),
    "frequency": _spellings(1.0, "hz hertz 1/s") | {"khz": 1e3},
    "velocity": {f"{name}/s": factor for name, factor in _LENGTHS.items()},
    "size": {"b": 1.0}
    | {f"{p}{b}": 1e3**n for n, p in enumerate("kmgt", 1) for b in ("", "b")}
    | {f"{p}i{b}": 1024.0**n for n, p in enumerate("kmgt", 1) for b in ("", "b")},
}
# The only units whose letter case carries meaning.
_CASE_SENSITIVE = {"mHz": 1e-3, "MHz": 1e6}
_EXAMPLES: dict[Quantity, str] = {
    "length": "150m or 26km",
    "time": "5s or 40us",
    "frequency": "0.25Hz or 100kHz",
    "velocity": "830m/s or 0.83km/s",
    "size": "500MB or 4GB",
}
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def si_factor(unit: str, quantity: Quantity, what: str) -> float:
    """Return the factor from `unit` to SI. No unit means SI; `what` names it in errors."""
    unit = unit.strip()
    if not unit:
        return 1.0
    if quantity == "frequency" and unit in _CASE_SENSITIVE:
        return _CASE_SENSITIVE[unit]
    if unit.lower() not in _TO_SI[quantity]:
        raise InputError(
            f"{what} has the unit {unit!r}, which is not a known unit of {quantity}. "
            f"Use one as in {_EXAMPLES[quantity]}."
        )
    return _TO_SI[quantity][unit.lower()]


def is_unit_of(unit: str, quantity: Quantity) -> bool:
    return unit.strip().lower() in _TO_SI[quantity]


def parse_quantity(value: str | float, quantity: Quantity, what: str) -> float:
    """Return a finite number in SI units (bytes for a size) from a number or text with a unit."""
    match = _NUMBER_AND_UNIT.fullmatch(str(value))
    if match is None or match[2].startswith(",") or not math.isfinite(float(match[1])):
        raise InputError(f"{what} is {value!r}; write a {quantity} as in {_EXAMPLES[quantity]}.")
    return float(match[1]) * si_factor(match[2], quantity, what)


def format_size(size: float) -> str:
    """Return a number of bytes in decimal units, such as ``22.4 GB``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
