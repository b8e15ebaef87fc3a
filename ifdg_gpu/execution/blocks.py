"""Cutting a gather into blocks, so that each chunk needed is fetched once and no other is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray

# Below this many nodes, the cost of a request outweighs that of fetching a chunk too many.
_FEWEST_NODES = 64
# Traces that lie whole in a chunk are read in larger tiles, which need fewer calls.
_PREFERRED_NODES = 1024


@dataclass(frozen=True)
class Tile:
    """A rectangle of nodes, and the runs of samples to read from it one after another."""

    y: slice
    x: slice
    runs: tuple[slice, ...]
    fetched_values: int
    """The number of values in the chunks that those reads touch."""


class Tiling:
    """Tiles of a grid that line up with the chunks of its store."""

    def __init__(
        self, shape: tuple[int, int], chunks: Mapping[str, int], samples: int, block_values: int
    ) -> None:
        """Aim for blocks of `block_values` values at most, but never cut a chunk."""
        self._shape, self._block_values = shape, block_values
        self._run = min(chunks.get("time", chunks.get("frequency", 1)), samples)
        sides = chunks.get("y", 1), chunks.get("x", chunks.get("station", 1))
        self._chunk = [min(side, size) for side, size in zip(sides, shape, strict=True)]
        self._chunk_values = math.prod(chunks.values())
        # A tile wider than a chunk is read over the lags that any of its chunks needs.
        cut_in_time = bool(chunks) and self._run < samples
        nodes = min(_FEWEST_NODES if cut_in_time else _PREFERRED_NODES, block_values // self._run)
        tile = list(self._chunk)
        while growable := [axis for axis in (1, 0) if tile[axis] < shape[axis]]:
            if 2 * math.prod(tile) > nodes:
                break
            tile[min(growable, key=tile.__getitem__)] *= 2
        self._tile = tile

    def tiles(self, first: HostArray, stop: HostArray) -> list[Tile]:
        """Return the tiles that cover samples first to stop - 1 of each node."""
        ys, xs = (np.arange(0, n, step) for n, step in zip(self._shape, self._tile, strict=True))
        needed = stop > first
        first = np.where(needed, first, np.iinfo(first.dtype).max)
        begins = np.minimum.reduceat(np.minimum.reduceat(first, xs, axis=1), ys, axis=0)
        ends = np.maximum.reduceat(np.maximum.reduceat(stop * needed, xs, axis=1), ys, axis=0)
        return [
            self._tile_at(int(ys[i]), int(xs[j]), int(begins[i, j]), int(ends[i, j]))
            for i, j in np.argwhere(ends > begins)
        ]

    def _tile_at(self, y: int, x: int, begin: int, end: int) -> Tile:
        height = min(self._tile[0], self._shape[0] - y)
        width = min(self._tile[1], self._shape[1] - x)
        length = max(1, self._block_values // (height * width * self._run)) * self._run
        aligned = begin - begin % self._run
        runs = tuple(
            slice(max(t, begin), min(t + length, end)) for t in range(aligned, end, length)
        )
        chunk_count = math.ceil(height / self._chunk[0]) * math.ceil(width / self._chunk[1])
        chunk_count *= math.ceil((end - aligned) / self._run)
        return Tile(
            slice(y, y + height), slice(x, x + width), runs, chunk_count * self._chunk_values
        )
