"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Mapping

from ifdg_gpu.datasets.errors import InputError

_IGNORED = dict.fromkeys(map(ord, " '\xa0\u202f\u2009\u2019")) | {0x2212: "-", 0x2013: "-"}
_IGNORED |= {code + 0xFEE0: chr(code) for code in range(0x2B, 0x3A)}  # full-width digits and signs
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _could_be_thousands(text: str, mark: str) -> bool:
    other = "," if mark == "." else r"\."
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+({other}\d*)?", text))


def _value(text: str, decimal_mark: str) -> float:
    """Return NaN unless the text is a number with this decimal mark."""
    grouping = "," if decimal_mark == "." else "."
    if _could_be_thousands(text, grouping):
        text = text.replace(grouping, "")
    elif grouping in text:
        return math.nan
    text = text.replace(",", ".").replace("D", "e").replace("d", "e")
    return value if _PLAIN.fullmatch(text) and math.isfinite(value := float(text)) else math.nan


def is_plain(text: str) -> bool:
    return _PLAIN.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return any(math.isfinite(_value(text.translate(_IGNORED), mark)) for mark in ".,")


def parse_numbers(cells: Mapping[tuple[int, str], str], point_is_usual: bool) -> list[float]:
    """Read cells, given by line and column, with the one decimal mark that suits them all.

    If both marks do, 1.234 is taken as it stands where `point_is_usual`; else that is an error.
    """
    texts = [text.translate(_IGNORED) for text in cells.values()]
    point, comma = ([_value(text, mark) for text in texts] for mark in ".,")
    failures = [sum(map(math.isnan, values)) for values in (point, comma)]
    best = point if failures[0] <= failures[1] else comma
    for ((line, column), text), value, other in zip(cells.items(), best, comma, strict=True):
        where = f"line {line} has {text!r} for {column}"
        if math.isnan(value):
            raise InputError(f"{where}. Write a number, with one decimal mark throughout.")
        if not any(failures) and value != other and ("," in text or not point_is_usual):
            raise InputError(
                f"{where}, which is ambiguous: it may be {value:g} or {other:g}. Write the numbers "
                "without thousands separators, and with other than three decimals."
            )
    return best
