"""The local Bessel fit: the medium in which a node's neighbours best obey the Helmholtz equation.

Near a node, any solution is a sum of J_m(k r) exp(i m theta), in coordinates that the anisotropy
stretches. By the addition theorem, the outer products of those functions add up to the matrix
K = J0(k x distance between members). So the inverse of K plus a little damping is, to a factor,
the projection away from them, with the orders fading out where they fall below the damping. The
residual needs neither a choice of order nor any assumption about where the waves come from.

A small array has no more stations than orders, and no residual. There the damping rises to the
level of the noise, and the same sums give the likelihood of the coherences under J0.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.stations import bessel_misfit, bessel_table
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField

# Below this, float32 rounding shows in the misfit.
_LEAST_DAMPING = 3e-5
_SEARCH_DAMPING = 0.05
# More would lean on the waves coming evenly from all sides, and less would waste data.
_DAMPING_PER_NOISE = 0.005
_FEWEST_SPARE_MEMBERS, _SPARE_DAMPING = 4, 0.005
# Natural logarithms of the wavenumber over the array's. Salt can be twice as fast as sediment.
_SEARCH = np.linspace(-0.84, 0.48, 12)
_EQUAL_DEPTH = 0.15
_STEPS = {1: (0.04, 0.015, 0.008), 3: (0.04, 0.025, 0.015, 0.008)}


class Fit(NamedTuple):
    """All on (node, ...)."""

    parameters: HostArray
    """The logarithm of k over the array's, and if anisotropic the pair of `gradiometry.ellipse`."""
    curvature: HostArray
    """Of the squared residual of one sample, as a share of the power."""
    noise: HostArray
    """As a share of the power."""
    is_small: HostArray
    """Whether there are too few members to leave a residual."""
    settled: HostArray

    def take(self, nodes: slice) -> "Fit":
        return Fit(*(values[nodes] for values in self))

    def covariance(self, samples: HostArray) -> HostArray:
        """Return that of the parameters; it is huge where the fit is no minimum."""
        values, vectors = np.linalg.eigh(self.curvature)
        inverse = vectors / np.maximum(values, 1e-9)[:, None] @ vectors.mT
        # The noise also meets itself, which matters once it is as strong as the weaker orders.
        ratio = np.maximum(self.noise / (1 - self.noise), _LEAST_DAMPING)
        return np.asarray(inverse * (ratio * (1 + ratio) / samples)[:, None, None])


def metrics_of(wavenumber: float, parameters: HostArray) -> HostArray:
    """Return (..., 3, node) for `bessel_misfit`, from parameters (..., node, 1 or 3)."""
    scale = wavenumber**2 * np.exp(2 * parameters[..., 0])
    if parameters.shape[-1] == 1:
        return np.stack([scale, 0 * scale, scale], axis=-2)
    a, b = parameters[..., 1], parameters[..., 2]
    r = np.maximum(np.hypot(a, b), 1e-9)
    even, odd = scale * np.cosh(2 * r), scale * np.sinh(2 * r) / r
    return np.stack([even + odd * a, -2 * odd * b, even - odd * a], axis=-2)


def phases_between(places: HostArray, wavenumber: float, fit: Fit) -> HostArray:
    """Return the arguments of J0 in K, on (node, member, member) and typed as `places`."""
    east, north = places[:2].transpose(0, 2, 1)
    x, y = east[:, :, None] - east[:, None], north[:, :, None] - north[:, None]
    a, b, c = metrics_of(wavenumber, fit.parameters).astype(places.dtype)[..., None, None]
    return np.asarray(np.sqrt(np.maximum(x * (a * x + b * y) + c * y * y, 0)))


class Misfit:
    """Compares a field, scaled to unit power, with trial media. All nodes must have data."""

    def __init__(self, backend: Backend, field: LocalField) -> None:
        self._backend, self._stretches, self.samples = backend, field.stretches, field.samples
        self.counts = field.neighbourhoods.counts.astype(np.float64)
        powers = field.powers().sum(axis=1, dtype=np.float64)
        total = np.maximum(powers.sum(axis=0), 1e-37)
        self._shares, scale = powers / total, (self.counts / total).astype(np.float32)
        self._covariances = [backend.upload(part * scale) for part in field.covariances]
        self._places = backend.upload(field.neighbourhoods.places)
        self._table = backend.upload(bessel_table())

    def __call__(self, metrics: HostArray, damping: HostArray | float) -> HostArray:
        """Return trace(C / K), trace(1 / K) and log det K, each on (trial, node)."""
        backend, total = self._backend, np.zeros(metrics.shape)
        floor = backend.upload(np.broadcast_to(damping, self.counts.shape).astype(np.float32))
        for part, share, stretch in zip(
            self._covariances, self._shares, self._stretches, strict=True
        ):
            stretched = backend.upload((metrics * stretch**2).astype(np.float32))
            found = bessel_misfit(backend, part, self._places, stretched, floor, self._table)
            total += backend.download(found) * np.stack([np.ones_like(share), share, share])
        return total.transpose(1, 0, 2)

    def unlikelihood(self, metrics: HostArray, damping: HostArray | float) -> HostArray:
        """Return minus the log-likelihood of one sample, which is 0 for incoherent noise."""
        trace, _, log_determinant = self(metrics, damping)
        return np.asarray(
            self.counts * np.log(np.maximum(trace / self.counts, 1e-9)) + log_determinant
        )

    def evidence(self, wavenumber: float, fit: Fit) -> HostArray:
        """Return the log-likelihood of all samples, above that of incoherent noise."""
        damping = np.maximum(fit.noise / (1 - fit.noise), 0.01)
        scores = self.unlikelihood(metrics_of(wavenumber, fit.parameters[None]), damping)
        return np.asarray(-scores[0] * self.samples)

    def search(self, wavenumber: float, noise: float) -> Fit:
        """Return a rough isotropic fit, given the array's wavenumber (rad/m) and noise ratio."""
        nodes, damping = len(self.counts), max(noise, _SEARCH_DAMPING)
        trials = np.broadcast_to(_SEARCH[:, None, None], (len(_SEARCH), nodes, 1))
        scores = self.unlikelihood(metrics_of(wavenumber, trials), damping)
        best, inside = lowest_point(_SEARCH, _without_aliases(scores))
        spare = (
            _SPARE_DAMPING * self(metrics_of(wavenumber, best[None, :, None]), _SPARE_DAMPING)[1, 0]
        )
        share = np.full(nodes, damping / (1 + damping))
        return Fit(
            best[:, None], np.ones((nodes, 1, 1)), share, spare < _FEWEST_SPARE_MEMBERS, inside
        )

    def fit(self, wavenumber: float, start: Fit) -> Fit:
        """Improve a fit by Newton's method, on differences that shrink as it closes in."""
        parameters, noise = start.parameters.copy(), start.noise
        pattern, solver = _quadratic_design(parameters.shape[1])
        for step in _STEPS[parameters.shape[1]]:
            per_noise = np.where(start.is_small, 1, _DAMPING_PER_NOISE)
            damping = np.clip(per_noise * noise / (1 - noise), _LEAST_DAMPING, 3)
            trace, inverse, log_determinant = self(
                metrics_of(wavenumber, parameters + step * pattern[:, None]), damping
            )
            # The waves themselves leave this much in the trace, on average over their directions.
            orders = self.counts - damping * inverse[0] - log_determinant + log_determinant[0]
            noise = np.clip(
                np.nan_to_num((trace[0] - orders[0]) / (inverse[0] - orders[0])), 0, 0.9
            )
            residual = trace / (1 - noise) - orders + damping * (inverse[0] - inverse)
            residual *= damping * inverse[0] / inverse
            slope, curvature = _derivatives(solver @ np.nan_to_num(residual), step)
            move = _newton_step(slope, curvature, 2.5 * step)
            parameters += move
        settled = start.settled & (np.abs(move).max(axis=1) < 2 * step)
        return Fit(parameters, curvature, noise, start.is_small, settled)


def _without_aliases(scores: HostArray) -> HostArray:
    """Keep, of valleys that are about as deep, the one nearest to the array's wavenumber.

    A few waves across widely spaced cables fit more than one wavenumber.
    """
    padded = np.pad(scores, ((1, 1), (0, 0)), constant_values=np.inf)
    deep = scores <= scores.min(axis=0) + _EQUAL_DEPTH * np.abs(scores.min(axis=0))
    valleys = deep & (scores <= padded[:-2]) & (scores <= padded[2:])
    nearest = np.where(valleys, np.abs(_SEARCH)[:, None], np.inf).argmin(axis=0)
    return np.where(np.abs(np.arange(len(scores))[:, None] - nearest) <= 1, scores, 1e9)


def _newton_step(slope: HostArray, curvature: HostArray, longest: float) -> HostArray:
    """Directions that the data leave flat, or bend the wrong way, get a cautious step downhill."""
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(np.abs(values), 1e-3 * np.abs(values).max(axis=1, keepdims=True) + 1e-12)
    along = np.clip(np.einsum("nij,ni->nj", vectors, slope) / values, -longest, longest)
    return -np.asarray(np.einsum("nij,nj->ni", vectors, along))


def lowest_point(places: HostArray, values: HostArray) -> tuple[HostArray, HostArray]:
    """Return where each column of `values` is least, by a parabola, and if that is inside."""
    least = np.argmin(np.nan_to_num(values, nan=np.inf), axis=0)
    middle = np.clip(least, 1, len(places) - 2)
    before, at, after = (np.take_along_axis(values, middle[None] + n, 0)[0] for n in (-1, 0, 1))
    shift = np.nan_to_num((before - after) / (2 * np.maximum(before + after - 2 * at, 1e-30)))
    found = np.interp(middle + np.clip(shift, -1, 1), np.arange(len(places)), places)
    return found, least == middle


def _quadratic_design(size: int) -> tuple[HostArray, HostArray]:
    """Return steps round 0, and the matrix that turns values there into slopes and curvatures."""
    unit = np.eye(size)
    steps = [*unit, *(a + b for a, b in itertools.combinations(unit, 2))]
    pattern = np.array([np.zeros(size), *steps, *(-step for step in steps)])
    squares = (pattern[:, :, None] * pattern[:, None]).reshape(len(pattern), -1) / 2
    solver = np.linalg.pinv(np.column_stack([np.ones(len(pattern)), pattern, squares]))[1:]
    # Slopes come from the axes alone: the diagonal steps would bring in third derivatives.
    solver[:size] = pattern.T * (np.count_nonzero(pattern, axis=1) == 1) / 2
    return pattern, solver


def _derivatives(terms: HostArray, step: float) -> tuple[HostArray, HostArray]:
    size = 1 if len(terms) == 2 else 3
    return terms[:size].T / step, terms[size:].T.reshape(-1, size, size) / step**2
