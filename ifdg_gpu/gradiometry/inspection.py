"""A look at a few whole shots before the stack: for bad nodes, and for the waves at stations.

Which shots are looked at depends only on the geometry, so the findings are the same for any order
of sources, memory limit or cluster, and after any interruption.
"""

import dataclasses
import itertools
import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.estimators.local.scan import WavenumberScan
from ifdg_gpu.gradiometry.neighbours.kriging import SpectrumChooser, Surroundings
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import FIT_SIZE
from ifdg_gpu.gradiometry.stacking import after_running_out, recovered, shot_spectra
from ifdg_gpu.gradiometry.statics.screening import Screening, probe_numbers, screen_nodes
from ifdg_gpu.gradiometry.windowing.pilot import covering_shots
from ifdg_gpu.gradiometry.windowing.windowing import Shot, Survey
from ifdg_gpu.gradiometry.work import Work

# Maps that should cover each node: to find faults, and to balance gains once they are found.
_MAPS_TO_SCREEN, _MAPS_TO_BALANCE = 16, 80
_FEWEST_SHOTS = 3
_MOST_BYTES_HELD = 320_000_000
# Where only a shot's doubtful nodes have data, they are better than none.
_DOUBTFUL_WEIGHT = 1e-3
_SOURCE_SPACINGS = 2.5


class _Look(NamedTuple):
    values: HostArray
    """On (frequency, node)."""
    weights: HostArray
    """The spreading and the trust of `screen_nodes`, as two rows."""


def inspected(work: Work, progress: Progress, keep_spectra: bool) -> Work:
    """Return the work with its survey's screening and tuning filled in.

    With `keep_spectra`, what is read is held for the stack, as far as memory allows.
    """
    has_stations = work.survey.is_local or work.survey.regridded is not None
    # A dead station must never be a neighbour, so stations are screened in any case.
    if not (work.settings.repairs or has_stations):
        return work

    def attempt(work: Work) -> Work:
        inspector = _Inspector(work, progress)
        if keep_spectra and work.budget == budget:
            inspector.hold_first_shots()
        survey = dataclasses.replace(work.survey, screening=inspector.screen())
        if has_stations:
            survey = dataclasses.replace(survey, tuning=inspector.tune(survey))
        return dataclasses.replace(work, survey=survey)

    budget = work.budget
    while True:
        try:
            return attempt(work)
        except Exception as error:
            if (smaller := after_running_out(work, error)) is None:
                raise
        work = recovered(smaller)


class _Inspector:
    def __init__(self, work: Work, progress: Progress) -> None:
        self._work, self._progress, self._empty = work, progress, set[Shot]()
        self._chosen: dict[tuple[int, int], list[Shot]] = {}
        self._probes = probe_numbers(len(work.survey.frequencies))

    def _cover(self, maps: int) -> int:
        return max(_FEWEST_SHOTS, math.ceil(maps / len(self._probes)))

    def _shots(self, cover: int) -> list[Shot]:
        if (key := (cover, len(self._empty))) not in self._chosen:
            self._chosen[key] = list(covering_shots(self._work.survey, cover, self._empty))
        return self._chosen[key]

    def hold_first_shots(self) -> None:
        work, survey = self._work, self._work.survey
        size = 8 * len(survey.frequencies) * survey.geometry.nodes.node_count
        room = min(work.spare_bytes, _MOST_BYTES_HELD) // size if len(work.passes) == 1 else 0
        shots = self._shots(self._cover(_MAPS_TO_SCREEN))[:room]
        with closing(shot_spectra(work, slice(None), shots, self._progress)) as stream:
            # The stream uses each of its two buffers again.
            held = [
                found if len(shots) - number <= 2 else found._replace(spectra=found.spectra.copy())
                for number, found in enumerate(stream)
            ]
        work.held_spectra.update({found.shot: found for found in held})

    def screen(self) -> Screening:
        survey, repairs = self._work.survey, self._work.settings.repairs
        nodes, looks = survey.geometry.nodes, dict[Shot, _Look]()
        screening = Screening.clean(nodes.node_count)
        for maps in (_MAPS_TO_SCREEN, _MAPS_TO_BALANCE):
            before = len(looks)
            self._look(looks, self._cover(maps), self._probes)
            if len(looks) == before:
                break
            samples = np.stack([look.values.T for look in looks.values()], axis=-1)
            spreading, trust = np.stack([look.weights for look in looks.values()], axis=-1)
            probes = survey.frequencies[self._probes]
            screening = screen_nodes(nodes, probes, samples, spreading, trust, repairs)
            if not screening.scatter:
                break
        return screening

    def tune(self, survey: Survey) -> HostArray:
        """Return, for each frequency, the array's wave, or the spectrum to regrid with."""
        stations, usable, work = survey.geometry.nodes, survey.usable, self._work
        tuning = np.full((len(survey.frequencies), 2), np.nan if survey.regridded is None else 1.0)
        if not usable.any():
            return tuning
        if survey.regridded is None:
            scan = WavenumberScan(stations, usable)
        else:
            chooser = SpectrumChooser(Surroundings.of_nodes(stations), stations.positions, usable)

        def choose(index: int, values: HostArray, trusted: HostArray) -> None:
            with np.errstate(invalid="ignore"):
                samples = values.astype(complex) / survey.gains(index)
            known = np.isfinite(samples) & (samples != 0) & usable & trusted
            peaks = np.abs(samples).max(axis=1, where=known, initial=1e-300, keepdims=True)
            samples = (np.where(known, samples, np.nan) * (1 / peaks)).astype(np.complex64)
            if survey.regridded is None:
                tuning[index] = scan(samples, known)
            else:
                tuning[index] = chooser.best(np.ascontiguousarray(samples.T))[0]

        for band in work.passes:
            looks, numbers = dict[Shot, _Look](), range(band.start, band.stop)
            self._look(looks, _FEWEST_SHOTS, np.array(numbers))
            if looks:
                values = np.stack([look.values for look in looks.values()], axis=1)
                trusted = np.array([look.weights[1] > 0 for look in looks.values()])
                with thread_pool(work.budget.threads, work.backend) as pool:
                    list(pool.map(choose, numbers, values, itertools.repeat(trusted)))
        return tuning

    def _look(self, looks: dict[Shot, _Look], cover: int, rows: HostArray) -> None:
        """Add some frequencies of shots, until those with data `cover` the nodes so often."""
        work, survey, held = self._work, self._work.survey, self._work.held_spectra
        narrow = dataclasses.replace(work, survey=survey.at(rows), held_spectra={})
        while due := [shot for shot in self._shots(cover) if shot not in looks]:
            unread = [shot for shot in due if shot not in held]
            stream = shot_spectra(narrow, slice(None), unread, lambda _: self._progress(0))
            with closing(stream):
                for shot in due:
                    found = held.get(shot) or next(stream)
                    spectra = found.spectra
                    spectra = spectra[work.backend.upload(rows)] if shot in held else spectra.copy()
                    values = work.backend.download(spectra)
                    if (np.isfinite(values) & (values != 0)).any():
                        looks[shot] = _Look(values, _weights(survey, shot, found.offsets))
                    else:
                        self._empty.add(shot)


def _weights(survey: Survey, shot: Shot, followed: HostArray | None) -> HostArray:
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
