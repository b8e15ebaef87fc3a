"""Finding the columns of a table by their headings, whatever else the file holds."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.tables.cells import Cells
from ifdg_gpu.io.tables.number_text import is_number

_LINES_BEFORE_HEADER = 50  # titles and notes; further down, numbers may pass for a header
# Units in brackets make a row of units of it, and a spreadsheet's #N/A or #REF! is a broken value.
_COMMENT = re.compile(r"#(?!.*\[|N/A$|[A-Z/0]+[!?]$)")
_UNIT_CELL = re.compile(r"[#\s(\[]*([A-Za-z°][\w°/^³]*)[)\]]?")
# In capitals, the short ones may be stations.
_SUMMARY = re.compile(r"(?i:(grand )?totals?|average):?|([Ss]um|[Mm]ean):?")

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
    unused: Sequence[str] = ()
    """The headings of the other columns that hold anything."""

    def cell(self, row: list[str], role: str) -> str:
        place = self.columns[role][0] if role in self.columns else len(row)
        return row[place] if place < len(row) else ""

    def texts(self, role: str) -> list[str]:
        return [self.cell(row, role) for _, row in self.rows]


def numbered(cells: Cells) -> Iterator[Row]:
    return ((line, row) for line, row in enumerate(cells.rows, 1) if any(row))


def find_body(
    ways: Iterable[Cells], columns_in: Callable[[list[str]], Columns], numeric: Sequence[str]
) -> Body | None:
    """Return the body under the header in which `columns_in` knows most, if there is one."""
    best: tuple[Columns, list[str], Iterator[Row], str] | None = None
    for cells in ways:
        rows = numbered(cells)
        for _, row in itertools.islice(rows, _LINES_BEFORE_HEADER):
            headings = [" ".join(cell[:80].lower().lstrip("#").split()) for cell in row]
            headings = headings[1:] if row[0] == "#" else headings
            if columns := columns_in(headings):
                if best is None or len(columns) > len(best[0]):
                    best = columns, row[-len(headings) :], rows, cells.separator
                break
    return best and body_of(*best, numeric)


def body_of(
    columns: Columns,
    headings: list[str],
    below: Iterator[Row],
    separator: str,
    numeric: Sequence[str],
) -> Body:
    """Drop comments, rules and totals, and take in a row of units for the `numeric` roles."""
    rows = [(line, row) for line, row in below if not _COMMENT.match(row[0])]
    width, used = len(headings), {place for place, _ in columns.values()}
    others = (n for n in range(width) if n not in used and headings[n])
    unused = [headings[n] for n in others if any(row[n:] and row[n] for _, row in rows)]
    body = Body(dict(columns), rows, separator != ";", unused)
    roles = [role for role in numeric if role in columns]
    if rows and all(units := [_UNIT_CELL.fullmatch(body.cell(rows[0][1], r)) for r in roles]):
        del rows[0]
        for role, unit in zip(roles, filter(None, units), strict=True):
            body.columns[role] = columns[role][0], unit[1].lower()
    rows[:] = [(line, row) for line, row in rows if not re.fullmatch(r"[-=:|+ ]*", "".join(row))]
    while rows and _SUMMARY.fullmatch(next(filter(None, rows[-1][1]))):
        del rows[-1]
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
