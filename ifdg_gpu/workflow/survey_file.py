"""The TOML file of a survey. Its tables take the settings of the commands of the same name."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, parse_quantity
from ifdg_gpu.dispersion.inversion.settings import InversionSettings
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.io.files.places import locate, naming
from ifdg_gpu.io.tables.config import advice_on, read_toml
from ifdg_gpu.workflow import parsing

Parse = Callable[[str, str], Any]


def _amount(kind: Quantity) -> Parse:
    return lambda text, key: parse_quantity(text, kind, key)


def _or(parse: Parse, **words: Any) -> Parse:
    return lambda text, key: words[text.lower()] if text.lower() in words else parse(text, key)


def _text(text: str, key: str) -> str:
    return text


def _word(text: str, key: str) -> str:
    return text.lower()


def _switch(text: str, key: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise InputError(f"{key} is {text!r}; write true or false.")
    return text.lower() == "true"


_WHOLE = partial(parsing.number, kind=int)
_GROUPS: dict[str, dict[str, Parse]] = {
    "": {
        "records gathers stations sources axes memory": _text,
        "backend": _word,
        "water_depth": partial(parsing.number_or_file, kind="length"),
    },
    "correlate": {
        "max_lag window": _amount("time"),
        "fmin fmax": _amount("frequency"),
        "overlap": parsing.number,
        "burst": _or(parsing.number, none=None),
        "normalisation": _word,
        "sources channels components start end": _text,
        "equalise skip_missing halves": _switch,
    },
    "run": {
        "fmin fmax df": _amount("frequency"),
        "frequencies": partial(parsing.quantities, kind="frequency"),
        "preset side method": _word,
        "torus": _or(parsing.torus, auto="auto", none=None),
        "follow anisotropy repair correct_magnitude": _switch,
        "fan component": _text,
        "radius": _or(_amount("length"), auto="auto"),
        "regrid": _or(parsing.spacing, auto=True, true=True, false=False),
        "calibration": _or(_amount("velocity"), auto="auto", none="none"),
        "smoothing": _or(parsing.number, auto="auto", none=0),
        "modes": parsing.whole_numbers,
        "median_size": _or(_WHOLE, auto="auto"),
    },
    "invert": {
        "method wave": _word,
        "modes": parsing.whole_numbers,
        "vp": partial(parsing.number_or_file, kind="velocity"),
        "density": partial(parsing.number_or_file, kind="density"),
        "vp_vs_ratio error_floor": parsing.number,
        "water_velocity": _amount("velocity"),
        "water_density": _amount("density"),
        "vs_bounds": partial(parsing.quantities, kind="velocity"),
        "smoothing": _amount("length"),
        "depths": parsing.depths,
        "fill": _switch,
        "point points": _text,
        "stride steps seed": _WHOLE,
    },
}
PARSERS = {
    table: {key: parse for keys, parse in groups.items() for key in keys.split()}
    for table, groups in _GROUPS.items()
}
_LISTS = ("records", "gathers", "fan", "point", "points")
# Maps from noise have about this much error that neighbouring frequencies share. Weighted by the
# error bars alone, an inversion would turn it into layers.
_SHARED_ERROR = 0.01


@dataclass(frozen=True)
class Survey:
    """Paths are as seen from where the program runs."""

    file: Path
    records: list[str]
    gathers: list[str]
    stations: str | None
    sources: str | None
    axes: str | None
    memory: str | None
    backend: str | None
    correlate: dict[str, Any]
    """Only what was given, since the rest is chosen from the data."""
    run: Settings
    invert: InversionSettings


def is_table(sources: str) -> bool:
    """Tell a file from a list of names, which may be too long for a path."""
    return os.path.isfile(sources)  # noqa: PTH113


def read_survey(file: Path) -> Survey:
    content = read_toml(file)
    with naming(file):
        tables = {name: content.pop(name, {}) for name in ("correlate", "run", "invert")}
        for name, table in tables.items():
            if not isinstance(table, dict):
                raise InputError(f"'{name}' must be a table. Write it as [{name}].")
            # As flags of that command, these would stand in its table.
            content |= {key: table.pop(key) for key in {*table} & {*PARSERS[""]} - {*PARSERS[name]}}
        top, correlate, run, invert = (
            _parsed(file, *own) for own in {"": content, **tables}.items()
        )
        if bool(top.get("records")) == bool(top.get("gathers")):
            raise InputError('give either records = "FOLDER" or gathers = "FOLDER", and not both.')
        if "water_depth" not in top:
            raise InputError(
                'water_depth is missing. Add it, as in water_depth = "700m"; 0 on land.'
            )
        if top.get("gathers") and correlate:
            raise InputError("[correlate] is for records, and these are gathers. Remove it.")

        def beside(value: Any) -> Any:
            is_local = isinstance(value, str) and isinstance(locate(value), Path)
            return str(file.parent / Path(value).expanduser()) if is_local else value

        if is_table(beside(correlate.get("sources", ""))):
            correlate["sources"] = beside(correlate["sources"])
        choices = (
            run.pop("calibration", None),
            run.pop("smoothing", None),
            run.pop("correct_magnitude", False),
        )
        run |= {"stencils": parsing.stencils(*choices), "fan": parsing.fan(run.get("fan"))}
        invert |= {name: beside(invert[name]) for name in ("vp", "density") if name in invert}
        points = [*invert.pop("point", []), *invert.pop("points", [])]
        invert = {"error_floor": _SHARED_ERROR, "points": parsing.points(points) or None} | invert
        return Survey(
            file,
            records=list(map(beside, top.get("records", []))),
            gathers=list(map(beside, top.get("gathers", []))),
            **{name: beside(top.get(name)) for name in ("stations", "sources")},
            **{name: top.get(name) for name in ("axes", "memory", "backend")},
            correlate=correlate,
            run=Settings(**run),
            invert=InversionSettings(beside(top["water_depth"]), **invert),
        )


def _parsed(file: Path, table: str, values: Mapping[str, Any]) -> dict[str, Any]:
    parsers, found = PARSERS[table], {}
    for key, value in values.items():
        if key not in parsers:
            homes = [f"[{name}]" for name in PARSERS if key in PARSERS[name]]
            advice = (
                f"Put it under {' or '.join(homes)}." if homes else advice_on(key, sorted(parsers))
            )
            raise InputError(
                f"there is no setting {key!r}{f' in [{table}]' * bool(table)}. {advice}"
            )
        if isinstance(value, str) and not value.strip():
            raise InputError(f"{key} is empty. Give it a value, or remove the line.")
        typed = parsing.as_typed(file, key, value, key in _LISTS)
        found[key] = typed if key in _LISTS else parsers[key](typed, key)
    return found
