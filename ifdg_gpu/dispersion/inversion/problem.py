"""How well models explain the curves of a block of columns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.inversion.curves import Curves
from ifdg_gpu.dispersion.inversion.medium import Medium
from ifdg_gpu.dispersion.roots import ModeSolver

# Residuals beyond this many standard errors count in proportion, and not by their square.
_HUBER = 2.0
_RMS_TO_MEAN_ABSOLUTE = np.sqrt(np.pi / 2)


class Linearised(NamedTuple):
    """Half the misfit is about -gradient · step + step · hessian · step / 2 more, after a step."""

    jacobian: HostArray
    """d ln(velocity) / d model on (column, unknown, point)."""
    weighted: HostArray
    """The same, in standard errors."""
    hessian: HostArray
    gradient: HostArray
    scale: HostArray
    """What the errors were multiplied by, to match the residuals."""


@dataclass(frozen=True)
class Problem:
    solver: ModeSolver
    medium: Medium
    observed: HostArray
    """ln(velocity) on (column, point)."""
    weight: HostArray
    """One over its standard error; 0 where there is no value."""
    rescales: bool = True
    """Whether errors grow to match the residuals."""

    @classmethod
    def pose(cls, solver: ModeSolver, medium: Medium, curves: Curves, floor: float) -> "Problem":
        is_known = np.isfinite(curves.velocity)
        observed = np.log(np.where(is_known, curves.velocity, 1.0), dtype=np.float64)
        error = np.hypot(curves.error, floor)
        return cls(solver, medium, observed, np.where(is_known, 1 / error, 0))

    def of(self, columns: HostArray) -> "Problem":
        parts = self.medium.of(columns), self.observed[columns], self.weight[columns]
        return Problem(self.solver, *parts, self.rescales)

    def with_lowest_mode(self) -> "Problem":
        lowest = np.where(self.weight > 0, self.solver.modes, np.inf).min(axis=1, keepdims=True)
        return replace(self, weight=np.where(self.solver.modes == lowest, self.weight, 0))

    @property
    def is_fixed(self) -> HostArray:
        """On (column, unknown). One mode cannot tell vp from vs, so there the rules hold."""
        has_one_mode = (self.with_lowest_mode().weight == self.weight).all(axis=1, keepdims=True)
        count = (departures := self.medium.departures) + len(self.medium.tops)
        return np.asarray(has_one_mode & (np.arange(count) < departures))

    def predict(self, model: HostArray, guess: HostArray | None = None) -> HostArray:
        """Return the phase velocity (m/s) on (column, point), or NaN below a mode's cut-off."""
        if guess is None:
            guess = np.where(self.weight > 0, np.exp(self.observed), np.nan)
        return self.solver.velocities_near(self.medium.layers(model), guess)

    def residual(self, model: HostArray, predicted: HostArray) -> HostArray:
        """In standard errors. Below its cut-off a mode counts as at it, so nothing jumps."""
        modelled = np.where(np.isnan(predicted), model[:, -1:], np.log(predicted))
        return np.asarray(self.weight * (self.observed - modelled))

    def misfit(self, model: HostArray, predicted: HostArray, scale: HostArray) -> HostArray:
        """Return minus the log-likelihood of each column."""
        size = np.abs(self.residual(model, predicted)) / scale[:, None]
        capped = np.minimum(size, _HUBER)
        return np.asarray((capped * (size - capped / 2)).sum(axis=1))

    def rms(self, model: HostArray, predicted: HostArray) -> HostArray:
        squares = (self.residual(model, predicted) ** 2).sum(axis=1)
        return np.asarray(np.sqrt(squares / np.count_nonzero(self.weight, axis=1)))

    def linearise(self, model: HostArray, predicted: HostArray) -> Linearised:
        layers, residual = self.medium.layers(model), self.residual(model, predicted)
        partial = self.solver.sensitivities(layers, predicted)[:, 1:, 1:]
        jacobian = self.medium.chained(model, layers, partial)
        jacobian.transpose(0, 2, 1)[np.isnan(predicted)] = np.eye(model.shape[1])[-1]
        # Errors grow to match what is left unexplained. That keeps the first steps smooth, and
        # stops a model from being bent to fit what no layered medium can.
        size = np.abs(residual)
        typical = size.sum(axis=1) / np.count_nonzero(self.weight, axis=1)
        scale = np.maximum(_RMS_TO_MEAN_ABSOLUTE * typical * self.rescales, 1)[:, None]
        damping = np.sqrt(_HUBER / np.maximum(size / scale, _HUBER)) / scale
        weighted = jacobian * (self.weight * damping)[:, None]
        gradient = (weighted @ (residual * damping)[..., None])[..., 0]
        hessian = weighted @ weighted.transpose(0, 2, 1)
        return Linearised(jacobian, weighted, hessian, gradient, scale[:, 0])
