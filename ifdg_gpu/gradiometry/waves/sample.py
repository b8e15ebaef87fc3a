"""The spectra of some traces of some gathers, from which the array's waves are found.

What is read depends only on the geometry, so the findings are the same for any chunking, memory
limit, order of sources or direction of the axes.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.loops.windows import Masks, add_window_spectra
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Nodes
from ifdg_gpu.execution.blocks import Tile
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.gradiometry.neighbours.kriging import median_of_known
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey
from ifdg_gpu.gradiometry.windowing.transform import side_masks

STEPS_AN_OCTAVE = 8
_MOST_NODES, _MOST_FREQUENCIES, _MOST_TRIED = 1700, 120, 32
# A large array shows its waves in few gathers, and each takes long to read.
_SOURCES, _NODES_OF_ALL_SOURCES = (3, 10), 200_000
_BLOCK_BYTES = 8_000_000
# Louder traces would pass for the wave, and count as if they were only so many times the usual.
_LOUDEST = 3
# Far traces that are fainter still than so many times the near ones may not hold the wave at all.
_MOST_FADED = 2


@dataclass(frozen=True)
class Sample:
    frequencies: HostArray
    positions: HostArray
    spacing: float
    sources: HostArray
    """Rows of (x, y), for each shot."""
    signs: HostArray
    spectra: HostArray
    """On (frequency, shot, node), evened out to amplitudes near 1; 0 where a trace is missing."""
    timed: HostArray
    """The same of the traces times their lag (s), which is 0 for stored spectra."""
    levels: HostArray
    """The typical amplitude that each frequency had."""

    @property
    def offsets(self) -> HostArray:
        return np.asarray(np.linalg.norm(self.positions - self.sources[:, None], axis=-1))

    def on_sides(self, signs: tuple[int, ...]) -> "Sample":
        kept = np.isin(self.signs, signs)
        sample = dataclasses.replace(self, sources=self.sources[kept], signs=self.signs[kept])
        return dataclasses.replace(sample, spectra=self.spectra[:, kept], timed=self.timed[:, kept])


def ladder(time: Axis, fmin: float | None, fmax: float | None) -> HostArray:
    """Return frequencies (Hz) at which to follow modes through a band, and some way beyond."""
    longest = max(time.high, -time.low) - max(time.low, 0)
    low = max((fmin or 0) / 2, 1.5 / longest)
    high = min(max(1.5 * (fmax or math.inf), 3 * (fmin or 0)), 0.48 / time.spacing)
    steps = np.arange(*(math.ceil(STEPS_AN_OCTAVE * math.log2(f)) for f in (low, high)))
    return np.asarray(2 ** (steps[:_MOST_FREQUENCIES] / STEPS_AN_OCTAVE))


def read_sample(survey: Survey) -> Sample | None:
    """Read positive lags inside the survey's torus. Return None if there are no data."""
    nodes, places = survey.geometry.nodes, survey.geometry.sources
    assert places is not None
    stride = math.ceil(len(survey.frequencies) / _MOST_FREQUENCIES) or 1
    survey = survey.at(slice(None, None, stride))
    wanted, shots, parts = _central_cross(nodes), list[Shot](), list[HostArray]()
    most = len(survey.signs) * np.clip(_NODES_OF_ALL_SOURCES // nodes.node_count, *_SOURCES)
    # Steps of the golden ratio spread any number of sources evenly over the list.
    order = np.lexsort(places.T)[np.argsort((0.37 + 0.618034 * np.arange(len(places))) % 1)]
    signs = survey.signs if survey.bins is None else ()
    masks = {sign: side_masks(CpuBackend(), survey, sign, for_scan=True) for sign in signs}
    for source in order[:_MOST_TRIED].tolist():
        own = [Shot(source, sign) for sign in survey.signs]
        found = [_read_shot(survey, shot, wanted, masks.get(shot.sign)) for shot in own]
        if np.count_nonzero(np.any(found, axis=(0, 1, 2))) >= 3:
            shots, parts = shots + own, parts + found
        if len(shots) >= most:
            break
    if not shots:
        return None
    spectra, timed = np.ascontiguousarray(np.stack(parts, axis=2))
    numbers, sides = np.transpose(shots)
    layout = nodes.positions[wanted.ravel()], nodes.spacing, places[numbers], sides
    sample = Sample(survey.frequencies, *layout, spectra, timed, np.zeros(len(spectra)))
    _even_out(sample)
    return sample


def _central_cross(nodes: Nodes) -> HostArray:
    """Return which nodes to read: a cross keeps the aperture, and touches few chunks."""
    about = nodes.positions - np.median(nodes.positions, axis=0)
    aside = np.abs(about).min(axis=1)
    width = np.sort(aside)[min(_MOST_NODES, len(aside)) - 1]
    return np.asarray(aside <= width + 1e-3 * nodes.spacing).reshape(nodes.shape)


def _read_shot(survey: Survey, shot: Shot, wanted: HostArray, masks: Masks | None) -> HostArray:
    """Return the plain and the timed spectra, on (2, frequency, wanted node)."""
    backend, traces, side = CpuBackend(), survey.traces(_BLOCK_BYTES), slice(None)
    if (lags := survey.lags(shot.sign)) is not None:
        own = np.flatnonzero(lags.values > -lags.spacing / 2)
        side = slice(own[0], own[-1] + 1)
    offsets = np.where(wanted, survey.offsets(shot), np.nan)
    columns, count = np.cumsum(wanted).reshape(wanted.shape) - 1, len(survey.frequencies)
    found = np.zeros((np.count_nonzero(wanted), 2 * count), np.complex64)

    def read(tile: Tile) -> None:
        rows = np.flatnonzero(wanted[box := (tile.y, tile.x)])
        spectra = np.zeros((len(rows), 2 * count), np.complex64)
        for block in traces.blocks(tile):
            values = traces.read(shot.source, block)[rows]
            if masks is not None:
                first = block.first * traces.pieces.width
                table = np.array([[0, 0, 1, len(rows), 0, first, values.shape[1]]])
                given = values.ravel(), table, offsets[box].ravel()[rows]
                add_window_spectra(backend, spectra.T, *given, masks, len(rows))
            elif (bins := survey.bins) is not None:
                held = np.flatnonzero((block.first <= bins) & (bins < block.stop))
                spectra[:, held] = values[:, bins[held] - block.first]
        found[columns[box].ravel()[rows]] = spectra

    tiles = [tile for tile in survey.tiles(traces.tiling, shot.sign, offsets, side) if tile.runs]
    # New threads would not be on the caller's GPU. The room that there is to keep blocks in shows
    # how many may be read at once.
    readers = min(2 * backend.threads, survey.kept.room // _BLOCK_BYTES // 2)
    with thread_pool(max(readers, 1), backend) as pool:
        list((pool.map if survey.reader.device is None else map)(read, tiles))
    both = found.T.reshape(2, count, -1)
    return np.where(np.isfinite(both).all(axis=0), both, 0)


def _even_out(sample: Sample) -> None:
    """Take off spreading and attenuation, and clip loud traces. The beat of modes is kept."""
    offsets = sample.offsets
    spreading = np.sqrt(offsets / offsets.max()) * (offsets > 0.3 * sample.spacing)
    # Gains that are far off would pass for loud traces. Many samples tell them from beats.
    loud = np.abs(sample.spectra[np.argsort(-np.abs(sample.spectra).sum(axis=(1, 2)))[:8]])
    loud = (loud * spreading).reshape(-1, len(sample.positions))
    logs = np.log(np.where(loud > 0, loud, np.nan))
    gains = np.nan_to_num(median_of_known(logs - median_of_known(logs.T)[:, None]))
    spreading *= np.exp(-gains * (np.abs(gains) > np.log(2)) * (len(logs) >= 16))
    along = (offsets - offsets.mean(axis=1, keepdims=True)) / offsets.max()
    for row, (spectra, timed) in enumerate(zip(sample.spectra, sample.timed, strict=True)):
        size = np.abs(spectra) * spreading
        logs = np.log(np.where(size > 0, size, np.nan))
        near, far = (median_of_known(np.where(h, logs, np.nan).T) for h in (along < 0, along > 0))
        lacking = np.maximum(np.nan_to_num(near - far) - np.log(_MOST_FADED), 0)
        logs = logs + lacking[:, None] * (along > 0)
        slopes = np.nan_to_num(far + lacking - near) / np.maximum(
            2 * np.abs(along).mean(axis=1), 1e-9
        )
        typical = median_of_known((logs - (trend := slopes[:, None] * along)).T)
        usual = np.exp(trend + np.nan_to_num(typical)[:, None])
        factors = spreading / np.maximum(usual, size / _LOUDEST)
        spectra[:], timed[:] = spectra * factors, timed * factors
        sample.levels[row] = np.nan_to_num(np.exp(median_of_known(typical)))
