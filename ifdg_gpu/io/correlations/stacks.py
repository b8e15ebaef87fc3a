"""The stack of each pair over all its files, made once.

A run asks for each pair both ways and in every pass, and opening a small file costs a hundred times
what reading its samples does. So stacks are kept in a temporary file, which holds no memory.
"""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.correlations.catalogue import Catalogue
from ifdg_gpu.io.correlations.lags import Lags
from ifdg_gpu.io.correlations.model import Pair

Key = tuple[Pair, str]
"""A pair as it is stored, and its components."""

_MOST_KEPT, _SHARE_OF_FREE_SPACE = 16e9, 0.25
_NOT_STORED = -1


class Stacks:
    def __init__(self, catalogue: Catalogue, lags: Lags) -> None:
        self.catalogue, self.lags = catalogue, lags
        self._places: dict[Key, int] = {}
        self._file: IO[bytes] | None = None
        # One reader at a time: HDF5 lets no more in, and threads would only pass the GIL about.
        self._lock, self._room = threading.Lock(), 0.0
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stacks, (self.catalogue, self.lags)

    def of(self, keys: Sequence[Key]) -> dict[Key, HostArray]:
        """Return those that are stored, with NaN on a side that is not."""
        with self._lock:
            if self._process != os.getpid():  # a forked child would share its place in the file
                self._places, self._file, self._process = {}, None, os.getpid()
            lacking = {key for key in keys if key not in self._places}
            found = self._stacked(lacking) if lacking else {}
            self._places |= dict.fromkeys(lacking - found.keys(), _NOT_STORED)
            kept = {key: self._kept(key) for key in keys if self._places.get(key, _NOT_STORED) >= 0}
            with suppress(OSError):  # with no room, the files are read again
                self._keep({key: trace for key, trace in found.items() if key in lacking})
        return found | kept

    def _stacked(self, keys: set[Key]) -> dict[Key, HostArray]:
        sums: dict[Key, Any] = {}
        pairs, components = sorted({pair for pair, _ in keys}), {name for _, name in keys}
        for file, stored in self.catalogue.read(pairs, components):
            weights = stored.windows * np.isfinite(trace := self.lags.cut(file, stored))
            terms = np.array([np.where(weights > 0, trace, 0) * weights, weights])
            key = stored.pair, stored.components
            sums[key] = sums.get(key, 0) + terms
        with np.errstate(invalid="ignore", over="ignore"):
            return {key: np.asarray(own[0] / own[1], np.float32) for key, own in sums.items()}

    def _keep(self, stacks: dict[Key, HostArray]) -> None:
        if self._file is None:
            free = shutil.disk_usage(tempfile.gettempdir()).free
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed with this object)
            self._room = min(_MOST_KEPT, _SHARE_OF_FREE_SPACE * free)
            weakref.finalize(self, self._file.close)
        for key, trace in stacks.items():
            place = self._file.seek(0, 2)
            if place < self._room and self._file.write(trace.data) == trace.nbytes:
                self._places[key] = place

    def _kept(self, key: Key) -> HostArray:
        assert self._file is not None
        self._file.seek(self._places[key])
        return np.frombuffer(self._file.read(4 * self.lags.time.size), np.float32)
