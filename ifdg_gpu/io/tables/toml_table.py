"""Taking values with units out of the tables of a TOML file, with errors that say where."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, even_steps, parse_quantity
from ifdg_gpu.io.files.places import Place, locate
from ifdg_gpu.io.tables.config import advice_on, standard_key

_MOST_VALUES = 1_000_000


class Table:
    """A table that may hold only these `keys`. Files are named from `folder`."""

    def __init__(self, values: Any, title: str, keys: str, folder: Path) -> None:
        self.files: list[str] = []
        """Those named so far, in this table and the ones within it."""
        self._title, self._folder, known = title, folder, keys.split()
        if not isinstance(values, Mapping):
            raise InputError(f"'{title}' must be a table. Write it as [{title}].")
        self._values = {standard_key(key): v for key, v in values.items()}
        for key in sorted(self._values.keys() - set(known)):
            raise InputError(f"there is no setting {self.name(key)!r}. {advice_on(key, known)}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __len__(self) -> int:
        return len(self._values)

    def name(self, key: str) -> str:
        return f"{self._title}.{key}".lstrip(".")

    def value(self, key: str, default: Any = None) -> Any:
        """With no default, the key is required."""
        if default is None and key not in self:
            raise InputError(f"{self.name(key)} is missing. Add it.")
        return self._values.get(key, default)

    def word(self, key: str, default: str | None = None) -> str:
        return str(self.value(key, default)).strip().lower()

    def file(self, key: str) -> Place:
        place = locate(str(self.value(key)))
        self.files.append(str(place := self._folder / place if isinstance(place, Path) else place))
        return place

    def number(self, key: str, quantity: Quantity | None, default: float | None = None) -> float:
        """In SI units."""
        if key in self or default is None:
            return self._parsed(self.value(key), key, quantity)
        return default

    def optional(self, key: str, quantity: Quantity | None) -> float | None:
        return self.number(key, quantity) if key in self else None

    def numbers(self, key: str, quantity: Quantity) -> HostArray:
        """Read one value, a list, or a table of start, stop and step."""
        if not isinstance(given := self.value(key), Mapping):
            listed = np.array(given, object).ravel()
            return np.array([self._parsed(value, key, quantity) for value in listed])
        span = self.table(key, "start stop step")
        start, stop, step = (span.number(name, quantity) for name in ("start", "stop", "step"))
        return np.array(even_steps(start, stop, step, self.name(key), _MOST_VALUES))

    def table(self, key: str, keys: str) -> "Table":
        inner = Table(self.value(key, {}), self.name(key), keys, self._folder)
        inner.files = self.files
        return inner

    def tables(self, key: str, keys: str) -> list["Table"]:
        listed = given if isinstance(given := self.value(key, []), list) else [given]
        return [Table(values, self.name(key), keys, self._folder) for values in listed]

    def _parsed(self, value: Any, key: str, quantity: Quantity | None) -> float:
        if quantity is not None:
            return parse_quantity(value, quantity, self.name(key))
        try:
            if math.isfinite(number := float(str(value))):
                return number
        except ValueError:
            pass
        raise InputError(f"{self.name(key)} is {value!r}; write a number.")
