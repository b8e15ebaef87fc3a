"""A look at a few blocks across the records, for the stations' statics and each band's wave."""

from collections.abc import Sequence

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.execution.job import Resources
from ifdg_gpu.execution.pacing import quiet
from ifdg_gpu.gradiometry.estimators.local.scan import NO_WAVE, ArrayWave, WavenumberScan
from ifdg_gpu.gradiometry.statics.screening import Statics, screen_nodes
from ifdg_gpu.gradiometry.windowing.first_look import probe_numbers
from ifdg_gpu.interferometry.narrow_bands import NO_WINDOWS, BandSpectra, NarrowBands

SAMPLED_BLOCKS = 3
# Enough to measure a gain to a fraction of a percent; fewer in a large array, to bound the memory.
_SAMPLES_TO_SCREEN, _VALUES_TO_SCREEN = 256, 2_000_000
# The scan takes all its samples for one frequency, so they come from this near a band's middle.
_SAMPLES_TO_SCAN, _SCANNED_BAND = 200, 0.025

Sample = dict[range, list[BandSpectra]]
"""The spectra of some blocks; none for a block without a usable window."""


def first_look(
    bands: NarrowBands, stations: Stations, repair: bool, resources: Resources
) -> tuple[Statics, list[ArrayWave], Sample]:
    """Also return the blocks that were read, if a stack in one pass can use them."""
    numbers, probes = range(len(bands.bins)), probe_numbers(bands.frequencies).tolist()
    if is_whole := len(passes := resources.budget.passes(len(numbers))) == 1:
        sample, places = _read(bands, numbers, resources), probes
    else:
        resources = resources._replace(progress=quiet(resources.progress))
        sample, places = _read(bands, probes, resources), list(range(len(probes)))
    statics = _screen(sample, places, bands.frequencies[probes], stations, repair)
    scan, waves = WavenumberScan(stations, statics.usable), []
    for rows in passes:
        sample = sample if is_whole else _read(bands, numbers[rows], resources)
        for index, band in enumerate(numbers[rows]):
            off_centre = np.abs(bands.ratios(band) - 1)
            near = np.flatnonzero(off_centre <= max(_SCANNED_BAND, np.sort(off_centre)[2]))
            some = _some_samples(sample, index, _SAMPLES_TO_SCAN, slice(near[0], near[-1] + 1))
            some = some * np.nan_to_num(1 / statics.gains(bands.frequencies[band]))
            waves.append(scan(some, some != 0) if len(some) else NO_WAVE)
    return statics, waves, sample if is_whole else {}


def _read(bands: NarrowBands, numbers: Sequence[int], resources: Resources) -> Sample:
    sample, blocks = Sample(), bands.blocks
    spread = ((np.arange(SAMPLED_BLOCKS) + 0.5) / SAMPLED_BLOCKS * len(blocks)).astype(int).tolist()
    for block in (blocks[n] for n in dict.fromkeys([*spread, *range(len(blocks))])):
        spectra = bands.read(resources.backend, block, numbers, resources.progress)
        sample[block] = spectra if any(band.known.any() for band in spectra) else []
        if sum(map(bool, sample.values())) == SAMPLED_BLOCKS:
            break
    return sample


def _some_samples(sample: Sample, band: int, count: int, bins: slice = slice(None)) -> HostArray:
    """Return `count` samples (sample, station) from all over some bins, or all that there are."""
    parts = [own[band].values[own[band].known.any(axis=1), bins] for own in sample.values() if own]
    samples = np.concatenate(parts).reshape(-1, parts[0].shape[-1]) if parts else np.zeros((0, 1))
    picks = np.linspace(0, len(samples) - 1, min(count, len(samples))).astype(int)
    return np.asarray(samples[picks])


def _screen(
    sample: Sample, places: list[int], frequencies: HostArray, stations: Stations, repair: bool
) -> Statics:
    if not any(sample.values()):
        raise InputError(NO_WINDOWS)
    nodes = stations.node_count
    count = max(4, min(_SAMPLES_TO_SCREEN, _VALUES_TO_SCREEN // nodes) // len(places))
    samples = np.zeros((nodes, len(places), count), np.complex64)
    for index, place in enumerate(places):
        some = _some_samples(sample, place, count)
        samples[:, index, : len(some)] = some.T
    even = np.ones((nodes, count))
    return screen_nodes(stations, frequencies, samples, even, even[:, None], repair)
