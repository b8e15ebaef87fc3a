"""The most likely smooth profile of each column, by Gauss-Newton steps, and its errors."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.inversion.problem import Problem

# The prior on the change of ln vs from one layer to the next, which is 13 % thicker: a trend that
# persists over so many layers, and roughness of each layer's own.
_TREND, _PERSISTENCE, _ROUGHNESS = 0.07, 10.0, 0.04
_MOST_ITERATIONS, _MOST_HALVINGS = 40, 5  # a column that cannot be fitted must end too
_LONGEST_STEP = 0.4  # of ln vs; beyond it, a mode may leave the linearised range
# A step that would lower chi-squared by less than this is not taken.
_SMALLEST_GAIN = 0.02
# The data say nothing below the depth where changing all ln vs by this much moves chi-squared by 1.
_CHANGE_TO_NOTICE = 0.2


class Appraisal(NamedTuple):
    log_std: HostArray
    """The standard error of ln vs, on (column, layer)."""
    reach: HostArray
    """The depth of investigation below the seabed (m)."""
    misfit: HostArray
    at_bound: HostArray


@cache
def _roughness(count: int) -> HostArray:
    """Return the prior's inverse covariance of ln vs."""
    apart = np.abs(np.subtract.outer(np.arange(count - 1), np.arange(count - 1)))
    covariance = _TREND**2 * np.exp(-apart / _PERSISTENCE) + _ROUGHNESS**2 * (apart == 0)
    difference = np.diff(np.eye(count), axis=0)
    return np.asarray(difference.T @ np.linalg.solve(covariance, difference))


def starting_model(problem: Problem) -> HostArray:
    """Fit a power law of wavelength to the lowest mode, and read it off at a third of each."""
    used, solver = problem.with_lowest_mode().weight, problem.solver
    # A value with a very large error must not set the start either.
    used = np.minimum(used / used.max(axis=1, keepdims=True), 0.2) ** 2
    share = used / used.sum(axis=1, keepdims=True)

    def mean(values: HostArray) -> HostArray:
        return np.asarray((share * values).sum(axis=1, keepdims=True))

    wavelength = problem.observed - np.log(solver.frequencies)
    about = wavelength - mean(wavelength)
    slope = np.clip(mean(about * problem.observed) / (mean(about**2) + 1e-9), 0, 0.8)
    ends = (
        np.where(used > 0, about, 0).min(axis=1),
        np.where(used > 0, about, 0).max(axis=1) + 0.5,
    )
    felt = np.clip(
        np.log(3 * problem.medium.middles) - mean(wavelength), *np.array(ends)[..., None]
    )
    ratio = (1.0 if solver.love else 1.13) / (1 + 0.4 * mean(solver.modes))
    log_vs = mean(problem.observed) + slope * felt + np.log(ratio)
    # The half-space must be fast enough to trap every wave that was seen.
    fastest = np.where(used > 0.1 * used.max(), problem.observed, -np.inf).max(axis=1)
    log_vs[:, -1] = np.maximum(log_vs[:, -1], fastest + 0.05)
    return np.asarray(np.clip(log_vs, *problem.medium.bounds()))


def fit(problem: Problem) -> tuple[HostArray, HostArray]:
    """Return ln vs on (column, layer), and the phase velocities that it predicts."""
    log_vs = starting_model(problem)
    predicted = problem.predict(log_vs)
    if np.ptp(problem.solver.modes):
        # Until the model is roughly right, a higher mode may not exist in it.
        _descend(problem.with_lowest_mode(), log_vs, predicted)
    _descend(problem, log_vs, predicted)
    return log_vs, predicted


def _descend(whole: Problem, all_log_vs: HostArray, all_predicted: HostArray) -> None:
    """Improve both arrays in place, until every column has stopped."""
    prior, active = _roughness(all_log_vs.shape[1]), np.arange(len(all_log_vs))

    def cost(problem: Problem, log_vs: HostArray, found: HostArray, scale: HostArray) -> HostArray:
        roughness = ((log_vs @ prior) * log_vs).sum(axis=1) / 2
        return np.asarray(problem.misfit(log_vs, found, scale) + roughness)

    for _ in range(_MOST_ITERATIONS):
        problem, log_vs, predicted = whole.of(active), all_log_vs[active], all_predicted[active]
        local, (low, high) = problem.linearise(log_vs, predicted), problem.medium.bounds()
        downhill = local.gradient - log_vs @ prior
        is_held = np.where(downhill > 0, log_vs >= high, log_vs <= low)
        system = local.hessian + prior + np.eye(len(prior)) * (1e-3 + 1e12 * is_held[:, None])
        step = np.linalg.solve(system, downhill[..., None])[..., 0]
        trying = np.flatnonzero((step * downhill).sum(axis=1) > _SMALLEST_GAIN)
        step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        before, moved = cost(problem, log_vs, predicted, local.scale), np.zeros(len(active), bool)
        for halvings in range(_MOST_HALVINGS):
            if not trying.size:
                break
            part = problem.of(trying)
            trial = np.clip(log_vs + step / 2**halvings, low, high)[trying]
            change = ((trial - log_vs[trying])[:, None] @ local.jacobian[trying])[:, 0]
            found = part.predict(trial, predicted[trying] * np.exp(change))
            gain = before[trying] - cost(part, trial, found, local.scale[trying])
            done = active[trying[gain > 0]]
            all_log_vs[done], all_predicted[done] = trial[gain > 0], found[gain > 0]
            moved[trying], trying = gain > _SMALLEST_GAIN / 4, trying[~(gain > 0)]
        if not (active := active[moved]).size:
            return


def appraise(problem: Problem, log_vs: HostArray, predicted: HostArray) -> Appraisal:
    local, tops = problem.linearise(log_vs, predicted), problem.medium.tops
    system = local.hessian + _roughness(len(tops)) + 1e-3 * np.eye(len(tops))
    log_std = np.sqrt(np.linalg.inv(system).diagonal(axis1=1, axis2=2))
    from_below = np.cumsum(local.weighted[:, ::-1], axis=1)[:, ::-1]
    noticed = np.log(_CHANGE_TO_NOTICE * np.linalg.norm(from_below, axis=2) + 1e-30)
    last = len(tops) - 1 - np.argmax(noticed[:, ::-1] >= 0, axis=1)
    rows, following = np.arange(len(last)), np.minimum(last + 1, len(tops) - 1)
    fall = np.maximum(noticed[rows, last] - noticed[rows, following], 1e-30)
    reach = np.interp(last + noticed[rows, last] / fall, np.arange(len(tops)), tops)
    reach = np.where((noticed >= 0).any(axis=1), reach, 0)
    low, high = problem.medium.bounds()
    is_stuck = ((log_vs <= low + 1e-4) | (log_vs >= high - 1e-4)) & (tops < reach[:, None])
    return Appraisal(log_std, reach, problem.rms(log_vs, predicted), is_stuck.sum(axis=1))
