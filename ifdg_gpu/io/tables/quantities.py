"""Tables of physical quantities: layered models, dispersion curves and water depths."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, warn
from ifdg_gpu.datasets.units import is_unit_of
from ifdg_gpu.io.tables.cells import ways_to_split
from ifdg_gpu.io.tables.columns import Columns, find_body
from ifdg_gpu.io.tables.scale import Measure, check_not_degrees, numbers_in_si

_SPEEDS = 10, 20e3
_ERRORS = "std stddev stdev sd sigma error err uncertainty unc"
_VELOCITIES = "phasevelocity phasevel velocity vel c v vph vphase cph vr"
# Headings are compared without their spaces, dots, dashes and underscores.
_ROLES: dict[str, tuple[Measure, str]] = {
    "thickness": (Measure("length", 0, 200e3), "thickness thick thk h dz layerthickness"),
    "vp": (Measure("velocity", *_SPEEDS, "vs"), "vp alpha pvelocity pwavevelocity velocityp"),
    "vs": (
        Measure("velocity", *_SPEEDS, "vp"),
        "vs beta svelocity swavevelocity shearvelocity velocitys",
    ),
    "density": (Measure("density", 25), "density rho dens"),
    "depth": (Measure("length", 0, 400e3), "depth z"),
    "water_depth": (Measure("length", 0, 11e3), "waterdepth depth bathymetry z"),
    "x": (Measure("length", 0, 2e7, "y"), "x easting east utmx"),
    "y": (Measure("length", 0, 2e7, "x"), "y northing north utmy"),
    "frequency": (Measure("frequency"), "frequency freq f"),
    "period": (Measure("time"), "period per t"),
    "phase_velocity": (Measure("velocity", *_SPEEDS, "phase_velocity_std"), _VELOCITIES),
    "phase_velocity_std": (
        Measure("velocity", partner="phase_velocity"),
        " ".join(
            f"{value}{error} {error}{value} d{value or 'c'} standarddeviation standarderror"
            for value in ("", *_VELOCITIES.split())
            for error in _ERRORS.split()
        ),
    ),
    "strength": (Measure(None), "strength power weight"),
    "mode": (Measure(None), "mode modenumber"),
}
_BRACKETS = re.compile(r"(.*?)[ _]*[(\[]\s*(.*?)\s*[)\]]")


def _unit_in(heading: str, role: str) -> str | None:
    """Return the unit, which may be empty, if the heading is one of the role's."""
    (quantity, *_), titles = _ROLES[role]
    if bracketed := _BRACKETS.fullmatch(heading):
        splits = [(bracketed[1], bracketed[2])]
    else:
        gaps = re.finditer(r"[ _/,]+(in )?", heading)
        splits = [(heading[: gap.start()], heading[gap.end() :].replace("_", "/")) for gap in gaps]
        splits = [(heading, ""), *(s for s in splits if quantity and is_unit_of(s[1], quantity))]
    return next((u for title, u in splits if re.sub("[-_. ]", "", title) in titles.split()), None)


def read_numbers(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), may_lack: Sequence[str] = ()
) -> dict[str, HostArray]:
    """Return columns by role, in SI units. Empty cells are NaN in those that `may_lack` values.

    Of required roles that are joined as in "frequency|period", the first that is there is taken.
    """
    choices = [role.split("|") for role in required]
    roles = [*(role for choice in choices for role in choice), *optional]

    def columns_in(headings: list[str]) -> Columns:
        found = {
            role: [(n, u) for n, h in enumerate(headings) if (u := _unit_in(h, role)) is not None]
            for role in roles
        }
        for choice in choices:
            if not (present := [role for role in choice if found[role]]):
                return {}
            found |= {role: [] for role in present[1:]}
        for role in (role for role in roles if len(found[role]) > 1):
            titles = " and ".join(repr(headings[place]) for place, _ in found[role])
            raise InputError(f"both {titles} may be the column {role}. Rename one.")
        return {role: found[role][0] for role in roles if found[role]}

    numeric = [role for role in roles if _ROLES[role][0].quantity]
    if (body := find_body(ways_to_split(path), columns_in, numeric)) is None:
        example = ",".join(choice[0] for choice in choices)
        raise InputError(
            f"found no header that names the columns. Add a first row such as {example}."
        )
    columns = numbers_in_si(body, {role: _ROLES[role][0] for role in body.columns}, may_lack)
    if "x" in columns:
        check_not_degrees(body, np.column_stack([columns["x"], columns["y"]]))
    if body.unused:
        warn(f"{path}: these columns are not used: {listed(body.unused)}.")
    return columns
