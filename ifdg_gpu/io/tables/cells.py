"""The cells of a table, from text with any separator or from a spreadsheet."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.io.files.text import decode_text, read_small_file

MAX_TABLE_BYTES = 50_000_000
MAX_ROWS = 1_000_000
# A word or a quoted phrase, with the unit in brackets that may follow it.
_WORD = re.compile(r'"([^"]*)"|([^\s(\[]+\s*[(\[][^)\]]*[)\]](?!\S)|\S+)')


class Cells(NamedTuple):
    separator: str
    rows: Iterator[list[str]]
    """One for each line."""


def ways_to_split(path: Path) -> Iterator[Cells]:
    """Yield the table split at each separator that it might have, or each of its sheets."""
    data = read_small_file(path, MAX_TABLE_BYTES, "a table")
    if data.startswith(b"PK\3\4"):
        yield from _sheets(data)
        return
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old Excel file. Save it as .xlsx or .csv.")
    lines = decode_text(data).replace("\0", "").split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError(f"a table has at most {MAX_ROWS:,} rows. Check that this is one.")
    # A quoted cell may hold line breaks. Its lines are joined, and keep their places in the count.
    unpaired = [number for number, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(unpaired[::2], unpaired[1::2], strict=False):
        if re.search(r'(^|[;,|\t] ?)"[^"]*$', lines[first]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
    for separator in ";\t|,":
        yield Cells(separator, map(_split, lines, itertools.repeat(separator)))
    yield Cells(" ", ([a or b for a, b in _WORD.findall(line[:2000])] for line in lines))


def cells_of_frame(frame: Any) -> Cells:
    """Return a pandas DataFrame as a table. An index that holds names is a column too."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names="id", allow_duplicates=True)
    rows = [frame.columns, *frame.astype(object).where(frame.notna(), "").to_numpy()]
    return Cells("sheet", ([str(cell).strip() for cell in row] for row in rows))


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _sheets(data: bytes) -> list[Cells]:
    openpyxl = import_extra("openpyxl", "formats", "Reading a spreadsheet")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 10 * MAX_TABLE_BYTES:
                raise ValueError("it is too large once unpacked")
        sheets = []
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True):
            sheet.reset_dimensions()
            rows = sheet.iter_rows(values_only=True)
            texts = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
            sheets.append(Cells("sheet", iter(texts)))
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise InputError(f"this is no readable .xlsx file ({error}). Save it as .csv.") from error
    return sheets
