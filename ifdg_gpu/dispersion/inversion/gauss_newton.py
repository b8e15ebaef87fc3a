"""The most likely smooth profile of each column, by Gauss-Newton steps, and its errors."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.inversion.medium import Medium
from ifdg_gpu.dispersion.inversion.problem import Linearised, Problem

# The prior on the change of ln vs from one layer to the next, which is 13 % thicker: a trend that
# persists over so many layers, and roughness of each layer's own.
_TREND, _PERSISTENCE, _ROUGHNESS = 0.07, 10.0, (0.04, 0.08, 0.16, 0.32)
# A seabed starts from the first roughness, and land, whose soils lie in layers, from the second.
# Several modes may ask for more, if each step makes them this much likelier (as a logarithm).
_EVIDENCE_A_STEP = 3.0
_MOST_ITERATIONS, _MOST_HALVINGS = 40, 5  # a column that cannot be fitted must end too
_LONGEST_STEP = 0.4  # of ln vs; beyond it, a mode may leave the linearised range
# A step that would lower chi-squared by less than this is not taken.
_SMALLEST_GAIN = 0.02
# The data say nothing below the depth where changing all ln vs by this much moves chi-squared by 1.
_CHANGE_TO_NOTICE = 0.2
_DAMPING, _HELD = 1e-3, 1e12
# Inverse variances of a model about its neighbours' mean, from which each column takes one.
_PULLS = np.geomspace(1, 1e6, 19)
_LARGEST_SHIFT = 1.5  # of a predicted velocity, in standard errors


class Fit(NamedTuple):
    model: HostArray
    """On (column, unknown)."""
    predicted: HostArray
    """Its phase velocities."""
    roughness: HostArray
    """Which of the priors each column has."""

    def of(self, columns: HostArray) -> "Fit":
        return Fit(*(own[columns] for own in self))


class Appraisal(NamedTuple):
    log_std: HostArray
    """The standard error of the model, on (column, unknown)."""
    reach: HostArray
    """The depth of investigation below the seabed (m)."""
    misfit: HostArray
    at_bound: HostArray


@cache
def _roughness(count: int, roughness: float) -> HostArray:
    """Return the prior's inverse covariance of ln vs."""
    apart = np.abs(np.subtract.outer(np.arange(count - 1), np.arange(count - 1)))
    covariance = _TREND**2 * np.exp(-apart / _PERSISTENCE) + roughness**2 * (apart == 0)
    difference = np.diff(np.eye(count), axis=0)
    return np.asarray(difference.T @ np.linalg.solve(covariance, difference))


def _priors(medium: Medium) -> HostArray:
    """Return the inverse covariance of the model, for each roughness."""
    rules, count = np.linalg.inv(medium.covariance), len(medium.tops)
    return np.array([block_diag(rules, _roughness(count, value)) for value in _ROUGHNESS])


def _system(problem: Problem, local: Linearised, prior: HostArray) -> HostArray:
    diagonal = _DAMPING + _HELD * problem.is_fixed[:, None]
    return np.asarray(local.hessian + prior + np.eye(prior.shape[-1]) * diagonal)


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
    model = np.pad(log_vs, [(0, 0), (problem.medium.departures, 0)])
    return np.asarray(np.clip(model, *problem.medium.bounds()))


def fit(problem: Problem) -> Fit:
    model = starting_model(problem)
    found = Fit(model, problem.predict(model), (problem.medium.seabed == 0).astype(np.int64))
    if np.ptp(problem.solver.modes):
        # Until the model is roughly right, a higher mode may not exist in it.
        _descend(problem.with_lowest_mode(), found)
    _descend(problem, found)
    rows = np.flatnonzero((problem.with_lowest_mode().weight != problem.weight).any(axis=1))
    while rows.size:
        rows = rows[_wants_more_roughness(problem.of(rows), found.of(rows))]
        found.roughness[rows] += 1
        _descend(problem, found, rows)
    return found


def _wants_more_roughness(problem: Problem, found: Fit) -> HostArray:
    """Compare how likely the data are under this prior and the next, in the linearised problem."""
    local, priors = problem.linearise(found.model, found.predicted), _priors(problem.medium)
    load = local.hessian @ found.model[..., None] + local.gradient[..., None]

    def evidence(prior: HostArray) -> HostArray:
        # The level of vs has no prior, so the determinant is of the rest.
        sizes = np.linalg.eigvalsh(prior)[:, 1:]
        system = local.hessian + prior + 1e-9 * np.eye(prior.shape[-1])
        explained = (load * np.linalg.solve(system, load)).sum(axis=(1, 2))
        return np.asarray(
            (explained + np.log(sizes).sum(axis=1) - np.linalg.slogdet(system)[1]) / 2
        )

    following = np.minimum(found.roughness + 1, len(priors) - 1)
    return np.asarray(
        evidence(priors[following]) - evidence(priors[found.roughness]) > _EVIDENCE_A_STEP
    )


def fit_near(problem: Problem, best: HostArray, roughness: HostArray, mean: HostArray) -> Fit:
    """Return the models nearest to `mean` that the data cannot tell from their `best` ones.

    A true model has a higher chi-squared than the best one, by about one for each thing that the
    data resolve. Each column is pulled as hard as keeps it within two standard deviations of that.
    """
    found, prior = (
        Fit(best.copy(), problem.predict(best), roughness),
        _priors(problem.medium)[roughness],
    )
    local = problem.linearise(best, found.predicted)
    system = _system(problem, local, prior)
    resolved = np.trace(np.linalg.solve(system, local.hessian), axis1=1, axis2=2)
    allowed = resolved + 2 * np.sqrt(2 * resolved)
    # Along the system's own axes, each pull takes a known share of the way.
    sizes, axes = np.linalg.eigh(local.hessian + prior)
    way = ((mean - best) * ~problem.is_fixed)[:, None] @ axes
    steps = (way * _PULLS[:, None] / (_PULLS[:, None] + np.abs(sizes[:, None]))) @ axes.mT
    rise = ((steps @ local.hessian - 2 * local.gradient[:, None]) * steps).sum(axis=2)
    # Else all of that could fall on the lowest frequency, which alone holds the deep layers.
    is_near = np.abs(steps @ local.weighted).max(axis=2) <= _LARGEST_SHIFT
    level = np.logical_and.accumulate(is_near & (rise <= allowed[:, None]), axis=1).sum(axis=1)
    # The errors stay as they are, or the worse fit would excuse itself.
    fixed = replace(problem, weight=problem.weight / local.scale[:, None], rescales=False)
    _descend(fixed, found, pull=(np.append(0, _PULLS)[level, None], mean))
    return found


def _descend(
    whole: Problem,
    state: Fit,
    rows: HostArray | None = None,
    pull: tuple[HostArray, HostArray] | None = None,
) -> None:
    """Improve a fit in place until its columns have stopped. `pull` is a strength and a model."""
    (models, all_predicted, _), priors = state, _priors(whole.medium)
    active, is_fixed = np.arange(len(models)) if rows is None else rows, whole.is_fixed
    pulls, means = pull or (np.zeros((len(models), 1)), np.zeros_like(models))

    def restoring(rows: HostArray, model: HostArray) -> HostArray:
        return np.asarray((model @ priors)[state.roughness[rows], np.arange(len(rows))])

    def cost(rows: HostArray, model: HostArray, found: HostArray, scale: HostArray) -> HostArray:
        penalty = restoring(rows, model) * model + pulls[rows] * (model - means[rows]) ** 2
        return np.asarray(whole.of(rows).misfit(model, found, scale) + penalty.sum(axis=1) / 2)

    for _ in range(_MOST_ITERATIONS):
        if not active.size:
            return
        problem, model, predicted = whole.of(active), models[active], all_predicted[active]
        local, (low, high) = problem.linearise(model, predicted), problem.medium.bounds()
        downhill = (
            local.gradient - restoring(active, model) - pulls[active] * (model - means[active])
        )
        is_held = np.where(downhill > 0, model >= high, model <= low) | is_fixed[active]
        diagonal = _DAMPING + pulls[active] + _HELD * is_held
        system = local.hessian + priors[state.roughness[active]]
        system += np.eye(model.shape[1]) * diagonal[:, None]
        step = np.linalg.solve(system, downhill[..., None])[..., 0] * ~is_held
        trying = np.flatnonzero((step * downhill).sum(axis=1) > _SMALLEST_GAIN)
        step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        before, moved = cost(active, model, predicted, local.scale), np.zeros(len(active), bool)
        for halvings in range(_MOST_HALVINGS):
            if not trying.size:
                break
            trial = np.clip(model + step / 2**halvings, low, high)[trying]
            change = ((trial - model[trying])[:, None] @ local.jacobian[trying])[:, 0]
            found = problem.of(trying).predict(trial, predicted[trying] * np.exp(change))
            gain = before[trying] - cost(active[trying], trial, found, local.scale[trying])
            done = active[trying[gain > 0]]
            models[done], all_predicted[done] = trial[gain > 0], found[gain > 0]
            moved[trying], trying = gain > _SMALLEST_GAIN / 4, trying[~(gain > 0)]
        active = active[moved]


def appraise(problem: Problem, found: Fit) -> Appraisal:
    model, predicted, roughness = found
    local, medium, tops = problem.linearise(model, predicted), problem.medium, problem.medium.tops
    first, is_fixed = medium.departures, problem.is_fixed
    inverse = np.linalg.inv(_system(problem, local, _priors(medium)[roughness]))
    # Where the rules were held, vs has taken up whatever error they have.
    taken_up = inverse @ local.hessian[..., :first] * is_fixed[:, None, :first]
    variance = inverse.diagonal(axis1=1, axis2=2) + ((taken_up @ medium.covariance) * taken_up).sum(
        axis=2
    )
    from_below = np.cumsum(local.weighted[:, first:][:, ::-1], axis=1)[:, ::-1]
    noticed = np.log(_CHANGE_TO_NOTICE * np.linalg.norm(from_below, axis=2) + 1e-30)
    last = len(tops) - 1 - np.argmax(noticed[:, ::-1] >= 0, axis=1)
    rows, following = np.arange(len(last)), np.minimum(last + 1, len(tops) - 1)
    fall = np.maximum(noticed[rows, last] - noticed[rows, following], 1e-30)
    reach = np.interp(last + noticed[rows, last] / fall, np.arange(len(tops)), tops)
    reach = np.where((noticed >= 0).any(axis=1), reach, 0)
    low, high = medium.bounds()
    is_stuck = ((model <= low + 1e-4) | (model >= high - 1e-4))[:, first:] & (tops < reach[:, None])
    return Appraisal(np.sqrt(variance), reach, problem.rms(model, predicted), is_stuck.sum(axis=1))
