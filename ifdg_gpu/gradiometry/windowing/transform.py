"""The torus mask and the time transform, fused: V(f) = sum of mask(t) v(t) exp(-2 pi i f t).

Only the values in each window are touched, and only the wanted frequencies are computed.
"""

from collections.abc import Sequence

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.loops.windows import SPARE_WAVES, Masks
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.gradiometry.windowing.traces import Block, Traces
from ifdg_gpu.gradiometry.windowing.windows import turns_of

_PLACES_AT_ONCE = 1024


def side_masks(backend: Backend, survey: Survey, sign: int, for_scan: bool = False) -> Masks:
    """`for_scan` takes no lags of the other side, and adds the spectra of the traces times lag."""
    lags, pieces, bands = survey.lags(sign), survey.pieces, survey.gate_bands()
    assert lags is not None
    places, count, copies = pieces.places, len(survey.frequencies), 1 + for_scan
    waves = CpuBackend().empty((len(places), copies * count + SPARE_WAVES), np.complex64)
    waves[:, -SPARE_WAVES:] = 0
    for low in range(0, len(places), _PLACES_AT_ONCE):
        times = lags.start + lags.step * places[low : low + _PLACES_AT_ONCE, None]
        own = turns_of(-2 * np.pi * survey.frequencies * times)
        if for_scan:
            own = np.hstack([own, own * times]) * (times > -lags.spacing / 2)
        waves[low : low + _PLACES_AT_ONCE, :-SPARE_WAVES] = own
    bounds = np.array([0, *(copies * rows.stop for rows, _ in bands)])
    rules = np.array([survey.window(sign, gate) for _, gate in bands], float)
    arrays = map(backend.upload, (bounds, rules, places.astype(np.float32), waves))
    return Masks._make([*arrays, pieces.length, pieces.width])


def block_table(traces: Traces, blocks: Sequence[Block], pitch: int) -> HostArray:
    """Describe blocks that follow each other in memory, for `pitch` nodes in a row of the array."""
    rows, start, width = [], 0, traces.pieces.width
    for block in blocks:
        y, x, length = block.tile.y, block.tile.x, width * (block.stop - block.first)
        shape = y.stop - y.start, x.stop - x.start
        rows.append((start, y.start * pitch + x.start, *shape, pitch, width * block.first, length))
        start += traces.size(block)
    return np.array(rows, np.int64)
