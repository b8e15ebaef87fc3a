"""A look at a few whole gathers before the stack, to find statics and to tune an estimator.

Which gathers are looked at depends only on the geometry, so the findings are the same for any order
of sources, on any machine, and after any interruption.
"""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.execution.job import Resources
from ifdg_gpu.execution.pacing import quiet
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra, windowed_spectra
from ifdg_gpu.gradiometry.windowing.survey import Shot, Survey

FEWEST_SOURCES = 3
_MOST_PROBES, _MOST_CANDIDATES = 8, 64
# Spectra are held so that their gathers need not be read again, if those are so many times larger.
_BYTES_HELD, _LARGER = (64_000_000, 320_000_000), 4


def probe_numbers(frequencies: HostArray) -> HostArray:
    """Return which of some rising frequencies to look at: all of a few, or some in each octave."""
    if len(frequencies) <= _MOST_PROBES:
        return np.arange(len(frequencies))
    wanted = np.geomspace(frequencies[0], frequencies[-1], _MOST_PROBES)
    numbers = np.abs(frequencies[:, None] - wanted).argmin(axis=0) - np.arange(_MOST_PROBES)
    distinct = np.maximum.accumulate(numbers) + np.arange(_MOST_PROBES)
    return np.unique(distinct.clip(max=len(frequencies) - 1))


class Look(NamedTuple):
    survey: Survey
    """At the frequencies that were looked at."""
    shots: list[Shot]
    spectra: HostArray
    """On (frequency, shot, node); 0 where a trace is missing."""

    def thinned(self, most: int) -> "Look":
        """Return no more than so many of its frequencies, from all over the band."""
        if most >= len(self.spectra):
            return self
        rows = ((np.arange(most) + 0.5) * len(self.spectra) / most).astype(int)
        return Look(self.survey.at(rows), self.shots, self.spectra[rows])


class FirstLook:
    def __init__(self, survey: Survey, resources: Resources) -> None:
        self.survey, self.resources = survey, resources
        self.probes = probe_numbers(survey.frequencies)
        self.held: dict[Shot, ShotSpectra] = {}
        """Spectra at all frequencies, which the stack need not read again."""
        self.empty, self._at_probes = set[int](), dict[Shot, HostArray]()
        size = 8 * len(survey.frequencies) * survey.geometry.nodes.node_count
        is_whole = resources.budget.rows_per_pass >= len(survey.frequencies)
        gather = 4 * survey.reader.samples * survey.geometry.nodes.node_count
        most = int(np.clip(gather // _LARGER, *_BYTES_HELD))
        self._room = is_whole * min(resources.budget.spare, most) // size
        spare = (resources.budget.spare - self._room * size) * (survey.pieces.length > 1)
        self._most_kept = survey.kept.size + spare // 2

    def __call__(self, cover: int = FEWEST_SOURCES, rows: HostArray | None = None) -> Look:
        """Return the probes, or other `rows`, of gathers that cover the nodes so often."""
        known = self._at_probes if rows is None else {}
        rows = self.probes if rows is None else rows
        while True:
            sources = _covering_sources(self.survey, cover, self.empty)
            shots = [Shot(source, sign) for source in sources for sign in self.survey.signs]
            self._read([shot for shot in shots if shot not in known], rows, known)
            if not (empty := {*sources} - {shot.source for shot in shots if known[shot].any()}):
                break
            self.empty |= empty
        shape = len(rows), len(shots), self.survey.geometry.nodes.node_count
        spectra = np.empty(shape, np.complex64)
        for number, shot in enumerate(shots):
            spectra[:, number] = known[shot]
        return Look(self.survey.at(rows), shots, spectra)

    def _read(self, shots: list[Shot], rows: HostArray, known: dict[Shot, HostArray]) -> None:
        (backend, _, progress), unread = self.resources, [s for s in shots if s not in self.held]
        kept, passing = unread[: self._room], unread[self._room :]
        self._room -= len(kept)
        stream = windowed_spectra(self.survey, kept, self.resources, reused=False)
        self.held.update((found.shot, found) for found in stream)
        uncounted = self.resources._replace(progress=quiet(progress))
        stream = windowed_spectra(self.survey.at(rows), passing, uncounted)
        with self.survey.kept.taking(self._most_kept - self.survey.kept.size), closing(stream):
            for shot in shots:
                held = self.held.get(shot)
                spectra = held.spectra[backend.upload(rows)] if held else next(stream).spectra
                values = backend.download(spectra)
                known[shot] = np.where(np.isfinite(values), values, 0)


def _covering_sources(survey: Survey, cover: int, excluded: set[int]) -> list[int]:
    """Return sources that cover the nodes `cover` times, each the one that adds the most."""
    places, nodes = survey.geometry.sources, survey.geometry.nodes
    order = range(survey.geometry.source_count) if places is None else np.lexsort(places.T[::-1])
    sources = [int(source) for source in order if source not in excluded]
    if places is None or len(sources) <= cover:
        return sources[:cover]
    sources = sources[:: math.ceil(len(sources) / _MOST_CANDIDATES)]
    shots, places = (Shot(source, survey.signs[0]) for source in sources), places[sources]
    counts = np.array([survey.weights(shot, True).ravel() > 0 for shot in shots])
    covered, taken, reachable = np.zeros(nodes.node_count, np.int64), list[int](), counts.any(0)
    apart = np.hypot(*(places - nodes.corners.mean(axis=0)).T)
    while len(taken) < min(len(sources), 3 * cover):
        bare = reachable & (covered == 0)
        is_covered = not bare.any() and covered[reachable].sum() >= 0.8 * cover * reachable.sum()
        if len(taken) >= cover and is_covered:
            break
        wanted = bare if bare.any() else covered < cover
        gains = np.count_nonzero(counts & wanted, axis=1).astype(float)
        gains[taken] = -1
        # Of those that add nearly as much, the furthest from the others brings a new azimuth.
        score = np.round(apart / nodes.spacing + 1e-4, 2)
        best = int(np.argmax(np.where(gains >= 0.9 * gains.max(), score, -1)))
        distances = np.hypot(*(places - places[best]).T)
        apart = np.minimum(apart, distances) if taken else distances
        covered += counts[best]
        taken.append(best)
    return [sources[number] for number in taken]
