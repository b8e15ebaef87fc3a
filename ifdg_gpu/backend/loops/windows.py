"""From traces to the spectra of their windows.

Spectra on (frequency, node) may be contiguous, or the transpose of a contiguous array.
"""

from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import windows as cpu
from ifdg_gpu.backend.cpu.lanes import LANES
from ifdg_gpu.backend.cuda.launch import ACROSS_MAPS, ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

SPARE_WAVES = LANES
"""Columns after the last frequency's, which the CPU reads past it."""


class Masks(NamedTuple):
    """What is the same for all traces of one side. Lengths in time are in samples of the record."""

    bands: Array
    """The bounds of each run of frequencies that share a mask."""
    rules: Array
    """Float64 on (band, 11). The first eight are four lines, as a value at the source and a slope
    with offset: where the torus opens and closes, and where the gate does. The gate is kept within
    the torus, and then within the next two. The last is the length of the cosine outside it."""
    places: Array
    """Of the traces' values. Their pattern repeats after `to_a_piece` of them, `piece` later."""
    waves: Array
    """On (place, frequency and `SPARE_WAVES`)."""
    piece: int
    to_a_piece: int


def add_window_spectra(
    backend: Backend,
    spectra: Array,
    values: Array,
    blocks: Array,
    offsets: Array,
    masks: Masks,
    most_nodes: int,
    overwrite: bool = False,
) -> None:
    """Add to `spectra` the sums of mask x trace x wave, or `overwrite` with them.

    A row of `blocks` describes up to `most_nodes` traces in the flat `values`: where they start,
    their first node, the height and width of their rectangle of nodes, the nodes in a row of the
    array, their first place, and their length. No two blocks share a node. Masked values may be
    NaN. `offsets` are float64.
    """
    by_node, count = not spectra.flags.c_contiguous, len(spectra)
    stored, (bands, rules, places, waves, *pattern) = spectra.T if by_node else spectra, masks
    if backend.launch:
        strides = (1, count) if by_node else (spectra.shape[1], 1)
        arrays = stored, values, blocks, offsets, bands, rules, places, waves
        sizes = *strides, count, waves.shape[1], len(blocks), most_nodes, *pattern, overwrite
        threads = count, len(blocks) * most_nodes
        backend.launch("add_window_spectra", threads, ACROSS_MAPS, *arrays, *sizes)
        return
    for block in blocks:
        start, _, height, width, _, first, length = block.tolist()
        traces = values[start : start + height * width * length].reshape(-1, length)
        traces.flags.writeable = False  # or Numba would compile anew for each kind
        given = stored.view(np.float32), by_node, traces, block, offsets, bands, rules
        own = places[first:], waves[first:].view(np.float32), float(pattern[0]), pattern[1]
        backend.call(cpu.add_window_spectra, *given, *own, overwrite)


def has_data(backend: Backend, spectra: Array, rows: Array) -> Array:
    """Return, on (row, node), 1 where `spectra` are finite and not 0 in those rows, and else 0."""
    (count, nodes), by_node = spectra.shape, not spectra.flags.c_contiguous
    values, strides = (spectra.T, (1, count)) if by_node else (spectra, (nodes, 1))
    found = backend.xp.empty((len(rows), nodes), np.uint8)
    if backend.launch:
        sizes = *strides, *found.shape
        backend.launch("has_data", found.shape[::-1], ROW_BLOCK, values, rows, found, *sizes)
    else:
        backend.call(cpu.has_data, values.reshape(-1), rows * strides[0], strides[1], found)
    return found
