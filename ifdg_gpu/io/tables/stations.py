"""Tables of sources and of stations."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, note
from ifdg_gpu.io.files.places import PathLike, naming
from ifdg_gpu.io.tables.cells import Cells, cells_of_frame, ways_to_split
from ifdg_gpu.io.tables.columns import Body, Columns, body_of, find_body, numbered
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.number_text import is_number
from ifdg_gpu.io.tables.par_file import read_par_file
from ifdg_gpu.io.tables.positions import Positions
from ifdg_gpu.io.tables.scale import (
    DEGREES,
    Measure,
    check_not_degrees,
    may_be_degrees,
    numbers_in_si,
)

_TITLES = {
    "name": "station sta stn receiver node file filename path name code id source shot",
    "network": "network net",
    "location": "location loc",
    "system": "coordinates",
    "x": "x easting east utmx sx gx",
    "y": "y northing north utmy sy gy",
    "longitude": "longitude lon long lng stlo",
    "latitude": "latitude lat stla",
}
_ROLES = {title: role for role, titles in _TITLES.items() for title in titles.split()}
_HEADING = re.compile(
    r"(?:(?:source|station|receiver|file|utm)[ _-]*)?([a-z]+?)(?:[ _-]*(?:name|code|id|coord\w*))?"
    r"(?:[ _/]+(?:in )?([^\s(\[]+)|[ _]*[(\[]\s*(.*?)\s*[)\]])?"
)
_NUMERIC = ("x", "y", "longitude", "latitude")
_METRES = {"x": Measure("length", 0, 2e7, "y"), "y": Measure("length", 0, 2e7, "x")}
_HEADERLESS = {
    6: {"name": (0, ""), "network": (1, ""), "y": (2, ""), "x": (3, "")},  # SPECFEM's STATIONS
    3: {"name": (0, ""), "x": (1, ""), "y": (2, "")},
}
_NO_HEADER = (
    "found no header that names the columns. Add a first row such as station,x,y or "
    "station,longitude,latitude, or file,x,y for sources."
)


def read_table(path: PathLike) -> Table:
    """Read names with x and y, or with longitude and latitude."""
    path = Path(str(path))
    with naming(path):
        body = find_body(ways_to_split(path), _columns, _NUMERIC)
        return _without_header(path) if body is None else _with_header(path, body)


def table_of_frame(frame: Any) -> Table:
    with naming(title := "The DataFrame"):
        if (body := find_body([cells_of_frame(frame)], _columns, _NUMERIC)) is None:
            raise InputError(
                "name its columns station, x and y, or station, longitude and latitude."
            )
        return _with_header(title, body)


def _columns(row: list[str]) -> Columns:
    """Return the known columns, if this row is the header."""
    found: dict[str, list[tuple[int, str, str]]] = {}
    for place, cell in enumerate(row):
        heading = _HEADING.fullmatch(cell)
        if heading and heading[1] in _ROLES:
            unit = heading[2] or heading[3] or ""
            found.setdefault(_ROLES[heading[1]], []).append((place, unit, heading[1]))
    for pair in (("x", "y"), ("longitude", "latitude")):
        if all(role in found for role in pair):
            for role in pair:
                if len(found[role]) > 1:
                    titles = " and ".join(repr(row[place]) for place, *_ in found[role])
                    raise InputError(f"both {titles} may be the column {role}. Rename one.")
            found.get("name", []).sort(key=lambda match: _TITLES["name"].split().index(match[2]))
            return {
                r: found[r][0][:2]
                for r in (*pair, "name", "network", "location", "system")
                if r in found
            }
    return {}


def _with_header(path: Path | str, body: Body) -> Table:
    table = _from_body(path, body)
    if not table.positions.geographic and "system" not in body.columns:
        check_not_degrees(body, table.positions.values)
    if body.unused:
        note(f"{path}: these columns are not used: {listed(body.unused)}.")
    return table


def _from_body(path: Path | str, body: Body) -> Table:
    pair = ("x", "y") if "x" in body.columns else ("longitude", "latitude")
    units = [body.columns[role][1] for role in pair]
    # MSNoise says DEG or UTM in a column of its own.
    in_degrees = {text.lower().startswith("deg") for text in body.texts("system")}
    if len(in_degrees) > 1:
        raise InputError("some rows are in degrees and some are not. Give all in the same way.")
    geographic = pair[0] != "x" or all(in_degrees) or all(u and DEGREES.fullmatch(u) for u in units)
    if geographic and (odd := [unit for unit in units if not DEGREES.fullmatch(unit)]):
        raise InputError(f"longitude and latitude have the unit {odd[0]!r}. Give decimal degrees.")
    columns = numbers_in_si(body, dict.fromkeys(pair, Measure(None)) if geographic else _METRES)
    codes = zip(body.texts("network"), body.texts("name"), strict=True)
    return Table(
        path,
        [".".join(filter(None, parts)) for parts in codes] if "name" in body.columns else [],
        Positions(np.column_stack(list(columns.values())), geographic),
        body.texts("location") if "location" in body.columns else (),
    )


def _without_header(path: Path) -> Table:
    """Read a STATIONS file of SPECFEM, or rows of a name, x and y."""
    failures = []
    for cells in ways_to_split(path):
        try:
            if (table := _headerless(path, cells)) is not None:
                return table
        except InputError as error:  # tabs may be mixed with spaces, which another way splits
            failures.append(error)
    raise failures[0] if failures else InputError(_NO_HEADER)


def _headerless(path: Path, cells: Cells) -> Table | None:
    rows = [(line, row) for line, row in numbered(cells) if not row[0].startswith("#")]
    first = rows[0][1] if rows else []
    columns = _HEADERLESS.get(len(first))
    if columns is None or not all(is_number(first[columns[role][0]]) for role in "xy"):
        return None
    if len(first) == 3 and is_number(first[0]):
        return None  # it might as well be x, y and elevation
    body = body_of(columns, [""] * len(first), iter(rows), cells.separator, _NUMERIC)
    table, depths = _from_body(path, body), None
    if len(first) == 6:
        body.columns["burial"] = 5, ""
        if all(map(is_number, body.texts("burial"))):
            depths = numbers_in_si(body, {"burial": Measure("length")})["burial"]
    geographic = _are_degrees(path, table.positions.values, is_specfem=len(first) == 6)
    return replace(table, positions=Positions(table.positions.values, geographic), depths=depths)


def _are_degrees(path: Path, values: HostArray, is_specfem: bool) -> bool:
    """Tell degrees from metres where a file does not say, or refuse to."""
    if not is_specfem:
        if not may_be_degrees(values):
            return False
    elif suppressed := read_par_file(path.with_name("Par_file")).get("SUPPRESS_UTM_PROJECTION"):
        return suppressed == "false"
    elif (np.abs(values).max(axis=0) > (360, 90)).any():
        return False
    # No model is as small as a few metres, and SPECFEM's one zone of UTM spans a few degrees.
    elif not 5 <= (extent := np.ptp(values, axis=0).max()) <= 15:
        return bool(extent < 5)
    raise InputError(
        "the positions may be in metres or in degrees. Give a table whose header says which: "
        "station,x,y or station,longitude,latitude."
    )
