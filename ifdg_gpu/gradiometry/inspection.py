"""A look at a few whole shots before the stack: for bad nodes, and for the waves at stations.

Which shots are looked at depends only on the geometry, so the findings are the same for any order
of sources, memory limit or cluster, and after any interruption.
"""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.local.kriging import SpectrumChooser, Surroundings
from ifdg_gpu.gradiometry.local.neighbourhoods import FIT_SIZE
from ifdg_gpu.gradiometry.local.scan import WavenumberScan
from ifdg_gpu.gradiometry.local.screening import Screening, probe_numbers, screen_nodes
from ifdg_gpu.gradiometry.stacking import shot_spectra
from ifdg_gpu.gradiometry.survey import Shot, Survey
from ifdg_gpu.gradiometry.work import Work

# Maps that should cover each node: to find faults, and to balance gains once they are found.
_MAPS_TO_SCREEN, _MAPS_TO_BALANCE = 16, 80
_FEWEST_SHOTS, _SHOTS_TO_TUNE, _MOST_CANDIDATES = 3, 4, 64
# Where only a shot's doubtful nodes have data, they are better than none.
_DOUBTFUL_WEIGHT = 1e-3
_SOURCE_SPACINGS = 2.5


def inspected(work: Work, progress: Progress, keep_spectra: bool) -> Work:
    """Return the work with its survey's screening and tuning filled in."""
    survey, inspector = work.survey, _Inspector(work, progress)
    has_stations = isinstance(survey.geometry.nodes, Stations)
    # A dead station must never be a neighbour, so stations are screened in any case.
    if work.settings.repairs or has_stations:
        only_shot = keep_spectra and len(survey.shots) == 1 and len(work.passes) == 1
        survey = dataclasses.replace(survey, screening=inspector.screen(only_shot))
    if has_stations:
        survey = dataclasses.replace(survey, tuning=inspector.tune(survey))
    return dataclasses.replace(work, survey=survey)


class _Inspector:
    def __init__(self, work: Work, progress: Progress) -> None:
        self._work, self._progress, self._empty = work, progress, set[Shot]()

    def screen(self, only_shot: bool) -> Screening:
        survey = self._work.survey
        probes = probe_numbers(len(survey.frequencies))
        read: dict[Shot, tuple[HostArray, HostArray]] = {}
        screening = Screening.clean(survey.geometry.nodes.node_count)
        for maps in (_MAPS_TO_SCREEN, _MAPS_TO_BALANCE):
            before = len(read)
            self._read(read, max(_FEWEST_SHOTS, math.ceil(maps / len(probes))), probes, only_shot)
            if len(read) == before:
                break
            samples = np.stack([values.T for values, _ in read.values()], axis=-1)
            spreading, trust = np.stack([weights for _, weights in read.values()], axis=-1)
            screening = screen_nodes(
                survey.geometry.nodes,
                survey.frequencies[probes],
                samples,
                spreading,
                trust,
                self._work.settings.repairs,
            )
            if not screening.scatter:
                break
        return screening

    def tune(self, survey: Survey) -> HostArray:
        """Return, for each frequency, the array's wave, or the spectrum to regrid with."""
        stations, usable, work = survey.geometry.nodes, survey.usable, self._work
        assert isinstance(stations, Stations)
        tuning = np.full((len(survey.frequencies), 2), np.nan if survey.regridded is None else 1.0)
        if not usable.any():
            return tuning
        if survey.regridded is None:
            scan = WavenumberScan(stations, usable)
        else:
            chooser = SpectrumChooser(Surroundings.of_nodes(stations), stations.positions, usable)
        for band in work.passes:
            read: dict[Shot, tuple[HostArray, HostArray]] = {}
            self._read(read, _SHOTS_TO_TUNE, np.arange(band.start, band.stop), False)

            def choose(
                index: int,
                read: dict[Shot, tuple[HostArray, HostArray]] = read,
                low: int = band.start,
            ) -> None:
                with np.errstate(invalid="ignore"):
                    samples = np.array(
                        [values[index - low] for values, _ in read.values()], complex
                    )
                    samples /= survey.gains(index)
                known = np.isfinite(samples) & (samples != 0) & usable
                known &= np.array([weights[1] > 0 for _, weights in read.values()])
                peaks = np.abs(samples).max(axis=1, where=known, initial=1e-300, keepdims=True)
                samples = np.where(known, samples, np.nan)
                samples = (samples * (1 / peaks)).astype(np.complex64)
                if survey.regridded is None:
                    tuning[index] = scan(samples, known)
                else:
                    tuning[index] = chooser.best(np.ascontiguousarray(samples.T))[0]

            with thread_pool(work.budget.threads, work.backend) as pool:
                list(pool.map(choose, range(band.start, band.stop) if read else ()))
        return tuning

    def _read(
        self,
        read: dict[Shot, tuple[HostArray, HostArray]],
        cover: int,
        probes: HostArray,
        keep: bool,
    ) -> None:
        """Add spectra (probe, node) and weights of shots, until they `cover` the nodes so often."""
        work, survey = self._work, self._work.survey
        # Reading may be most of a single shot's time, so then it is read for the stack at once.
        narrow = work if keep else dataclasses.replace(work, survey=survey.at(probes))
        progress = self._progress if keep else lambda size: self._progress(0)
        while due := [s for s in _covering(survey, cover, self._empty) if s not in read]:
            with closing(shot_spectra(narrow, slice(None), due, progress)) as stream:
                for found in stream:
                    rows = found.spectra[work.backend.upload(probes)] if keep else found.spectra
                    values = work.backend.download(rows).copy()
                    if (np.isfinite(values) & (values != 0)).any():
                        weights = _weights(survey, found.shot, found.offsets)
                        read[found.shot] = values, weights
                    else:
                        self._empty.add(found.shot)
            work.held_spectra.extend([found] * keep)


def _weights(survey: Survey, shot: Shot, followed: HostArray | None) -> HostArray:
    """Return the spreading and the trust of `screen_nodes`, as two rows."""
    trust, offsets = survey.weights(shot, True, followed), survey.geometry.offsets(shot.source)
    if offsets is None or followed is None:
        return np.ones((2, trust.size), np.float32)
    # The robust weight is the offset times the fade near lag zero and the record's end.
    trust = trust / np.maximum(followed / followed.max(), 1e-9)
    trust = np.maximum(trust, _DOUBTFUL_WEIGHT * survey.weights(shot, False, followed))
    near = _SOURCE_SPACINGS * survey.geometry.nodes.spacing
    if not (survey.takes_both_sides or trust.size <= 2 * FIT_SIZE):
        trust *= offsets > near
    spreading = np.maximum(offsets, near) / offsets.max()
    return np.array([spreading.ravel(), trust.ravel()], np.float32)


def _covering(survey: Survey, cover: int, excluded: set[Shot]) -> Iterator[Shot]:
    """Yield shots that cover the nodes `cover` times, each the one that adds the most."""
    shots, sources = (
        [shot for shot in survey.shots if shot not in excluded],
        survey.geometry.sources,
    )
    if sources is None or len(shots) <= cover:
        yield from _in_place_order(shots, sources)[:cover]
        return
    shots = _in_place_order(shots, sources)
    shots = shots[:: math.ceil(len(shots) / _MOST_CANDIDATES)]
    counts = np.array([survey.weights(shot, True).ravel() > 0 for shot in shots])
    places, reachable = sources[[shot.source for shot in shots]], counts.any(axis=0)
    covered, taken = np.zeros(counts.shape[1], np.int64), list[int]()
    apart = np.hypot(*(places - survey.geometry.nodes.corners.mean(axis=0)).T)
    while len(taken) < min(len(shots), 3 * cover):
        bare = reachable & (covered == 0)
        if len(taken) >= cover and not bare.any() and covered[reachable].mean() >= 0.8 * cover:
            return
        wanted = bare if bare.any() else covered < cover
        gains = np.count_nonzero(counts & wanted, axis=1).astype(float)
        gains[taken] = -1
        # Of those that add nearly as much, the furthest from the others brings a new azimuth.
        score = np.round(apart / survey.geometry.nodes.spacing + 1e-4, 2)
        best = int(np.argmax(np.where(gains >= 0.9 * gains.max(), score, -1)))
        distances = np.hypot(*(places - places[best]).T)
        apart = np.minimum(apart, distances) if taken else distances
        covered += counts[best]
        taken.append(best)
        yield shots[best]


def _in_place_order(shots: list[Shot], sources: HostArray | None) -> list[Shot]:
    if sources is None:
        return shots
    return sorted(shots, key=lambda shot: (*sources[shot.source].tolist(), shot.sign))
