"""Streaming the windowed spectra of one gather after another."""

import itertools
from collections.abc import Generator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.blocks import Tile
from ifdg_gpu.execution.job import Resources
from ifdg_gpu.execution.overlap import one_ahead, thread_pool
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey, offset_range
from ifdg_gpu.gradiometry.windowing.transform import WindowTransform
from ifdg_gpu.gradiometry.windowing.windows import Windows, longest_window


class ShotSpectra(NamedTuple):
    shot: Shot
    spectra: Array
    """On (frequency, node); valid until the next but one is asked for."""
    recorded: HostArray
    """Whether the record holds any of each node's window."""


def windowed_spectra(
    survey: Survey, shots: Sequence[Shot], resources: Resources
) -> Generator[ShotSpectra, None, None]:
    """Yield the spectra of each shot, while the next one is read and transformed."""
    (backend, budget, progress), grid = resources, survey.geometry.nodes
    tiling, bands = survey.tiling(budget.block_bytes), survey.gate_bands()
    node_numbers = np.arange(grid.node_count).reshape(grid.shape)
    farthest, transforms = offset_range(survey.geometry)[1], dict[int, list[WindowTransform]]()
    for sign, (rows, gate) in itertools.product({shot.sign for shot in shots}, bands):
        if (lags := survey.lags(sign)) is not None:
            length = min(longest_window(t, farthest, lags) for t in (survey.torus, gate))
            transform = WindowTransform(backend, lags, survey.frequencies[rows], length)
            transforms.setdefault(sign, []).append(transform)
    shape = (len(survey.frequencies), grid.node_count)
    buffers = itertools.cycle(backend.xp.empty(shape, np.complex64) for _ in range(2))

    def fill(spectra: Array, shot: Shot, windows: list[Windows], tile: Tile) -> None:
        nodes = node_numbers[tile.y, tile.x].ravel()
        for run in tile.runs:
            block = survey.reader.read_traces(shot.source, tile.y, tile.x, run, backend.xp is np)
            with backend.streamed(block.reshape(len(nodes), -1)) as traces:
                if survey.bins is None:
                    parts = zip(bands, transforms[shot.sign], windows, strict=True)
                    for (rows, _), each, own in parts:
                        each.add(spectra[rows], traces, run.start, nodes, own)
                    continue
                places = survey.bins - run.start
                held = np.flatnonzero((places >= 0) & (places < block.shape[-1]))
                maps = traces[:, backend.upload(places[held])].T.reshape(-1, *block.shape[:2])
                spectra.reshape(-1, *grid.shape)[backend.upload(held), tile.y, tile.x] = maps
        progress(tile.fetched_values * survey.reader.stored_itemsize)

    with thread_pool(budget.readers, backend) as pool:

        def start(shot: Shot) -> tuple[ShotSpectra, list[Future[None]]]:
            spectra, read = next(buffers), survey.windows(shot)
            windows = [read if gate is None else survey.windows(shot, gate) for _, gate in bands]
            spectra.fill(0)
            tiles = tiling.tiles(read.first, read.stop)
            tasks = [pool.submit(fill, spectra, shot, windows, tile) for tile in tiles]
            return ShotSpectra(shot, spectra, windows[0].stop > windows[0].first), tasks

        for found in one_ahead(start, shots):
            if survey.is_folded:
                found.spectra.imag.fill(0)
            yield found
