"""The units and the scale of a table's columns. Every table's numbers pass through here."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, is_unit_of, si_factor
from ifdg_gpu.io.tables.columns import Body
from ifdg_gpu.io.tables.number_text import is_plain, parse_numbers


class Measure(NamedTuple):
    """What a column holds."""

    quantity: Quantity | None
    low: float = 0.0
    high: float = np.inf
    """Between these, in SI units, lies the largest value of such a column anywhere on Earth."""
    partner: str = ""
    """The column that people write in the same unit."""


DEGREES = re.compile(r"(deg(rees?)?|°|dd|decimal degrees|wgs ?84)?[ _]?(e|n|east|north)?")
_NO_VALUE = re.compile(r"|[-?∞\u2013\u2014]+|nan|n/?a|#n/a|null|inf\w*|half[-_ ]?space", re.I)
_WITH_UNIT = re.compile(r"(.*[\d.,])\s*((?![eEdD][-+\d])[A-Za-z°][\w/^³ -]*)")
_GRAMS_PER_CM3 = 1e3
_WIDEST_IN_DEGREES = 5  # no dense array is wider, and hardly any is as few metres across


def numbers_in_si(
    body: Body, measures: Mapping[str, Measure], may_lack: Collection[str] = ()
) -> dict[str, HostArray]:
    """Return these columns. Empty cells are NaN in those that `may_lack` values."""
    texts, own_units = {}, {}
    for role, (quantity, *_) in measures.items():
        for (line, _), text in zip(body.rows, body.texts(role), strict=True):
            if role in may_lack and _NO_VALUE.fullmatch(text):
                continue
            parts = _WITH_UNIT.fullmatch(text[:80]) if not is_plain(text) else None
            if parts and (is_unit_of(parts[2], quantity) if quantity else parts[2] in ("°", "deg")):
                text, own_units[line, role] = parts[1], parts[2]
            texts[line, role] = text
    numbers = dict(zip(texts, parse_numbers(texts, body.point_is_usual), strict=True))
    columns, factors = {}, {}
    for role, (quantity, *_) in measures.items():
        cells, heading = [(line, role) for line, _ in body.rows], body.columns[role][1]
        columns[role] = np.array([numbers.get(cell, np.nan) for cell in cells])
        units = [own_units.get(cell, heading) for cell in cells]
        if quantity is None or not any(units):
            continue
        known = {unit: si_factor(unit, quantity, role) for unit in set(units)}
        factors[role] = max(known.values(), key=lambda factor: factor != 1)
        bare = np.equal(units, "") & (np.nan_to_num(columns[role]) != 0)
        if factors[role] != 1 and bare.any():
            raise InputError(
                f"line {cells[bare.argmax()][0]} gives no unit for {role}, as other lines do. "
                "Give it on every line, or in the heading."
            )
        columns[role] *= [known[unit] for unit in units]
    for role in (role for role in measures if role not in factors and measures[role].quantity):
        columns[role] *= _unstated_factor(role, columns, factors, measures)
    return columns


def _unstated_factor(
    role: str,
    columns: Mapping[str, HostArray],
    stated: Mapping[str, float],
    measures: Mapping[str, Measure],
) -> float:
    """A column with no unit is in SI, unless its neighbours and its size say otherwise."""
    quantity, low, high, partner = measures[role]
    size = np.nanmax(np.abs(columns[role]), initial=0)
    if role.endswith("_std"):  # an error is smaller than its value
        high = np.nanmax(np.abs(columns[partner]), initial=0)
    if quantity == "density":
        return _GRAMS_PER_CM3 if size < low else 1.0
    if quantity not in ("length", "velocity") or size == 0:
        return 1.0
    if partner in stated:
        return stated[partner] if low <= size * stated[partner] <= high else 1.0
    # Positions come from a map, whatever the unit of what is measured there.
    for other, factor in stated.items() if role not in "xy" else ():
        hints = measures[other].quantity in ("length", "velocity") and factor != 1
        if hints and low <= size * factor <= high:
            if size < low:
                return factor
            unit = "m" if quantity == "length" else "m/s"
            raise InputError(
                f"{role} has no unit, and {other} is not in SI units, so its {size:g} may mean "
                f"{size:g} or {size * factor:g} {unit}. Head it '{role} ({unit})' or "
                f"'{role} (k{unit})'."
            )
    return 1.0


def may_be_degrees(values: HostArray) -> bool:
    """Return whether rows of two numbers could be an array's longitudes and latitudes."""
    largest = np.sort(np.abs(values).max(axis=0))
    is_small = np.ptp(values, axis=0).max() <= 3 * _WIDEST_IN_DEGREES
    return bool(is_small and (largest <= (90, 360)).all() and (values % 1).any())


def check_not_degrees(body: Body, values: HostArray) -> None:
    """Refuse an x and a y with no unit that make no sense as metres."""
    if body.columns["x"][1] or body.columns["y"][1] or not may_be_degrees(values):
        return
    extent, distance = np.ptp(values, axis=0).max(), np.hypot(*values.mean(axis=0))
    # Whoever lays out so small an array with a tape starts at the origin, or in round steps.
    is_round = np.allclose(20 * values, np.rint(20 * values), rtol=0, atol=1e-6)
    if 0 < extent < min(_WIDEST_IN_DEGREES, distance / 5) and not is_round:
        raise InputError(
            f"as metres, x and y make an array {extent:.2g} m wide, and the numbers fit degrees. "
            "Head the columns longitude and latitude, or x (m) and y (m)."
        )
