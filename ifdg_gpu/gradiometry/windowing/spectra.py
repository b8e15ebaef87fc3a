"""Streaming the windowed spectra of one gather after another."""

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ifdg_gpu.backend.loops.windows import add_window_spectra, has_data
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.blocks import Tile
from ifdg_gpu.execution.job import Resources
from ifdg_gpu.execution.overlap import one_ahead, thread_pool
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey
from ifdg_gpu.gradiometry.windowing.traces import Block
from ifdg_gpu.gradiometry.windowing.transform import block_table, side_masks

Each = Callable[[Callable[[Any], Any], Sequence[Any]], Any]
"""Calls a function on every item, from the threads that read."""


class ShotSpectra(NamedTuple):
    shot: Shot
    spectra: Array
    """On (frequency, node); valid until the next but one is asked for. For the carrier, they are
    the transpose of a contiguous array."""
    recorded: HostArray
    """Whether the record holds each node's window."""
    offsets: Array
    """Of the nodes, in m and float64; 0 with no source positions."""
    present: Array
    """As `has_data` gives it, for each of the survey's `kinds`."""


def windowed_spectra(
    survey: Survey, shots: Sequence[Shot], resources: Resources, reused: bool = True
) -> Generator[ShotSpectra, None, None]:
    """Yield the spectra of each shot, while the next one is read and transformed.

    If they are not `reused`, they stay valid.
    """
    if not shots:
        return
    backend, nodes, count = resources.backend, survey.geometry.nodes, len(survey.frequencies)
    reading, by_node = _Reading(survey, {shot.sign for shot in shots}, resources), survey.by_node
    shape = (nodes.node_count, count) if by_node else (count, nodes.node_count)
    fresh = (backend.empty(shape, np.complex64) for _ in shots)
    buffers = itertools.cycle(itertools.islice(fresh, 2)) if reused else fresh
    rows = backend.upload(np.unique(survey.kinds, return_index=True)[1])

    with thread_pool(resources.budget.readers, backend) as pool, thread_pool(1, backend) as feeder:

        def fill(shot: Shot, spectra: Array) -> ShotSpectra:
            offsets = survey.offsets(shot)
            tiles = survey.tiles(reading.traces.tiling, shot.sign, offsets)
            uploaded = backend.upload(offsets.ravel())
            reading.fill(spectra, shot, uploaded, tiles, lambda *work: list(pool.map(*work)))
            if survey.is_folded:
                spectra.imag.fill(0)
            recorded = survey.recorded(shot.sign, offsets)
            return ShotSpectra(shot, spectra, recorded, uploaded, has_data(backend, spectra, rows))

        def start(shot: Shot) -> Future[ShotSpectra]:
            return feeder.submit(fill, shot, next(buffers).T if by_node else next(buffers))

        try:
            yield from one_ahead(start, shots)
        finally:
            reading.is_over = True


class _Reading:
    """The ways from a gather's tiles to its spectra, which depend on where the samples are."""

    def __init__(self, survey: Survey, signs: set[int], resources: Resources) -> None:
        self._survey, (self._backend, budget, self._progress) = survey, resources
        backend, self.is_over = resources.backend, False
        self._pack_bytes = min(backend.batch_bytes, 2 * budget.readers * budget.block_bytes)
        self._is_sent = backend.xp is not np and survey.reader.device is None
        # Each block on a GPU costs launches, and there is no cache to stay in.
        is_there = backend.xp is not np and not self._is_sent
        self.traces = survey.traces(self._pack_bytes if is_there else budget.block_bytes, is_there)
        self._masks = {s: side_masks(backend, survey, s) for s in signs if survey.bins is None}

    def fill(
        self, spectra: Array, shot: Shot, offsets: Array, tiles: list[Tile], each: Each
    ) -> None:
        if self._survey.bins is not None:
            self._copy_bins(spectra, shot, tiles, each)
        elif self._is_sent:
            spectra.T.fill(0) if self._survey.by_node else spectra.fill(0)
            for pack in self._packs(tiles):
                self._send(spectra, shot, offsets, pack, each)
        else:
            each(partial(self._add_tile, spectra, shot, offsets), tiles)

    def _read(self, shot: Shot, block: Block, xp: Any) -> Array:
        if self.is_over:  # nobody waits for the rest of the shot
            raise CancelledError
        values = self.traces.read(shot.source, block, xp)
        if block.stop == self.traces.blocks(block.tile)[-1].stop:
            self._progress(block.tile.fetched_values * self._survey.reader.stored_itemsize)
        return values

    def _table(self, blocks: Sequence[Block]) -> HostArray:
        return block_table(self.traces, blocks, self._survey.geometry.nodes.shape[1])

    def _add_tile(self, spectra: Array, shot: Shot, offsets: Array, tile: Tile) -> None:
        backend, masks = self._backend, self._masks[shot.sign]
        if not (blocks := self.traces.blocks(tile)):
            spectra.T.reshape(*self._survey.geometry.nodes.shape, -1)[tile.y, tile.x] = 0
        for block in blocks:
            values, table = self._read(shot, block, backend.xp), self._table([block])
            given = values.reshape(-1), backend.upload(table), offsets, masks
            add_window_spectra(backend, spectra, *given, tile.nodes, block is blocks[0])

    def _packs(self, tiles: list[Tile]) -> Iterator[list[Block]]:
        """Yield blocks that go to a GPU together, and of which no two share a node."""
        for layer in itertools.zip_longest(*map(self.traces.blocks, tiles)):
            pack, size = list[Block](), 0
            for block in filter(None, layer):
                if pack and size + 4 * self.traces.size(block) > self._pack_bytes:
                    yield pack
                    pack, size = [], 0
                pack, size = [*pack, block], size + 4 * self.traces.size(block)
            yield pack

    def _send(
        self, spectra: Array, shot: Shot, offsets: Array, pack: list[Block], each: Each
    ) -> None:
        table, total = self._table(pack), sum(map(self.traces.size, pack))

        def parts(buffer: Array) -> tuple[Array, Array]:
            header, values = buffer[: table.nbytes], buffer[table.nbytes :]
            return values.view(np.float32), header.view(np.int64).reshape(table.shape)

        def write(buffer: HostArray) -> None:
            values, header = parts(buffer)
            header[:], targets = table, np.split(values, table[1:, 0])
            each(
                lambda n: np.copyto(targets[n], self._read(shot, pack[n], np).ravel()),
                range(len(pack)),
            )

        with self._backend.written(table.nbytes + 4 * total, write) as buffer:
            given = *parts(buffer), offsets, self._masks[shot.sign]
            add_window_spectra(self._backend, spectra, *given, max(b.tile.nodes for b in pack))

    def _copy_bins(self, spectra: Array, shot: Shot, tiles: list[Tile], each: Each) -> None:
        survey, xp = self._survey, np if self._is_sent else self._backend.xp
        target = np.empty(spectra.shape[::-1], np.complex64).T if self._is_sent else spectra
        nodes, bins = target.T.reshape(*survey.geometry.nodes.shape, -1), survey.bins
        assert bins is not None

        def copy(block: Block) -> None:
            held = np.flatnonzero((block.first <= bins) & (bins < block.stop))
            values = self._read(shot, block, xp)[:, xp.asarray(bins[held] - block.first)]
            own = nodes[block.tile.y, block.tile.x]
            own[..., xp.asarray(held)] = values.reshape(*own.shape[:2], -1)

        each(copy, [block for tile in tiles for block in self.traces.blocks(tile)])
        if self._is_sent:
            with self._backend.streamed(target.T) as arrived:
                spectra.T[...] = arrived
