"""The dispersion curves of one place, from a table or from SURF96's rows."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.io.files.text import decode_text, read_small_file
from ifdg_gpu.io.tables.cells import MAX_TABLE_BYTES
from ifdg_gpu.io.tables.number_text import parse_numbers
from ifdg_gpu.io.tables.quantities import read_numbers

_VALUES = "phase_velocity", "phase_velocity_std"
_WAVES = {"R": "rayleigh", "L": "love"}
_KINDS = {"C": "phase velocity", "U": "group velocity", "G": "attenuation"}
_SURF96_NUMBERS = "mode", "period", *_VALUES


def read_curves(path: Path, wave: str = "auto") -> xr.Dataset:
    """The attribute `wave` is set if the file names it."""
    lines = decode_text(read_small_file(path, MAX_TABLE_BYTES, "a table")).upper().split("\n")
    fields = {
        number: re.split(r"[\s;]+" if re.search(r"\s", line.strip()) else "[,;]", line.strip())
        for number, line in enumerate(lines, 1)
        if re.match(r"\s*SURF96[\s,;]+\w[\s,;]", line)
    }
    attrs = {}
    if fields:
        table, attrs["wave"] = _surf96(path, fields, wave)
    else:
        table = read_numbers(path, ("frequency|period", _VALUES[0]), ("mode", _VALUES[1]), _VALUES)
    if "period" in table:
        if not (table["period"] > 0).all():
            raise InputError(f"a period is {table['period'].min():g} s. Each must be above 0.")
        table["frequency"] = 1 / table.pop("period")
    else:
        _check_not_periods(path, table)
    dims = [dim for dim in ("mode", "frequency") if dim in table]
    rows = xr.Dataset({name: ("row", column) for name, column in table.items()}, attrs=attrs)
    if len(np.unique(rows[dims].to_array().values, axis=1).T) < rows.sizes["row"]:
        raise InputError(
            "several rows have the same frequency. A table holds the curves of one node, with "
            "a column 'mode' if there are several; give a cube as .zarr or .nc."
        )
    if "mode" not in dims:
        return rows.swap_dims(row="frequency").sortby("frequency")
    return rows.set_index(row=dims).unstack("row").sortby(dims)


def _check_not_periods(path: Path, table: dict[str, HostArray]) -> None:
    steps = np.diff(table["phase_velocity"][np.argsort(table["frequency"])])
    if "mode" not in table and len(steps) > 1 and (steps > 0).all():
        warn(
            f"{path}: the velocity rises with frequency throughout, as it does only where the "
            "ground softens with depth. If those are periods, head the column 'period (s)'."
        )


def _surf96(path: Path, rows: dict[int, list[str]], wave: str) -> tuple[dict[str, HostArray], str]:
    """A row has the wave, the kind, a flag, the mode, the period (s), and km/s with its error."""
    for line, row in rows.items():
        if len(row) < 8 or row[1] not in _WAVES or row[2] not in _KINDS:
            raise InputError(f"line {line} is not as in SURF96 R C X 0 1.0 1.087 0.02. Mend it.")
    held = {_WAVES[row[1]] for row in rows.values() if row[2] == "C"}
    wave = wave if wave != "auto" else "love" if held == {"love"} else "rayleigh"
    used = {n: row for n, row in rows.items() if (_WAVES[row[1]], row[2]) == (wave, "C")}
    others = {
        f"{_WAVES[row[1]].title()} {_KINDS[row[2]]}" for n, row in rows.items() if n not in used
    }
    left_out = " and ".join(sorted(others))
    if not used:
        raise InputError(f"it holds {left_out}, and {wave.title()} phase velocity is needed.")
    if others:
        warn(f"{path}: the rows of {left_out} are left out.")
    cells = {
        (line, role): text
        for line, row in used.items()
        for role, text in zip(_SURF96_NUMBERS, row[4:], strict=False)
    }
    numbers = np.reshape(parse_numbers(cells, True), (-1, 4)) * [1, 1, 1e3, 1e3]
    return dict(zip(_SURF96_NUMBERS, numbers.T, strict=True)), wave
