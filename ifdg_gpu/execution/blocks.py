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

    @property
    def nodes(self) -> int:
        return int((self.y.stop - self.y.start) * (self.x.stop - self.x.start))


class Tiling:
    """Tiles of a grid that line up with the chunks of its store."""

    def __init__(
        self,
        shape: tuple[int, int],
        chunks: Mapping[str, int],
        samples: int,
        block_values: int,
        whole: bool = False,
    ) -> None:
        """Aim for blocks of `block_values` values at most, but never cut a chunk.

        `whole` asks for tiles as large as whole traces allow.
        """
        self._shape, self.block_values = shape, block_values
        self._run = min(chunks.get("time", chunks.get("frequency", 1)), samples)
        sides = chunks.get("y", 1), chunks.get("x", chunks.get("station", 1))
        self._chunk = [min(side, size) for side, size in zip(sides, shape, strict=True)]
        self.chunk_values = math.prod(chunks.values())
        # A tile wider than a chunk is read over the lags that any of its chunks needs.
        cut_in_time = bool(chunks) and self._run < samples
        nodes = min(_FEWEST_NODES if cut_in_time else _PREFERRED_NODES, block_values // self._run)
        tile, nodes = list(self._chunk), block_values // samples if whole else nodes
        while growable := [axis for axis in (1, 0) if tile[axis] < shape[axis]]:
            if 2 * math.prod(tile) > nodes:
                break
            tile[min(growable, key=tile.__getitem__)] *= 2
        self._tile = tile

    def extremes(self, values: HostArray) -> HostArray:
        """Return the least and the greatest of the nodes' values in each tile, leaving out NaN."""
        ys, xs = (np.arange(0, n, step) for n, step in zip(self._shape, self._tile, strict=True))
        by_rows = ((pick, pick.reduceat(values, xs, axis=1)) for pick in (np.fmin, np.fmax))
        return np.array([pick.reduceat(rows, ys, axis=0) for pick, rows in by_rows])

    def tiles(self, first: HostArray, stop: HostArray) -> list[Tile]:
        """Return all tiles, each for its samples from first to stop - 1, which may be none."""
        return [
            self._tile_at(i * self._tile[0], j * self._tile[1], int(first[i, j]), int(stop[i, j]))
            for i, j in np.ndindex(first.shape)
        ]

    def _tile_at(self, y: int, x: int, begin: int, end: int) -> Tile:
        height = min(self._tile[0], self._shape[0] - y)
        width = min(self._tile[1], self._shape[1] - x)
        length = max(1, self.block_values // (height * width * self._run)) * self._run
        aligned = begin - begin % self._run if begin < end else end
        runs = tuple(
            slice(max(t, begin), min(t + length, end)) for t in range(aligned, end, length)
        )
        chunk_count = math.ceil(height / self._chunk[0]) * math.ceil(width / self._chunk[1])
        chunk_count *= math.ceil((end - aligned) / self._run)
        return Tile(
            slice(y, y + height), slice(x, x + width), runs, chunk_count * self.chunk_values
        )
