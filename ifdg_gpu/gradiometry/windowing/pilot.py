"""Choosing a few shots that cover the array, from the geometry alone."""

import math
from collections.abc import Iterator

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.windowing.windowing import Shot, Survey

_MOST_CANDIDATES = 64


def covering_shots(survey: Survey, cover: int, excluded: set[Shot]) -> Iterator[Shot]:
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
