"""Finding the sample of lag zero from correlations themselves, where their files do not say.

Each function takes some candidates, and returns the one that the data single out, or None.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray

_STANDARD_ERRORS = 4


def _stands_out(values: HostArray) -> bool:
    """Return whether the mean is above 0 beyond doubt."""
    if len(values) < 3:
        return False
    return bool(values.mean() > 1e-9 + _STANDARD_ERRORS * values.std(ddof=1) / np.sqrt(len(values)))


def _winner(scores: HostArray, candidates: Sequence[float]) -> float | None:
    """`scores` are on (candidate, observation)."""
    if not scores.size:
        return None
    best = int(scores.mean(axis=1).argmax())
    leads = scores[best] - np.delete(scores, best, axis=0)
    return candidates[best] if all(map(_stands_out, [scores[best], *leads])) else None


def _live(traces: Sequence[HostArray]) -> list[HostArray]:
    return [t - t.mean(dtype=float) for t in traces if np.isfinite(t).all() and np.ptp(t) > 0]


def by_symmetry(traces: Sequence[HostArray], candidates: Sequence[float]) -> float | None:
    """Noise that comes from both sides of a pair arrives at equal lags either side of zero."""

    def likeness(trace: HostArray, zero: float) -> float:
        reach = min(zero, len(trace) - 1 - zero)
        part = trace[round(zero - reach) : round(zero + reach) + 1]
        # The middle is its own mirror image, and would count for any candidate.
        before, after = part[: len(part) // 2], part[::-1][: len(part) // 2]
        return float(2 * before @ after / (part @ part or 1))

    live = _live(traces)
    return _winner(np.array([[likeness(t, zero) for t in live] for zero in candidates]), candidates)


def by_hole(traces: Sequence[HostArray], candidates: Sequence[int]) -> int | None:
    """Taking the mean off a spectrum leaves next to nothing at lag zero."""
    live = [np.abs(trace) for trace in traces if np.isfinite(trace).all() and trace.any()]
    if not live:
        return None
    sizes, at = np.array(live), np.array(candidates)
    beside = np.minimum(sizes[:, at - 1], sizes[:, at + 1])
    holes = np.flatnonzero(np.mean(sizes[:, at] < 0.1 * beside, axis=0) > 0.6)
    return candidates[int(holes[0])] if len(holes) == 1 else None


def by_closure(
    traces: Mapping[tuple[str, str], HostArray], candidates: Sequence[float]
) -> float | None:
    """Noise from one direction takes as long from A to B to C as from A to C."""
    spectra = {pair: np.fft.rfft(own[0]) for pair, t in traces.items() if (own := _live([t]))}
    loops = [
        spectra[a, b] * spectra[b, c] * spectra[a, c].conj()
        for a, b, c in itertools.permutations({name for pair in spectra for name in pair}, 3)
        if {(a, b), (b, c), (a, c)} <= spectra.keys()
    ]
    if not loops:
        return None
    # Squared, so that neither a polarity nor a derivative of the correlations matters.
    turns = np.array([np.abs(loop) * np.exp(2j * np.angle(loop)) for loop in loops])
    turns /= np.abs(turns).sum(axis=1, keepdims=True)
    cycles = np.fft.rfftfreq(len(next(iter(traces.values()))))
    scores = np.abs((turns @ np.exp(4j * np.pi * np.outer(cycles, candidates))).real).T
    # With noise from many directions the loops do not close, and their mean is biased.
    return _winner(scores, candidates) if scores.mean(axis=1).max() > 0.8 else None
