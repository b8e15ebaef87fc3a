"""Streaming the windowed spectra of one gather after another."""

import itertools
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.blocks import Tile
from ifdg_gpu.execution.overlap import one_ahead, thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.windowing.transform import WindowTransform
from ifdg_gpu.gradiometry.windowing.windowing import Shot
from ifdg_gpu.gradiometry.windowing.windows import Windows, longest_window
from ifdg_gpu.gradiometry.work import Work


class ShotSpectra(NamedTuple):
    shot: Shot
    spectra: Array
    """On (frequency, node); valid until the next but one is asked for."""
    recorded: HostArray
    """Whether the record holds any of each node's window."""
    offsets: HostArray | None
    """Those that the torus was placed by (m)."""


def windowed_spectra(
    work: Work,
    band: slice,
    shots: Sequence[Shot],
    progress: Progress,
    follow: Callable[[Shot], HostArray] | None = None,
) -> Generator[ShotSpectra, None, None]:
    """Yield the spectra of each shot in `band`, while the next one is read and transformed."""
    survey, backend, grid = work.survey, work.backend, work.survey.geometry.nodes
    frequencies, tiling = survey.frequencies[band], work.tiling
    node_numbers = np.arange(grid.node_count).reshape(grid.shape)
    transforms = {
        sign: WindowTransform(
            backend, lags, frequencies, longest_window(survey.torus, survey.largest_offset(), lags)
        )
        for sign in survey.signs
        if (lags := survey.lags(sign)) is not None
    }
    to_host = backend.xp is np
    shape = (len(frequencies), grid.node_count)
    buffers = itertools.cycle(backend.xp.empty(shape, np.complex64) for _ in range(2))

    def fill(spectra: Array, shot: Shot, windows: Windows, tile: Tile) -> None:
        nodes = node_numbers[tile.y, tile.x].ravel()
        for run in tile.runs:
            block = survey.reader.read_traces(shot.source, tile.y, tile.x, run, to_host)
            if survey.bins is None:
                traces = block.reshape(len(nodes), -1)
                transforms[shot.sign].add(spectra, traces, run.start, nodes, windows)
            else:
                places = survey.bins[band] - run.start
                held = np.flatnonzero((places >= 0) & (places < block.shape[-1]))
                with backend.streamed(block) as arrived:
                    maps = arrived[..., backend.upload(places[held])].transpose(2, 0, 1)
                    spectra.reshape(-1, *grid.shape)[backend.upload(held), tile.y, tile.x] = maps
        progress(tile.fetched_values * survey.reader.stored_itemsize)

    with thread_pool(work.budget.readers, backend) as pool:

        def start(shot: Shot) -> tuple[ShotSpectra, list[Future[None]]]:
            offsets = survey.geometry.offsets(shot.source) if follow is None else follow(shot)
            spectra, windows = next(buffers), survey.windows(shot, band, offsets)
            spectra.fill(0)
            tiles = tiling.tiles(windows.first, windows.stop)
            tasks = [pool.submit(fill, spectra, shot, windows, tile) for tile in tiles]
            return ShotSpectra(shot, spectra, windows.stop > windows.first, offsets), tasks

        yield from one_ahead(start, shots)
