"""From the text after a flag to its value. Each function takes that text, and the flag's name."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, even_steps, parse_quantity

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.settings import Stencils
    from ifdg_gpu.gradiometry.windowing.fan import Fan
    from ifdg_gpu.gradiometry.windowing.torus import Torus
    from ifdg_gpu.interferometry.plan import SourceChoice

TORUS_FIELDS: dict[str, Quantity] = {
    "inner_velocity": "velocity",
    "outer_velocity": "velocity",
    "inner_time": "time",
    "outer_time": "time",
    "taper": "time",
}
_MOST_STEPS = 10_000


def _split(text: str) -> list[str]:
    """Split at commas, semicolons, and spaces that do not come before a unit."""
    return re.split(r"\s*[,;]\s*|\s+(?=[-+.\d])", text.strip())


def quantities(text: str, flag: str, kind: Quantity) -> list[float]:
    return [parse_quantity(part, kind, flag) for part in _split(text)]


def whole_numbers(text: str, flag: str) -> list[int]:
    if not all(part.isdecimal() for part in _split(text)):
        raise InputError(f"{flag} is {text!r}; give whole numbers, as in 0,1.")
    return [int(part) for part in _split(text)]


def number(text: str, flag: str, kind: type = float) -> Any:
    try:
        return kind(text)
    except ValueError:
        whole = "whole " * (kind is int)
        raise InputError(f"{flag} is {text!r}; give a {whole}number, or see --help.") from None


def number_or_file(text: str, flag: str, kind: Quantity) -> float | str:
    is_number = re.fullmatch(r"\s*[-+.\d][-+.,\deE]*\s*[^.]*", text) and not Path(text).exists()
    return parse_quantity(text, kind, flag) if is_number else text


def spacing(text: str, flag: str) -> float:
    if (length := parse_quantity(text, "length", flag)) <= 0:
        raise InputError(f"{flag} is {text!r}; give auto or a spacing above 0.")
    return length


def depths(text: str, flag: str) -> list[float]:
    if text.count(":") != 2:
        return quantities(text, flag, "length")
    start, stop, step = (parse_quantity(part, "length", flag) for part in text.split(":"))
    return even_steps(start, stop, step, flag, _MOST_STEPS)


def torus(text: str, flag: str) -> "Torus":
    from ifdg_gpu.gradiometry.windowing.torus import Torus

    if len(parts := _split(text)) not in (4, 5):
        raise InputError(
            f"{flag} is {text!r}. Give auto, none, or the inner and outer velocity, the inner and "
            "outer time, and optionally the taper, as in 0.83km/s,0.83km/s,5s,-5s,1s."
        )
    fields = zip(parts, TORUS_FIELDS.items(), strict=False)
    return Torus(*(parse_quantity(part, kind, f"The torus's {n}") for part, (n, kind) in fields))


def evenly(listed: list[float] | None, count: int, **ends: float | None) -> list[float] | None:
    """Return the values listed, or else those of three flags: lowest, highest and step."""
    flags, (low, high, step) = [f"--{name}" for name in ends], ends.values()
    if (low, high, step) == (None, None, None):
        return listed
    if listed is not None or low is None or high is None or not low < high:
        raise InputError(f"Give {flags[0]} and a higher {flags[1]}, or else a list, and not both.")
    step = (high - low) / (count - 1) if step is None else step
    return even_steps(low, high, step, flags[2], _MOST_STEPS)


def points(texts: list[str] | None) -> list[tuple[float, float]]:
    pairs = [quantities(text, "--point", "length") for text in texts or []]
    for text, pair in zip(texts or [], pairs, strict=True):
        if len(pair) != 2:
            raise InputError(f"--point is {text!r}; give x and y, as in 26km,56km.")
    return [(x, y) for x, y in pairs]


def fan(rows: list[str] | None) -> "Fan | None":
    from ifdg_gpu.gradiometry.windowing.fan import Fan

    if not rows:
        return None
    parts = [_split(row) for row in rows]
    if {len(row) for row in parts} != {3} and [len(row) for row in parts] != [2]:
        raise InputError(
            f"--fan is {' '.join(rows)!r}. Give the slowest and the fastest velocity, as in "
            "1.2km/s,1.8km/s; or repeat the flag with a frequency first, as in 0.3Hz,1500,2200."
        )
    slowest, fastest = (
        [parse_quantity(row[n], "velocity", "--fan") for row in parts] for n in (-2, -1)
    )
    if len(parts[0]) == 2:
        return Fan(slowest[0], fastest[0])
    return Fan(slowest, fastest, [parse_quantity(row[0], "frequency", "--fan") for row in parts])


def stencils(calibration: Any, smoothing: Any, correct: bool) -> "Stencils | None":
    from ifdg_gpu.gradiometry.settings import Stencils

    if (calibration, smoothing, correct) == (None, None, False):
        return None
    speed = {None: "auto", "none": None}.get(calibration, calibration)
    return Stencils(speed, "auto" if smoothing is None else smoothing, correct)  # type: ignore[arg-type]


def sources(text: str | None) -> "SourceChoice":
    """Return the virtual sources that a list of names, or a file, stands for."""
    from ifdg_gpu.io.files.text import decode_text, read_start
    from ifdg_gpu.io.tables.cells import MAX_TABLE_BYTES
    from ifdg_gpu.io.tables.stations import read_table

    if text is None or len(text) > 255 or not Path(text).is_file():
        return None if text is None else text.split(",")
    lines = decode_text(read_start(Path(text), MAX_TABLE_BYTES)).split("\n")
    names = [name for line in lines if (name := line.strip().strip('"'))]
    if names and all(re.fullmatch(r"[\w.-]+", name) for name in names):
        return names[names[0].lower() in ("station", "source", "name") :]
    table = read_table(text)
    if not table.names and table.positions.geographic:
        raise InputError(f"{text}: name the sources' stations, or give their x and y in m.")
    return table.names or table.positions.values


def as_typed(path: Path, key: str, value: Any, repeatable: bool) -> Any:
    """Return a TOML value as it would be typed after its flag."""
    if repeatable:
        listed = value if isinstance(value, list) else [value]
        # A list of bare numbers is one value, such as a point.
        if not all(isinstance(item, list | str) for item in listed):
            listed = [listed]
        return [as_typed(path, key, item, False) for item in listed]
    if key == "stages" and isinstance(value, list) and any(isinstance(v, dict) for v in value):
        return json.dumps([v if isinstance(v, dict) else {"fmax": v} for v in value], default=str)
    if isinstance(value, dict):
        fields = [name for name in TORUS_FIELDS if name in value or name != "taper"]
        if key != "torus" or value.keys() != set(fields):
            raise InputError(
                f"{path}: [{key}] is not a valid table. Only [torus] can be one, with the keys "
                f"{', '.join(TORUS_FIELDS)} (the last is optional)."
            )
        value = [value[name] for name in fields]
    return ",".join(map(str, value)) if isinstance(value, list) else str(value).strip()
