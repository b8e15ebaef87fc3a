"""The folder of a survey's results, and what each of them was made from."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.execution.destination import Destination, claim_destination
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.files.places import Place, file_stamp, files_in, write_durably
from ifdg_gpu.io.files.staging import check_destination, explaining_write_errors
from ifdg_gpu.io.stores.zarr_store import open_store

MADE_FROM = "made_from"
"""The attribute of a result that holds a digest of its input and its settings."""

Begin = Callable[[Sequence[Any], Path, bool], AbstractContextManager[tuple[Destination, Runner]]]
"""Takes a stage's inputs, its output, and whether it is one whose work suits a GPU."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:20]


def stamps_of(places: Iterable[Place], home: Path) -> dict[str, str]:
    """Return text that changes with each file or store, by its path from `home`, which may move."""

    def name(place: Place) -> str:
        is_below = isinstance(place, Path) and place.is_relative_to(home)
        return Path(str(place)).relative_to(home).as_posix() if is_below else str(place)

    return {
        name(p): file_stamp(p) if isinstance(p, Path) and p.is_file() else digest(files_in(p))
        for p in places
    }


@dataclass(frozen=True)
class Folder:
    path: Path
    redo: bool
    """Whether to make everything anew, and replace results that other commands left."""
    begin: Begin
    tell: Callable[..., None]

    def result(self, name: str) -> xr.Dataset | None:
        """Return an earlier result, unless it is to be made anew."""
        with suppress(InputError):  # one that does not open is refused, or made again
            if not self.redo and MADE_FROM in (stored := open_store(self.path / name)).attrs:
                return stored
        return None

    def is_current(self, name: str, made_from: str) -> bool:
        """Refuse to go on if something else lies in the result's place."""
        if (stored := self.result(name)) is None:
            check_destination(self.path / name, overwrite=self.redo)
        elif stored.attrs[MADE_FROM] == made_from:
            self.tell("current", {name: "up to date"})
            if (self.path / f"{name}.partial").exists():  # killed just after it was written
                with claim_destination(self.path / name, True, []) as destination:
                    destination.discard()
            return True
        return False

    def recall(self, name: str) -> Any:
        """Return a note from an earlier run, or None."""
        with suppress(OSError, ValueError):
            return json.loads((self.path / ".ifdg" / f"{name}.json").read_bytes())

    def remember(self, name: str, content: Any) -> None:
        with explaining_write_errors(self.path):
            write_durably(self.path / ".ifdg" / f"{name}.json", json.dumps(content).encode())

    def forget(self, pattern: str, but: str) -> None:
        for file in (self.path / ".ifdg").glob(f"{pattern}.json"):
            if file.stem != but:
                file.unlink()
