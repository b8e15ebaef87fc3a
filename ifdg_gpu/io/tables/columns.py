"""Finding the columns of a table by their headings, whatever else the file holds."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.tables.cells import Cells, ways_to_split
from ifdg_gpu.io.tables.number_text import is_number

_LINES_BEFORE_HEADER = 50  # titles and notes; further down, numbers may pass for a header
# Units in brackets make a row of units of it, and a spreadsheet's #N/A or #REF! is a broken value.
_COMMENT = re.compile(r"#(?!.*\[|N/A$|[A-Z/0]+[!?]$)")
_UNIT_CELL = re.compile(r"[#\s(\[]*([A-Za-z°][\w°/^³]*)[)\]]?")

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""
Columns = dict[str, tuple[int, str]]
"""The place and the unit of each role."""


@dataclass(frozen=True)
class Body:
    """The rows of data below a header."""

    columns: Columns
    rows: list[Row]
    point_is_usual: bool

    def cell(self, row: list[str], role: str) -> str:
        place = self.columns[role][0] if role in self.columns else len(row)
        return row[place] if place < len(row) else ""

    def texts(self, roles: Sequence[str]) -> dict[tuple[int, str], str]:
        return {(line, role): self.cell(row, role) for line, row in self.rows for role in roles}


def numbered(cells: Cells) -> Iterator[Row]:
    return ((line, row) for line, row in enumerate(cells.rows, 1) if any(row))


def find_body(
    path: Path, columns_in: Callable[[list[str]], Columns], numeric: Sequence[str]
) -> Body | None:
    """Return the body under the header in which `columns_in` knows most, if there is one."""
    best: tuple[Columns, int, Iterator[Row], str] | None = None
    for cells in ways_to_split(path):
        rows = numbered(cells)
        for _, row in itertools.islice(rows, _LINES_BEFORE_HEADER):
            headings = [" ".join(cell[:80].lower().lstrip("#").split()) for cell in row]
            headings = headings[1:] if row[0] == "#" else headings
            if columns := columns_in(headings):
                if best is None or len(columns) > len(best[0]):
                    best = columns, len(headings), rows, cells.separator
                break
    return best and body_of(*best, numeric)


def body_of(
    columns: Columns, width: int, below: Iterator[Row], separator: str, numeric: Sequence[str]
) -> Body:
    """Drop comments and rules, and take in a row of units for the `numeric` roles."""
    rows = [(line, row) for line, row in below if not _COMMENT.match(row[0])]
    body = Body(dict(columns), rows, separator != ";")
    roles = [role for role in numeric if role in columns]
    if rows and all(units := [_UNIT_CELL.fullmatch(body.cell(rows[0][1], r)) for r in roles]):
        del rows[0]
        for role, unit in zip(roles, filter(None, units), strict=True):
            body.columns[role] = columns[role][0], unit[1].lower()
    rows[:] = [(line, row) for line, row in rows if not re.fullmatch(r"[-=:|+ ]*", "".join(row))]
    if not rows:
        raise InputError("the table has a header and no rows. Add them.")
    for line, row in rows:
        # A stray separator shifts the columns, and would make other numbers of them.
        if any(row[width:]) and (separator != " " or is_number(row[width])):
            raise InputError(
                f"line {line} has more columns than the header. Put quotes round text with "
                "separators in it, and round numbers with a decimal comma."
            )
    return body
