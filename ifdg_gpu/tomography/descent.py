"""L-BFGS with a smooth preconditioner, bounds and a line search. The unknowns are ln vs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.simulation.solver.model import Model

Trial = TypeVar("Trial")

MEMORY = 8
"""The pairs of steps that the curvature is estimated from."""
_WATER_LEVEL = 0.03  # of the illumination, or cells that no wave sees would move most
_LONGEST_STEP = 0.25
"""Of ln vs in any cell."""
_TRIALS, _SUFFICIENT_FALL = 5, 1e-3


def _gaussian(places: HostArray, width: float) -> HostArray:
    """Applied twice, it has the standard deviation `width`."""
    return np.asarray(np.exp(-(((places[:, None] - places) / max(width, 1e-9)) ** 2)))


class Preconditioner:
    """Smooths, divides by the illumination, and smooths again, so it is symmetric and positive.

    The illumination stands for the Hessian's diagonal. Water takes no part.
    """

    def __init__(self, model: Model, illumination: HostArray, widths: tuple[float, float]) -> None:
        assert model.x is not None
        self._across, self._down = map(_gaussian, (model.x.values, model.depth), widths)
        is_solid = model.vs[:, 0] > 0
        size = is_solid * np.diff(model.faces)[:, None]
        self._share = is_solid / np.maximum(self._blur(size), 1e-30)
        light = self._share * self._blur(illumination)
        self._weight = size / (light / (light.max() or 1) + _WATER_LEVEL)

    def _blur(self, values: HostArray) -> HostArray:
        return np.asarray(self._down @ values @ self._across)

    def __call__(self, gradient: HostArray) -> HostArray:
        return self._share * self._blur(self._weight * self._blur(self._share * gradient))


def direction(
    gradient: HostArray,
    misfit: float,
    pairs: Sequence[HostArray],
    precondition: Callable[[HostArray], HostArray],
) -> HostArray:
    """Return the step to try. A pair is an earlier step, and the gradient's change over it."""
    if not len(pairs):
        step = -precondition(gradient)
        # Half of what would be best if a step along it could explain all the delays.
        return step * misfit / max(-float(np.vdot(gradient, step)), 1e-300)
    rest, shares = gradient.copy(), []
    for step, change in pairs[::-1]:
        shares.append(np.vdot(step, rest) / np.vdot(step, change))
        rest -= shares[-1] * change
    step, change = pairs[-1]
    result = precondition(rest) * (np.vdot(step, change) / np.vdot(change, precondition(change)))
    for (step, change), share in zip(pairs, shares[::-1], strict=True):
        result += (share - np.vdot(change, result) / np.vdot(step, change)) * step
    return np.asarray(-result)


@dataclass(frozen=True)
class Limits:
    low: HostArray
    high: HostArray

    def is_free(self, point: HostArray, gradient: HostArray) -> HostArray:
        """Return where the gradient does not press against a bound."""
        return np.asarray(np.where(gradient > 0, point > self.low, point < self.high))


def line_search(
    point: HostArray,
    misfit: float,
    gradient: HostArray,
    step: HostArray,
    limits: Limits,
    evaluate: Callable[[HostArray], tuple[float, Trial]],
) -> tuple[HostArray, Trial] | None:
    """Return the first point along `step` with a lower misfit, and what was found there."""
    length = min(1.0, _LONGEST_STEP / (np.abs(step).max() or 1))
    for _ in range(_TRIALS):
        trial = np.clip(point + length * step, limits.low, limits.high)
        if not (promised := float(np.vdot(gradient, trial - point))) < 0:
            return None
        reached, found = evaluate(trial)
        if reached <= misfit + _SUFFICIENT_FALL * promised:
            return trial, found
        parabola = -promised / (2 * (reached - misfit - promised))
        length *= float(np.clip(parabola, 0.15, 0.5)) if np.isfinite(reached) else 0.25
    return None
