"""Conversion of unit names, and of text such as ``0.83km/s``, to SI."""

import math
import re
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ifdg_gpu.datasets.errors import InputError

if TYPE_CHECKING:
    from ifdg_gpu.datasets.arrays import HostArray

Quantity: TypeAlias = Literal["length", "time", "frequency", "velocity", "density", "size"]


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
    "velocity": {f"{name}/s": factor for name, factor in _LENGTHS.items()}
    | {"m s-1": 1.0, "km s-1": 1e3},
    "density": {
        f"{mass}{volume}": factor
        for mass, side, factor in (("kg", "m", 1.0), ("g", "cm", 1e3), ("t", "m", 1e3))
        for volume in (f"/{side}3", f"/{side}^3", f"/{side}³", f"/{side}**3", f" {side}-3")
    }
    | {"g/cc": 1e3},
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
    "density": "1900kg/m3 or 1.9g/cm3",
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


def values_in_si(given: object, quantity: Quantity, what: str) -> "HostArray":
    """Return numbers as float64, converted from their `units` attribute if they have one."""
    import numpy as np  # the command line loads this module, and must start at once

    held: Any = given.to_numpy() if hasattr(given, "to_numpy") else given
    held = held.get() if hasattr(held, "__cuda_array_interface__") else held
    try:
        values: HostArray = np.asarray(held, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array of numbers.") from None
    return values * si_factor(str(getattr(given, "attrs", {}).get("units", "")), quantity, what)


def is_unit_of(unit: str, quantity: Quantity) -> bool:
    return unit.strip().lower() in _TO_SI[quantity]


def parse_quantity(value: str | float, quantity: Quantity, what: str) -> float:
    """Return a finite number in SI units (bytes for a size) from a number or text with a unit."""
    match = _NUMBER_AND_UNIT.fullmatch(str(value))
    if match is None or match[2].startswith(",") or not math.isfinite(float(match[1])):
        raise InputError(f"{what} is {value!r}; write a {quantity} as in {_EXAMPLES[quantity]}.")
    return float(match[1]) * si_factor(match[2], quantity, what)


def even_steps(start: float, stop: float, step: float, what: str, most: int) -> list[float]:
    """Return the values from start up to stop, as they would be typed."""
    if not 0 <= stop - start <= most * step or step <= 0:
        raise InputError(f"{what} must rise from start to stop, in 0 to {most:,} steps above 0.")
    return [float(f"{start + n * step:.12g}") for n in range(int((stop - start) / step + 1e-9) + 1)]


def format_size(size: float) -> str:
    """Return a number of bytes in decimal units, such as ``22.4 GB``."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
