"""From one shot's spectra to the envelope of one mode, and from that to its Laplacian ratios."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.carrier import carrier_ratios, shift_phase, sparse_product
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.estimators.carrier.levels import Levels
from ifdg_gpu.gradiometry.estimators.carrier.stencils import weights_at
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother
from ifdg_gpu.gradiometry.windowing.windows import far_field

# Amplitudes of a mode over the strongest other one's, and the width of its envelope over the gap
# in wavenumber. A strong mode must be followed closely, and a weak one kept clear of its remains.
_WIDTHS = (0.15, 0.4, 1, 2.5), (4.5, 3.0, 2.0, 1.5)
_ROUNDS_OF_SEPARATION = 3
# In spacings. A node at the source holds an autocorrelation, and no travelling wave.
_AT_SOURCE = 0.3
# In spacings of the traces that there are: as far as a stencil reaches.
_FURTHEST_FILLED = 2.3


class Memo:
    """Makes each thing once, whichever thread asks first."""

    def __init__(self) -> None:
        self._made, self._lock = dict[Hashable, Any](), threading.RLock()

    def __call__(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]


def separation_levels(wavenumbers: HostArray, strengths: HostArray, spacing: float) -> HostArray:
    """Return, on (frequency, mode), the half-octaves over `spacing` of each envelope's width.

    It is NaN for a mode that is absent, or alone.
    """
    gaps = np.abs(wavenumbers[:, :, None] - wavenumbers[:, None])
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=2)
    others = (strengths[:, None] * ~np.eye(strengths.shape[1], dtype=bool)).max(axis=2)
    widths = np.interp(strengths / np.maximum(others, 1e-9), *_WIDTHS) / nearest / spacing
    return np.asarray(np.rint(2 * np.log2(np.where(widths > 0, widths, np.nan))))


class Operators:
    """The array's matrices on the device, which serve all shots."""

    def __init__(self, backend: Backend, levels: Levels) -> None:
        self.backend, self.levels, self._memo = backend, levels, Memo()

    def product(self, key: Hashable, matrix: Callable[[], Any], maps: Array) -> Array:
        def upload() -> list[Array]:
            rows = scipy.sparse.csr_array(matrix())
            parts = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data
            return [self.backend.upload(part) for part in parts]

        return sparse_product(self.backend, maps, *self._memo(key, upload))

    def blurred(self, maps: Array, level: float) -> Array:
        """Return sums under a Gaussian that is so many half-octaves wider than the spacing."""
        sigma = self.levels.spacing * 2 ** (level / 2)
        splines = self._memo(sigma, lambda: Smoother(self.levels.positions, sigma).splines)
        knots = self.product(("to knots", sigma), lambda: splines.T, maps)
        return self.product(("from knots", sigma), lambda: splines, knots)

    def stencils(self, number: int) -> list[Array]:
        level, upload = self.levels[number], self.backend.upload
        return list(self._memo(number, lambda: [upload(level.members), upload(level.stencils)]))


class Ratios(NamedTuple):
    planes: Array
    """As `carrier_ratios` gives them."""
    prior: Array
    """On (map, site): how much each counts by geometry alone."""
    misfit: Array
    """The squared imaginary part, which should be 0, averaged over each site's members."""


class ShotEnvelopes:
    """For maps that lack the same traces. Lengths are in m."""

    def __init__(
        self, operators: Operators, source: HostArray, weights: HostArray, present: HostArray
    ) -> None:
        """`weights` are 0 at nodes where the record does not hold the wave."""
        self._operators, self._backend, self._memo = operators, operators.backend, Memo()
        levels, upload = operators.levels, operators.backend.upload
        self._source = source - levels.origin
        offsets = np.hypot(*(levels.positions - self._source).T)
        self._present = present & levels.usable & (offsets > _AT_SOURCE * levels.spacing)
        self._gaps = levels.usable & ~self._present & (weights > 0)
        self._weights = (weights * self._present).astype(np.float32)
        self._offsets, self._ones = upload(offsets), upload(np.ones(len(offsets), np.float32))
        self._scale = upload((np.sqrt(offsets / offsets.max()) * self._present).astype(np.float32))
        self._reach = (
            upload((offsets * (self._weights > 0)).astype(np.float32)),
            upload(self._weights),
        )

    def counts(self, wavenumbers: HostArray) -> Array:
        """Return, on (map, node), which traces have any weight."""
        half_wavelengths = (np.pi / wavenumbers[:, None]).astype(np.float32)
        return self._reach[0] > self._backend.upload(half_wavelengths)

    def envelope(self, spectra: Array, wavenumbers: HostArray, widths: HostArray) -> Array:
        """Return that of the first mode. `widths` are the modes' `separation_levels`."""
        backend, rates = self._backend, self._backend.upload(wavenumbers[:, 0])
        field = shift_phase(backend, spectra, self._scale, self._offsets, rates)
        if (modes := np.flatnonzero(np.isfinite(widths))).size:
            field = self._without_others(field, wavenumbers[:, modes], widths[modes])
        return field

    def _without_others(self, field: Array, wavenumbers: HostArray, widths: HostArray) -> Array:
        """Each mode's envelope is smooth about its own carrier, so low-passes in turn part them."""
        backend, xp, blurred = self._backend, self._backend.xp, self._operators.blurred
        phases = backend.upload(wavenumbers[:, :1].astype(np.float32)) * self._reach[0]
        weights = far_field(phases) * self._reach[1] + 1e-4 * self._scale
        turns, norms, parts, rest = {}, {}, dict[int, Array](), field
        for mode in (order := np.argsort(widths, kind="stable").tolist()):
            rates = backend.upload(wavenumbers[:, mode] - wavenumbers[:, 0])
            turn = shift_phase(backend, xp.ones_like(field), self._ones, self._offsets, rates)
            total = blurred(weights.astype(np.complex64), widths[mode]).real
            turns[mode], norms[mode] = turn * weights, turn.conj() * (1 / xp.maximum(total, 1e-20))
        for mode in order * _ROUNDS_OF_SEPARATION:
            rest = rest + parts[mode] if mode in parts else rest
            parts[mode] = blurred(rest * turns[mode], widths[mode]) * norms[mode]
            rest = rest - parts[mode]
        return xp.where(self._scale > 0, rest + parts[0], 0)

    def ratios(
        self, field: Array, number: int, wavenumbers: HostArray, shares: HostArray
    ) -> Ratios:
        """Smooth an envelope to a level, and differentiate it. Its gaps are filled in place."""
        backend, xp, operators = self._backend, self._backend.xp, self._operators
        level = operators.levels[number]
        gaps, members, weights, rays, offsets, presence = self._memo(
            number, lambda: self._at(number)
        )
        if len(gaps):
            with np.errstate(all="ignore"):
                nearest = field[:, members[:, 0]]
                scale = 1 / xp.abs(nearest)[..., None]  # a complex division would underflow
                steps = xp.log(field[:, members] * scale / (nearest[..., None] * scale))
                filled = nearest * xp.exp((steps * weights).sum(axis=2))
            field[:, gaps] = xp.where(xp.isfinite(filled), filled, 0)
        smooth = operators.product(("smoothing", number), lambda: level.smoothing, field)
        rules = backend.upload(np.column_stack([wavenumbers, shares]).astype(np.float32))
        neighbours, stencils = operators.stencils(number)
        planes = carrier_ratios(backend, smooth, neighbours, stencils, rays, rules)
        prior = far_field(rules[:, :1] * offsets) * presence * (planes[:, 0] != 0)
        # Two sums for the price of one, as the parts of a complex number.
        pairs = xp.stack([prior * xp.minimum(planes[:, 1] * planes[:, 1], 100), prior], axis=2)
        pairs = pairs.reshape(len(pairs), -1).view(np.complex64)
        pooled = operators.product(("pooling", number), lambda: level.pooling, pairs)
        return Ratios(planes, prior, pooled.real / xp.maximum(pooled.imag, 1e-20))

    def _at(self, number: int) -> list[Array]:
        """Return what fills the gaps near traces, and where the sites of a level lie."""
        levels, level = self._operators.levels, self._operators.levels[number]
        gaps, known = np.flatnonzero(self._gaps), self._present.copy()
        members, weights = np.zeros((0, 1), np.int64), np.zeros((0, 1), np.float32)
        if gaps.size and known.sum() >= 6:
            about = levels.positions - levels.positions[gaps].mean(axis=0)
            around = np.abs(about).max(axis=1) - np.abs(about[gaps]).max()
            reach = np.quantile(around[known], min(1, 200 / known.sum())) + 5 * levels.spacing
            pool = np.flatnonzero(known & (around < reach))
            points = levels.positions[pool]
            tree = scipy.spatial.KDTree(points)
            distances, nearest = tree.query(levels.positions[gaps])
            apart = tree.query(points[nearest], [min(5, len(points))])[0][:, 0]
            gaps = gaps[distances <= _FURTHEST_FILLED * apart + 2 * level.sigma]
        else:
            gaps = gaps[:0]
        if gaps.size:
            found = weights_at(levels.positions[gaps], points)
            # Past the edge of the traces, the nearest stands in.
            members, weights, known[gaps] = pool[found.members], found.weights[..., 0], True
        whole, weight = (level.smoothing @ np.column_stack([known, self._weights])).T
        presence = weight * np.clip(10 * whole - 9, 0, 1) * level.is_sound
        east, north = (level.sites - self._source).T
        offsets = np.maximum(np.hypot(east, north), 1e-3 * levels.spacing)
        rays = np.stack([east, north, np.ones_like(east)]) / offsets
        reals = (part.astype(np.float32) for part in (weights, rays, offsets, presence))
        return [self._backend.upload(part) for part in (gaps, members, *reals)]
