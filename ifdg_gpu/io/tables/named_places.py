"""Stations or sources with their positions, and finding them by name."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed
from ifdg_gpu.io.tables.positions import Positions


class _Index:
    def __init__(self, spellings: Iterable[Iterable[str]]) -> None:
        """Each row has several."""
        self._levels: list[dict[str, list[int]]] = [{} for _ in _keys("")]
        for row, names in enumerate(spellings):
            for name in dict.fromkeys(names):
                for level, key in zip(self._levels, _keys(name), strict=True):
                    level.setdefault(key, []).append(row)

    def rows_of(self, *spellings: str) -> list[int]:
        """Return the rows of the closest match that any of a name's spellings has."""
        keys = zip(self._levels, *map(_keys, spellings), strict=True)
        return next((level[key] for level, *own in keys for key in own if key in level), [])


def _keys(name: str) -> list[str]:
    """Return a name from its strictest form to its loosest."""
    folded = name.casefold().replace("\\", "/").removeprefix("./").rstrip("/")
    base = PureWindowsPath(folded).name if "/" in folded else folded
    return [name, folded, "/".join(folded.split("/")[-2:]), base, _as_number(base)]


def _as_number(code: str) -> str:
    """Spreadsheets turn the station 007 into the number 7."""
    return re.sub(r"^0+(?=\d)", "", code)


@dataclass(frozen=True)
class Table:
    path: Path | str
    """Or what to call it, if it is no file."""
    names: list[str]
    """With the network in front, as in NET.STA, if the table has one; empty if it has no names."""
    positions: Positions
    locations: Sequence[str] = ()
    """Location codes, which tell apart the sensors of one station."""
    depths: HostArray | None = None
    """Of burial (m)."""

    @cached_property
    def _by_name(self) -> _Index:
        return _Index([name] for name in self.names)

    @cached_property
    def _by_station(self) -> _Index:
        return _Index([name, name.rpartition(".")[2]] for name in self.names)

    def rows_of_station(self, name: str, location: str | None = None) -> list[int]:
        """Look up NET.STA.LOC, NET.STA or STA. Either side may lack the network."""
        if location is None and name.count(".") == 2 and not self._by_name.rows_of(name):
            name, _, location = name.rpartition(".")
        spellings = name, name.rpartition(".")[2]
        if location and (rows := self._by_name.rows_of(*(f"{s}.{location}" for s in spellings))):
            return rows
        rows = self._by_station.rows_of(*spellings)
        if location is None or not self.locations:
            return rows
        code = _as_number(location.strip("-").casefold())
        return [
            n for n in rows if _as_number(self.locations[n].strip("-").casefold()) == code
        ] or rows

    def has_file(self, name: str) -> bool:
        return bool(self._by_name.rows_of(name))

    def positions_of_stations(self, names: Sequence[str]) -> Positions:
        distinct = {name: self.rows_of_station(name) for name in dict.fromkeys(names)}
        return self.positions_in(distinct, names, "station")

    def positions_of_files(self, files: Sequence[Path]) -> Positions:
        rows = {
            str(file): self._by_name.rows_of(str(file), f"{f.parent.name}/{f.name}", f.name, f.stem)
            for file, f in zip(files, map(Path.absolute, files), strict=True)
        }
        return self.positions_in(rows, list(map(str, files)), "the file")

    def positions_in(
        self, rows: dict[str, list[int]], names: Sequence[str], kind: str
    ) -> Positions:
        """Return a position for each name, given the rows that match it."""
        if lacking := [name for name, own in rows.items() if not own]:
            raise InputError(f"{self.path}: there is no row for {kind} {listed(lacking)}. Add one.")
        for name, own in rows.items():
            if len(own) > 1 and np.ptp(self.positions.values[own], axis=0).any():
                raise InputError(
                    f"{self.path}: {len(own)} rows match {name!r}, with different positions. Keep "
                    "one row or epoch, or give the names in full."
                )
        return Positions(
            self.positions.values[[rows[n][0] for n in names]], self.positions.geographic
        )
