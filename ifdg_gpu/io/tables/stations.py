"""Tables of sources and of stations."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import si_factor
from ifdg_gpu.io.files.places import PathLike, naming
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.tables.cells import ways_to_split
from ifdg_gpu.io.tables.columns import Body, Columns, body_of, find_body, numbered
from ifdg_gpu.io.tables.number_text import is_number, parse_numbers
from ifdg_gpu.io.tables.positions import Positions

_TITLES = {
    "name": "station sta stn receiver node file filename path name code id source shot",
    "network": "network net",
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
_DEGREES = re.compile(r"(deg(rees?)?|°|dd|decimal degrees|wgs ?84)?[ _]?(e|n|east|north)?")
_NUMERIC = ("x", "y", "longitude", "latitude")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    """With the network in front, as in NET.STA, if the table has one; empty if it has no names."""
    positions: Positions

    @cached_property
    def _rows_by_key(self) -> list[dict[str, list[int]]]:
        found: list[dict[str, list[int]]] = [{} for _ in _keys("")]
        for row, name in enumerate(self.names):
            for level, key in zip(found, _keys(name), strict=True):
                level.setdefault(key, []).append(row)
        return found

    def positions_of_stations(self, names: Sequence[str]) -> Positions:
        """Look up NET.STA or STA. Either side may lack the network."""
        bare = [name.rpartition(".")[2] for name in self.names]
        rows = np.tile(np.arange(len(bare)), 2)
        positions = Positions(self.positions.values[rows], self.positions.geographic)
        spellings = ((name, name.rpartition(".")[2]) for name in names)
        return Table(self.path, self.names + bare, positions).positions_of(spellings, "station")

    def row_of(self, *spellings: str) -> int | None:
        """Return the row of a name, by the closest match that any of its spellings has."""
        for level, rows_by_key in enumerate(self._rows_by_key):
            for name in spellings:
                if rows := rows_by_key.get(_keys(name)[level]):
                    if np.ptp(self.positions.values[rows], axis=0).any():
                        raise InputError(
                            f"{self.path}: {len(rows)} rows match {name!r}, with different "
                            "positions. Remove one, or give the names in full."
                        )
                    return rows[0]
        return None

    def positions_of(self, names: Iterable[Sequence[str]], kind: str) -> Positions:
        """Return a position for each of several things, given the spellings of their names."""
        rows = []
        for spellings in names:
            if (row := self.row_of(*spellings)) is None:
                raise InputError(
                    f"{self.path}: there is no row for {kind} {spellings[0]}. Add one."
                )
            rows.append(row)
        return Positions(self.positions.values[rows], self.positions.geographic)

    def positions_of_files(self, files: Sequence[Path]) -> Positions:
        tails = ([f"{f.parent.name}/{f.name}", f.name, f.stem] for f in map(Path.absolute, files))
        spellings = ([str(file), *more] for file, more in zip(files, tails, strict=True))
        return self.positions_of(spellings, "the file")


def _keys(name: str) -> list[str]:
    """Return a name from its strictest form to its loosest."""
    folded = name.casefold().replace("\\", "/").removeprefix("./").rstrip("/")
    base = PureWindowsPath(folded).name
    # Spreadsheets turn the station 007 into the number 7.
    bare = re.sub(r"^0+(?=\d)", "", base)
    return [name, folded, "/".join(folded.split("/")[-2:]), base, bare]


def read_table(path: PathLike) -> Table:
    """Read names with x and y, or with longitude and latitude."""
    path = Path(str(path))
    with naming(path):
        body = find_body(path, _columns, _NUMERIC)
        return _without_header(path) if body is None else _from_body(path, body)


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
            return {r: found[r][0][:2] for r in (*pair, "name", "network") if r in found}
    return {}


def _from_body(path: Path, body: Body) -> Table:
    columns, rows, cell = body.columns, body.rows, body.cell
    pair = ("x", "y") if "x" in columns else ("longitude", "latitude")
    units = [columns[role][1] for role in pair]
    values = np.reshape(parse_numbers(body.texts(pair), body.point_is_usual), (-1, 2))
    geographic = pair[0] != "x" or all(unit and _DEGREES.fullmatch(unit) for unit in units)
    if not geographic:
        values *= [si_factor(unit, "length", role) for unit, role in zip(units, pair, strict=True)]
    elif odd := [unit for unit in units if not _DEGREES.fullmatch(unit)]:
        raise InputError(f"longitude and latitude have the unit {odd[0]!r}. Give decimal degrees.")
    names = [".".join(filter(None, (cell(r, "network"), cell(r, "name")))) for _, r in rows]
    return Table(path, names if "name" in columns else [], Positions(values, geographic))


def _without_header(path: Path) -> Table:
    """Read a STATIONS file of SPECFEM, or rows of a name, x and y."""
    layouts = {
        6: {"name": (0, ""), "network": (1, ""), "y": (2, ""), "x": (3, "")},
        3: {"name": (0, ""), "x": (1, ""), "y": (2, "")},
    }
    for cells in ways_to_split(path):
        rows = [(line, row) for line, row in numbered(cells) if not row[0].startswith("#")]
        columns = layouts.get(len(rows[0][1])) if rows else None
        if columns is None or not all(is_number(rows[0][1][columns[r][0]]) for r in "xy"):
            continue
        if len(columns) == 3 and is_number(rows[0][1][0]):
            break  # it might as well be x, y and elevation
        table = _from_body(
            path, body_of(columns, len(rows[0][1]), iter(rows), cells.separator, _NUMERIC)
        )
        geographic = _are_degrees(path, table.positions.values, order_known=len(columns) == 4)
        return Table(path, table.names, Positions(table.positions.values, geographic))
    raise InputError(
        "found no header that names the columns. Add a first row such as station,x,y or "
        "station,longitude,latitude, or file,x,y for sources."
    )


def _are_degrees(path: Path, values: HostArray, order_known: bool) -> bool:
    """Tell degrees from metres where a file does not say, or refuse to."""
    if order_known and (settings := path.with_name("Par_file")).is_file():
        pattern = rb"^SUPPRESS_UTM_PROJECTION *= *\.(true|false)"
        if found := re.search(pattern, read_start(settings, 100_000), re.M | re.I):
            return found[1].lower() == b"false"
    extent, (largest_x, largest_y) = np.ptp(values, axis=0).max(), np.abs(values).max(axis=0)
    if max(largest_x, largest_y) > 360 or (order_known and largest_y > 90):
        return False
    # No model is as small as a few metres, and SPECFEM's one zone of UTM spans a few degrees.
    if order_known and not 5 <= extent <= 15:
        return bool(extent < 5)
    raise InputError(
        "the positions may be in metres or in degrees. Give a table whose header says which: "
        "station,x,y or station,longitude,latitude."
    )
