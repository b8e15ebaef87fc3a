"""Trans-dimensional Markov chains: profiles that are straight in ln vs between any number of knots.

Precise data tie the knots' values to each other, so that plain random steps would have to be tiny.
A chain therefore holds standard normal deviates, which the linearised posterior of its present
knots turns into values. When a knot is born, dies or moves, all values shift to keep the fit.
The linearisation only guides the proposals; each is judged by the exact curves. It starts at the
best smooth profile, which misleads at a sharp contrast, and moves to the chains' mean.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.inversion.gauss_newton import starting_model
from ifdg_gpu.dispersion.inversion.problem import Linearised, Problem

CHAINS = 4
SAMPLES = 200
"""Kept from each chain, evenly through its last two thirds."""
# The prior of ln vs at the knots: its spread about the starting model, and over how many layers
# that is correlated.
_PRIOR_STD, _PRIOR_MEMORY = 0.5, 12.0
# Each further knot makes a profile this much less likely beforehand.
_ODDS_OF_A_KNOT = 0.5
_AUTOMATIC_STEPS, _R_HAT_SOUGHT = (6000, 18_000, 54_000), 1.1
_GUIDE_MOVES_AT = np.array([1 / 24, 1 / 12, 1 / 6, 1 / 4])  # shares of the steps
_SHORTEST_STEP = 0.1  # lengths are drawn from this to 1, so that none needs tuning


class Samples(NamedTuple):
    """On (column, chain, sample, ...)."""

    model: HostArray
    misfit: HostArray
    knots: HostArray
    predicted: HostArray
    """The mean, on (column, point)."""
    acceptance: HostArray


class _State(NamedTuple):
    is_knot: HostArray
    deviates: HostArray
    model: HostArray
    predicted: HostArray
    log_weight: HostArray
    """The posterior's density, over that of the deviates as standard normal ones."""


def _straight_between(is_knot: HostArray) -> HostArray:
    """Return the matrices (chain, layer, knot's layer) that join the knots with straight lines."""
    index, rows = np.arange(is_knot.shape[1]), np.arange(len(is_knot))[:, None]
    above = np.maximum.accumulate(np.where(is_knot, index, 0), axis=1)
    below = np.minimum.accumulate(np.where(is_knot, index, index[-1])[:, ::-1], axis=1)[:, ::-1]
    share = (index - above) / np.maximum(below - above, 1)
    basis = np.zeros((*is_knot.shape, len(index)))
    basis[rows, index, below] = share
    basis[rows, index, above] = 1 - share
    return basis


def _other_knots(is_knot: HostArray, random: np.random.Generator) -> HostArray:
    """Propose a birth, a death or a move. The top and the half-space are always knots.

    Births and deaths are equally likely and pick evenly among what they can, so that on their own
    they would visit every number of knots equally often.
    """
    inner, rows = is_knot[:, 1:-1], np.arange(len(is_knot))
    lots, kind = random.random(inner.shape), random.integers(0, 4, len(inner))
    taken, free = (np.where(inner == wanted, lots, -1).argmax(axis=1) for wanted in (True, False))
    beside = np.clip(taken + random.choice([-1, 1], len(inner)), 0, inner.shape[1] - 1)
    free = np.where(kind == 3, beside, free)
    can_go, can_come = inner[rows, taken], ~inner[rows, free]
    goes = can_go & (kind > 0) & (can_come | (kind == 1))
    comes = can_come & (kind != 1) & (can_go | (kind == 0))
    proposed = is_knot.copy()
    proposed[rows[goes], 1 + taken[goes]], proposed[rows[comes], 1 + free[comes]] = False, True
    return proposed


def sample(
    columns: Problem,
    best: HostArray,
    is_seen: HostArray,
    steps: int | None,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> Samples:
    """Run the chains of some columns from their best models. `is_seen` is on (column, layer).

    With no number of `steps`, chains that do not agree start again, for longer.
    """
    scale = columns.linearise(best, columns.predict(best)).scale
    columns = replace(columns, weight=columns.weight / scale[:, None], rescales=False)
    first, *further = _AUTOMATIC_STEPS if steps is None else [steps]
    samples = _run(columns, best, first, random, tick)
    for count in further:
        r_hat = np.where(is_seen, diagnose(samples, is_seen)["r_hat"], 1)
        if (rows := np.flatnonzero(r_hat.max(axis=1) > _R_HAT_SOUGHT)).size:
            again = _run(
                columns.of(rows), samples.model[rows].mean(axis=(1, 2)), count, random, tick
            )
            for old, new in zip(samples, again, strict=True):
                old[rows] = new
    return samples._replace(misfit=samples.misfit * scale[:, None, None])


def _other_deviates(
    deviates: HostArray, is_knot: HostArray, singly: bool, random: np.random.Generator
) -> HostArray:
    """Take a step of Crank-Nicolson's kind, which leaves standard normal deviates so.

    A step at a single knot can be long where the data hardly feel it, as in rock beneath mud.
    """
    size = _SHORTEST_STEP ** random.random((len(deviates), 1))
    if singly:
        first = deviates.shape[1] - is_knot.shape[1]
        lots = random.random(deviates.shape)
        lots[:, :first] *= 3  # the departures from the rules need fewer turns
        lots[:, first:][~is_knot] = np.inf
        size = np.sqrt(size) * ((lots == lots.min(axis=1, keepdims=True)) | np.isinf(lots))
    return np.asarray(
        np.sqrt(1 - size**2) * deviates + size * random.standard_normal(deviates.shape)
    )


def _run(
    columns: Problem,
    best: HostArray,
    steps: int,
    random: np.random.Generator,
    tick: Callable[[], None],
) -> Samples:
    own = np.repeat(np.arange(len(best)), CHAINS)
    problem, first = columns.of(own), columns.medium.departures

    def guide_at(models: HostArray) -> tuple[HostArray, HostArray, Linearised, HostArray]:
        fitted = problem.predict(models := models[own])
        local = problem.linearise(models, fitted)
        return models, fitted, local, local.hessian @ models[..., None] + local.gradient[..., None]

    (best, fitted, local, pull), centre = guide_at(best), starting_model(problem)
    (low, high), index = problem.medium.bounds(), np.arange(len(problem.medium.tops))
    of_vs = _PRIOR_STD**2 * np.exp(-np.abs(index[:, None] - index) / _PRIOR_MEMORY)
    prior = np.linalg.inv(block_diag(problem.medium.covariance, of_vs))

    def evaluate(is_knot: HostArray, deviates: HostArray) -> _State:
        # Layers that are no knot keep a value too, which follows the prior and has no effect.
        basis = _straight_between(np.pad(is_knot, [(0, 0), (first, 0)], constant_values=True))
        precision = basis.mT @ local.hessian @ basis + prior
        factor = np.linalg.cholesky(precision)
        load = basis.mT @ pull + prior @ centre[..., None] + factor @ deviates[..., None]
        values = np.linalg.solve(precision, load)
        model = np.clip((basis @ values)[..., 0], low, high)
        guess = fitted * np.exp(((model - best)[:, None] @ local.jacobian)[:, 0])
        predicted = problem.predict(model, guess)
        away = values[..., 0] - centre
        log_weight = (deviates**2 - (away @ prior) * away).sum(axis=1) / 2
        log_weight -= np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        log_weight += np.log(_ODDS_OF_A_KNOT) * is_knot.sum(axis=1)
        log_weight -= problem.misfit(model, predicted, local.scale)
        return _State(is_knot, deviates, model, predicted, log_weight)

    # The chains start from few knots to many, so that their agreeing means something.
    is_knot = random.random((len(own), len(index))) < np.resize(
        np.linspace(0.1, 0.8, CHAINS), (len(own), 1)
    )
    is_knot[:, [0, -1]] = True
    state, kept = evaluate(is_knot, random.standard_normal(best.shape)), []
    keep_at = set(np.linspace(steps // 3, steps - 1, SAMPLES).astype(int).tolist())
    accepted, visited, moves = np.zeros(len(own)), [], np.rint(steps * _GUIDE_MOVES_AT).tolist()
    for step in range(steps):
        tick()
        if step <= moves[-1] and step % (steps // 2000 + 1) == 0:
            visited.append(state.model.reshape(-1, CHAINS, best.shape[1]).mean(axis=1))
        if step in moves:
            best, fitted, local, pull = guide_at(np.mean(visited[len(visited) // 2 :], axis=0))
            state = evaluate(state.is_knot, state.deviates)
        if step % 2:
            is_knot = state.is_knot
            for _ in range(random.integers(1, 4)):
                is_knot = _other_knots(is_knot, random)
            trial = evaluate(is_knot, state.deviates)
        else:
            deviates = _other_deviates(state.deviates, state.is_knot, step % 4 > 0, random)
            trial = evaluate(state.is_knot, deviates)
        is_taken = random.exponential(size=len(own)) > state.log_weight - trial.log_weight
        if step % 2:
            is_taken &= (trial.is_knot != state.is_knot).any(axis=1)
        for old, new in zip(state, trial, strict=True):
            old[is_taken] = new[is_taken]
        accepted += is_taken
        if step in keep_at:
            misfit = problem.rms(state.model, state.predicted)
            knots = state.is_knot.sum(axis=1)
            kept.append((state.model.copy(), misfit, knots, state.predicted.copy()))

    model, misfit, knots, predicted = (
        np.stack(part, axis=1).reshape(-1, CHAINS, SAMPLES, *part[0].shape[1:])
        for part in zip(*kept, strict=True)
    )
    exists = np.isfinite(predicted).sum(axis=(1, 2))
    mean = np.nansum(predicted, axis=(1, 2)) / np.where(
        2 * exists > CHAINS * SAMPLES, exists, np.nan
    )
    return Samples(model, misfit, knots, mean, accepted.reshape(-1, CHAINS).mean(axis=1) / steps)


def diagnose(samples: Samples, is_seen: HostArray) -> dict[str, HostArray]:
    """Return the chains' statistics (Vehtari et al. 2021). `is_seen` is on (column, layer)."""
    from arviz_stats.base import array_stats  # it takes a while to load

    log_vs = samples.model[..., -is_seen.shape[1] :]
    # A layer that is stuck on a bound has one value, and its chains do agree.
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = array_stats.rhat(log_vs, chain_axis=1, draw_axis=2, method="split")
    counts = array_stats.ess(log_vs, chain_axis=1, draw_axis=2, method="bulk")
    return {
        "r_hat": np.where(np.ptp(log_vs, axis=(1, 2)) > 0, r_hat, 1),
        "effective_samples": np.where(is_seen, counts, np.inf).min(axis=1),
        "acceptance": samples.acceptance,
        "sample_misfit": samples.misfit,
        "sample_knots": samples.knots,
    }
