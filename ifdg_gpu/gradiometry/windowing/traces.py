"""Reading a gather as blocks of condensed traces, and keeping those that are read early."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.blocks import Tile, Tiling
from ifdg_gpu.gradiometry.windowing.pieces import Pieces
from ifdg_gpu.io.gathers.block_reader import BlockReader

_MOST_BYTES_UNCONDENSED = 400_000_000


class Block(NamedTuple):
    """Some pieces of the traces of a tile."""

    tile: Tile
    first: int
    stop: int


class Kept:
    """Blocks that were read before the stack, so that it need not read them again."""

    def __init__(self) -> None:
        self.room, self.size, self._lock = 0, 0, threading.Lock()
        self._blocks: dict[Any, list[tuple[int, int, HostArray]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()  # reading again is cheaper than sending

    def clear(self) -> None:
        self._blocks, self.size = {}, 0

    @contextmanager
    def taking(self, more: int) -> Iterator[None]:
        """Keep so many bytes more of what is read in this context."""
        self.room = self.size + more
        try:
            yield
        finally:
            self.room = 0

    def add(self, key: Any, first: int, stop: int, values: HostArray) -> None:
        size = self.size + values.nbytes
        is_worth_it = values.shape[2] > 1 or size <= _MOST_BYTES_UNCONDENSED
        # Empty gathers are passed over, and many may be.
        if size <= self.room and is_worth_it and values[:, :: 1 + (stop - first) // 8].any():
            with self._lock:
                self.size += values.nbytes
                self._blocks.setdefault(key, []).append((first, stop, values))

    def within(self, key: Any, first: int, stop: int) -> list[tuple[int, int, HostArray]]:
        """Return, in order, what there is of some pieces, on (node, piece, place)."""
        found = []
        for low, high, values in sorted(self._blocks.get(key, []), key=lambda each: each[0]):
            if (begin := max(first, low)) < (end := min(stop, high)):
                found.append((begin, end, values[:, begin - low : end - low]))
        return found


class Traces:
    def __init__(self, reader: BlockReader, pieces: Pieces, tiling: Tiling, kept: Kept) -> None:
        self._reader, self.pieces, self.tiling, self._kept = reader, pieces, tiling, kept

    def blocks(self, tile: Tile) -> list[Block]:
        if self.pieces.length == 1 or not tile.runs:
            return [Block(tile, run.start, run.stop) for run in tile.runs]
        first, stop = self.pieces.holding(tile.runs[0].start, tile.runs[-1].stop)
        # A chunk that two blocks share is read twice, so a block is no smaller than a chunk.
        values = max(self.tiling.block_values, self.tiling.chunk_values)
        step = max(values // (tile.nodes * self.pieces.width), 1)
        return [Block(tile, low, min(low + step, stop)) for low in range(first, stop, step)]

    def size(self, block: Block) -> int:
        return block.tile.nodes * (block.stop - block.first) * self.pieces.width

    def read(self, source: int, block: Block, xp: Any = np) -> Array:
        """Return contiguous (node, value). Only traces that are on a GPU can be asked for there."""
        (tile, at, stop), parts = block, list[Array]()
        key = source, self.pieces, tile.y.start, tile.y.stop, tile.x.start, tile.x.stop
        kept = self._kept.within(key, at, stop) if xp is np else []
        for low, high, values in [*kept, (stop, stop, None)]:
            if at < low:
                parts.append(self._condensed(source, Block(tile, at, low), xp))
                if xp is np:
                    self._kept.add(key, at, low, parts[-1])
            parts, at = parts + [values] * (low < high), high
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return xp.ascontiguousarray(whole).reshape(tile.nodes, -1)

    def _condensed(self, source: int, block: Block, xp: Any) -> Array:
        (tile, first, stop), pieces, read = block, self.pieces, self._reader.read_traces
        low, high = map(int, pieces.samples_of(first, stop))
        if pieces.length == 1:
            return read(source, tile.y, tile.x, slice(low, high), xp is np).reshape(
                tile.nodes, -1, 1
            )
        values = xp.zeros((tile.nodes, stop - first, pieces.width), np.float32)
        for run in tile.runs:
            if (begin := max(run.start, low)) < (end := min(run.stop, high)):
                traces = read(source, tile.y, tile.x, slice(begin, end), xp is np, any_order=True)
                pieces.add(xp, values, traces.reshape(tile.nodes, -1), first, begin)
        return values
