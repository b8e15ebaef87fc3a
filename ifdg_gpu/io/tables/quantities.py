"""Tables of physical quantities: layered models, dispersion curves and water depths."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, is_unit_of, si_factor
from ifdg_gpu.io.tables.columns import Columns, find_body
from ifdg_gpu.io.tables.number_text import parse_numbers

# Headings are compared without their spaces, dashes and underscores.
_ROLES: dict[str, tuple[Quantity | None, str]] = {
    "thickness": ("length", "thickness thick thk h dz layerthickness"),
    "vp": ("velocity", "vp alpha pvelocity pwavevelocity velocityp"),
    "vs": ("velocity", "vs beta svelocity swavevelocity shearvelocity velocitys"),
    "density": ("density", "density rho dens"),
    "depth": ("length", "depth z"),
    "water_depth": ("length", "waterdepth depth bathymetry z"),
    "x": ("length", "x easting east utmx"),
    "y": ("length", "y northing north utmy"),
    "frequency": ("frequency", "frequency freq f"),
    "phase_velocity": ("velocity", "phasevelocity velocity c"),
    "phase_velocity_std": ("velocity", "phasevelocitystd velocitystd std sigma error"),
    "strength": (None, "strength power weight"),
    "mode": (None, "mode"),
}
_BRACKETS = re.compile(r"(.*?)[ _]*[(\[]\s*(.*?)\s*[)\]]")
_NO_VALUE = re.compile(r"|[-?∞\u2013\u2014]+|nan|n/?a|#n/a|null|inf\w*|half[-_ ]?space", re.I)


def _unit_in(heading: str, role: str) -> str | None:
    """Return the unit, which may be empty, if the heading is one of the role's."""
    quantity, titles = _ROLES[role]
    if bracketed := _BRACKETS.fullmatch(heading):
        splits = [(bracketed[1], bracketed[2])]
    else:
        gaps = re.finditer(r"[ _/,]+(in )?", heading)
        splits = [(heading[: gap.start()], heading[gap.end() :].replace("_", "/")) for gap in gaps]
        splits = [(heading, ""), *(s for s in splits if quantity and is_unit_of(s[1], quantity))]
    return next((u for title, u in splits if re.sub("[-_ ]", "", title) in titles.split()), None)


def read_numbers(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), may_lack: Sequence[str] = ()
) -> dict[str, HostArray]:
    """Return columns by role, in SI units. Empty cells are NaN in those that `may_lack` values."""
    roles = [*required, *optional]

    def columns_in(headings: list[str]) -> Columns:
        found = {
            role: [(n, u) for n, h in enumerate(headings) if (u := _unit_in(h, role)) is not None]
            for role in roles
        }
        if not all(found[role] for role in required):
            return {}
        for role in (role for role in roles if len(found[role]) > 1):
            titles = " and ".join(repr(headings[place]) for place, _ in found[role])
            raise InputError(f"both {titles} may be the column {role}. Rename one.")
        return {role: found[role][0] for role in roles if found[role]}

    if (body := find_body(path, columns_in, [role for role in roles if _ROLES[role][0]])) is None:
        raise InputError(
            f"found no header that names the columns. Add a first row such as {','.join(required)}."
        )
    texts = body.texts(list(body.columns))
    given = {k: t for k, t in texts.items() if k[1] not in may_lack or not _NO_VALUE.fullmatch(t)}
    numbers = dict(zip(given, parse_numbers(given, body.point_is_usual), strict=True))
    columns = {}
    for role, (_, unit) in body.columns.items():
        quantity = _ROLES[role][0]
        factor = si_factor(unit, quantity, role) if quantity else 1
        columns[role] = factor * np.array([numbers.get((n, role), np.nan) for n, _ in body.rows])
    return columns
