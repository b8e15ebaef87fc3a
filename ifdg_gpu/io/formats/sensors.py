"""What is known of a channel, whichever file says it."""

import math
from typing import Any, NamedTuple

ALWAYS = -(2**63), 2**63 - 1
_LETTERS = {"E": "X", "N": "Y", "H": "P", "3": "Z"}


class Sensor(NamedTuple):
    """A channel during one epoch. None is not known."""

    position: tuple[float, float, bool] | None = None
    """x and y, and whether they are longitude and latitude."""
    azimuth: float | None = None
    dip: float | None = None
    """Degrees clockwise from north, and down from level, of the motion that counts as positive."""
    response: Any = None
    """ObsPy's, which holds the gain and the polarity too."""
    epoch: tuple[int, int] = ALWAYS
    """Its start and its end, in ns since 1970."""

    def over(self, other: "Sensor") -> "Sensor":
        """Return this one, with the other's word where it has none."""
        return Sensor(*(a if a is not None else b for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]


def angle(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def component_of(channel: str) -> str:
    """Return our name for a channel code such as 00.BHE or BDH. 1 and 2 stay as they are."""
    code = channel.rpartition(".")[2].upper()
    return "P" if len(code) == 3 and code[1] == "D" else _LETTERS.get(code[-1:], code[-1:])
