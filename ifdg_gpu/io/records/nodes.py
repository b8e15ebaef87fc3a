"""Sorting channels into nodes. A node is one station at one place."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed, note, warn
from ifdg_gpu.datasets.layout import nearest_spacing
from ifdg_gpu.io.formats.stationxml import Inventory
from ifdg_gpu.io.records.epochs import Stretch
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions, in_metres, joined

# Places are one if they are closer than a share of the array's spacing, and than so many metres.
# Positions in the headers of records come from a GPS fix for each file, and wander more.
_SURVEYED, _FROM_GPS = (0.02, 10.0), (0.2, 50.0)


class Node(NamedTuple):
    position: Positions
    stretches: list[Stretch]


def nodes_of(stretches: list[Stretch], table: Table | None, skip_missing: bool) -> dict[str, Node]:
    """Return them by name: NET.STA, with more only where a station has several."""
    # A table with no names lists the traces of a file, whose reader has placed them.
    table = table if table and table.names else None
    found = {stretch: _position(stretch, table) for stretch in stretches}
    placed = {stretch: position for stretch, position in found.items() if position}
    if lacking := sorted({s.first.station for s in stretches if s not in placed}):
        if not (skip_missing and placed):
            raise InputError(_advice(lacking, table))
        warn(f"These stations have no position, and are left out: {listed(lacking, 10_000)}.")
    (metres,), _ = in_metres(joined(list(placed.values())))
    by_station: dict[str, dict[Stretch, HostArray]] = {}
    for stretch, place in zip(placed, metres, strict=True):
        by_station.setdefault(stretch.first.station, {})[stretch] = place
    spacing = nearest_spacing(np.array([next(iter(own.values())) for own in by_station.values()]))
    share, most = _SURVEYED if table else _FROM_GPS
    reach, nodes = min(share * spacing, most) if np.isfinite(spacing) else 1.0, {}
    for station, places in by_station.items():
        groups = _together(places, reach)
        for name, group in zip(_names(station, groups), groups, strict=True):
            nodes[name] = Node(placed[group[0]], group)
    return dict(sorted(nodes.items()))


def _position(stretch: Stretch, table: Table | None) -> Positions | None:
    station, stated = stretch.first.station, stretch.sensor.position
    if table is not None:
        if not (rows := table.rows_of_station(station, stretch.location)):
            return None
        if not (isinstance(table, Inventory) and stated):
            return table.positions_in({station: rows}, [station], "station")
    return stated and Positions(np.array([stated[:2]], np.float64), stated[2])


def _advice(lacking: Sequence[str], table: Table | None) -> str:
    if table is None:
        return (
            f"The records give no position for {len(lacking)} station(s): {listed(lacking)}. "
            "Give a table of stations (station,x,y) or StationXML."
        )
    return (
        f"{table.path}: there is no row for station {listed(lacking)}. Add them, or leave them "
        "out with --skip-missing (skip_missing=True in Python)."
    )


def _together(places: dict[Stretch, HostArray], reach: float) -> list[list[Stretch]]:
    """Each group starts with the stretch that places it: the longest vertical."""

    def weight(stretch: Stretch) -> tuple[bool, int]:
        return stretch.first.component == "Z", sum(end - start for start, end in stretch.spans)

    groups: list[list[Stretch]] = []
    for stretch in sorted(places, key=weight, reverse=True):
        near = (g for g in groups if np.hypot(*(places[g[0]] - places[stretch])) <= reach)
        if (group := next(near, None)) is None:
            groups.append(group := [])
        group.append(stretch)
    return sorted(groups, key=lambda group: (group[0].location, _start(group)))


def _start(group: list[Stretch]) -> int:
    return min(stretch.spans[0][0] for stretch in group)


def _names(station: str, groups: list[list[Stretch]]) -> list[str]:
    """The elements of an array take their location codes, and the places of a moved one numbers."""
    several = len({group[0].location for group in groups}) > 1
    names, seen = [], Counter[str]()
    for group in groups:
        seen[name := f"{station}.{group[0].location}".rstrip(".") if several else station] += 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
        if seen[name] > 1:
            time = np.datetime64(_start(group), "ns").astype("M8[s]")
            note(f"{name} has another position from {time}, where it is named {names[-1]}.")
    return names
