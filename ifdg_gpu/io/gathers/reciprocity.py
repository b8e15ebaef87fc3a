"""Correlations that are stored once for each pair of stations, read as whole gathers.

The correlation of B with A is that of A with B, with its lags reversed.
"""

import itertools
import threading
from typing import Any

import numpy as np
import scipy.spatial
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.gathers import Geometry, component_names
from ifdg_gpu.io.gathers.block_reader import BlockReader

# Sources whose pairs are looked at, and the share of those that must be stored one way only.
_FEWEST_SOURCES, _SOURCES_TRIED, _ONE_WAY = 5, 7, 0.25
# Each block of receivers takes a pass over all gathers, and two blocks are held.
_BLOCK_BYTES = 32_000_000


def pair_reader(gathers: xr.Dataset, geometry: Geometry) -> BlockReader:
    """Return a reader of one component, which supplies the reverse of pairs if they lack it."""
    reader, time, nodes = BlockReader(gathers), geometry.time, geometry.nodes
    is_mixed = any(len(set(name)) > 1 for name in component_names(gathers))
    if (
        time is None
        or geometry.sources is None
        or is_mixed
        or geometry.source_count < _FEWEST_SOURCES
    ):
        return reader
    distances, homes = scipy.spatial.KDTree(nodes.positions, balanced_tree=False).query(
        geometry.sources
    )
    homes = np.where(distances <= 0.01 * nodes.spacing, homes, -1)
    zero = float(time.index_of(np.zeros(1))[0])
    is_mirrored = time.is_two_sided and abs(2 * zero - round(2 * zero)) < 0.02
    sources = np.flatnonzero(homes >= 0)
    if len(sources) < _FEWEST_SOURCES or not (is_mirrored or time.low > -time.spacing / 2):
        return reader

    def is_stored(source: int, node: int) -> bool:
        (y, x), first = divmod(node, nodes.shape[1]), int(np.clip(zero, 0, time.size - 1))
        trace = reader.read_traces(
            source, slice(y, y + 1), slice(x, x + 1), slice(first, first + 4)
        )
        return bool(np.isfinite(trace).all() and trace.any())

    sources = sources[np.lexsort(geometry.sources[sources].T)]
    tried = np.unique(
        sources[np.linspace(0, len(sources) - 1, _SOURCES_TRIED).astype(int)]
    ).tolist()
    ways = [
        is_stored(a, homes[b]) + is_stored(b, homes[a]) for a, b in itertools.combinations(tried, 2)
    ]
    if ways.count(1) <= _ONE_WAY * np.count_nonzero(ways) and any(ways):
        return reader
    return (
        ReciprocalReader(gathers, nodes.shape, homes, time) if any(ways) or ways == [] else reader
    )


class ReciprocalReader(BlockReader):
    def __init__(
        self, gathers: xr.Dataset, shape: tuple[int, int], homes: HostArray, time: Axis
    ) -> None:
        """`homes` holds the node at each source, or -1."""
        super().__init__(gathers)
        self.device = None  # pairs are completed on the host
        self._homes, self._source_at = homes, np.full(shape, -1)
        self._source_at.ravel()[homes[homes >= 0]] = np.flatnonzero(homes >= 0)
        self._mirror = np.arange(time.size)
        if time.is_two_sided:
            self._mirror = np.rint(time.index_of(-time.values)).astype(np.int64)
        self._width = max(_BLOCK_BYTES // (4 * len(homes) * time.size), 1)
        self._blocks, self._lock = dict[tuple[int, int], HostArray](), threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def only(self, sources: range) -> BlockReader:
        return self

    def read_traces(
        self,
        source: int,
        y: slice,
        x: slice,
        samples: slice,
        to_host: bool = True,
        any_order: bool = False,
    ) -> Array:
        traces, others = super().read_traces(source, y, x, samples), self._source_at[y, x]
        lacking = (others >= 0) & ~(np.isfinite(traces).all(axis=2) & traces.any(axis=2))
        if self._homes[source] < 0 or not lacking.any():
            return traces
        traces, lags = traces.copy(), self._mirror[samples]
        reverse = self._received_at(int(self._homes[source]))[others[lacking]]
        is_held = (lags >= 0) & (lags < self.samples)
        traces[lacking] = np.where(is_held, reverse.take(lags, axis=1, mode="clip"), 0)
        return traces

    def _received_at(self, node: int) -> HostArray:
        """Return the traces (source, sample) of one node."""
        y, x = divmod(node, self._source_at.shape[1])
        with self._lock:
            if (key := (y, x // self._width)) not in self._blocks:
                self._blocks = dict(list(self._blocks.items())[-1:])
                columns = slice(key[1] * self._width, (key[1] + 1) * self._width)
                self._blocks[key] = self.read({"y": y, "x": columns, "station": columns})
            return np.asarray(self._blocks[key][:, x % self._width])
