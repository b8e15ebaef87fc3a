"""From one shot's spectra to the envelope of one mode, and from that to its Laplacian ratios."""

from typing import Any

import numpy as np
import scipy.spatial

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.carrier import (
    FOOT,
    WAVENUMBER,
    Sites,
    carrier_ratios,
    shift_phase,
    sparse_product,
)
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.execution.overlap import Memo
from ifdg_gpu.gradiometry.estimators.carrier.levels import Levels
from ifdg_gpu.gradiometry.estimators.carrier.stencils import weights_at
from ifdg_gpu.gradiometry.neighbours.averaging import Smoother, sparse_parts
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.gradiometry.windowing.windows import faded, far_field

# Amplitudes of a mode over the strongest other one's, and the width of its envelope over the gap
# in wavenumber. A strong mode must be followed closely, and a weak one kept clear of its remains.
_WIDTHS = (0.15, 0.4, 1, 2.5), (4.5, 3.0, 2.0, 1.5)
_ROUNDS_OF_SEPARATION = 3
# In spacings. A node at the source holds an autocorrelation, and no travelling wave.
_AT_SOURCE = 0.3
# In spacings of the traces that there are: as far as a stencil reaches.
_FURTHEST_FILLED = 2.3


def separation_levels(wavenumbers: HostArray, strengths: HostArray, spacing: float) -> HostArray:
    """Return, on (frequency, mode), the half-octaves over `spacing` of each envelope's width.

    It is NaN for a mode that is absent, or alone.
    """
    gaps = np.abs(wavenumbers[:, :, None] - wavenumbers[:, None])
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=2)
    others = (strengths[:, None] * ~np.eye(strengths.shape[1], dtype=bool)).max(axis=2)
    widths = np.interp(strengths / np.maximum(others, 1e-9), *_WIDTHS) / nearest / spacing
    return np.asarray(np.rint(2 * np.log2(np.where(widths > 0, widths, np.nan))))


def carrier_rules(survey: Survey, sign: int, shares: Any = 0, floors: Any = 1) -> HostArray:
    """Return those of the carrier's loops, for one side."""
    assert survey.wavenumbers is not None
    rules = np.empty((FOOT + 4, len(survey.frequencies)), np.float32)
    rules[:FOOT] = np.broadcast_arrays(survey.wavenumbers[:, 0], shares, floors)
    for rows, gate in survey.gate_bands():
        rules[FOOT:, rows] = np.array(survey.fade(sign, gate))[:, None]
    return rules


class Operators:
    """What serves all shots, on the device."""

    def __init__(self, backend: Backend, levels: Levels, wavenumbers: HostArray) -> None:
        """`wavenumbers` are on (frequency, mode)."""
        self.backend, self.levels, self._memo = backend, levels, Memo()
        self.rates = backend.upload(wavenumbers[:, 0].copy())
        self.beats = backend.upload((wavenumbers - wavenumbers[:, :1]).T)
        """On (mode, frequency): the wavenumbers less the first mode's."""
        self.ones = backend.upload(np.ones(len(levels.usable), np.float32))

    def blurred(self, maps: Array, level: float) -> Array:
        """Return sums under a Gaussian that is so many half-octaves wider than the spacing."""

        def upload() -> list[list[Array]]:
            splines = Smoother(self.levels.positions, sigma).splines
            return [list(map(self.backend.upload, sparse_parts(m))) for m in (splines.T, splines)]

        sigma = self.levels.spacing * 2 ** (level / 2)
        for matrix in self._memo(("blur", sigma), upload):
            maps = sparse_product(self.backend, maps, *matrix)
        return maps

    def sites(self, number: int) -> Sites:
        def upload() -> Sites:
            places = np.column_stack([level.sites, level.is_sound]).astype(np.float32)
            parts = *sparse_parts(level.smoothing), level.members, level.stencils, places
            return Sites._make(map(self.backend.upload, parts))

        level = self.levels[number]
        return Sites._make(self._memo(number, upload))


class ShotEnvelopes:
    """Works in place on a `field` (node, map) that starts as a shot's spectra. Lengths are in m."""

    def __init__(
        self,
        operators: Operators,
        field: Array,
        source: HostArray,
        offsets: tuple[HostArray, Array],
        present: HostArray,
        due: HostArray,
    ) -> None:
        """`offsets` are on the host and on the device. Traces that are `due` but not `present`, or
        at the source, are filled in."""
        self._operators, self._backend, self._memo = operators, operators.backend, Memo()
        self._field, (distances, self.offsets), levels = field, offsets, operators.levels
        self._source = source - levels.origin
        counts = levels.usable & (distances > _AT_SOURCE * levels.spacing)
        self._present = present & counts
        self._gaps = np.flatnonzero(levels.usable & due & ~self._present)
        spreading = np.sqrt(distances.astype(np.float32) * np.float32(1 / distances.max()))
        self.scale = self._backend.upload(spreading * counts)

    def demodulate(self, maps: slice) -> None:
        given = self.scale[:, None], self.offsets, self._operators.rates
        shift_phase(self._backend, self._field, *given, maps)

    def separate(self, maps: slice, widths: HostArray, rules: Array) -> None:
        """Take out all modes but the first. `widths` are the modes' `separation_levels`.

        Each mode's envelope is smooth about its own carrier, so low-passes in turn part them.
        """
        if not (modes := np.flatnonzero(np.isfinite(widths))).size:
            return
        backend, xp, operators = self._backend, self._backend.xp, self._operators
        rest, reach = self._field[:, maps], self.offsets.astype(np.float32)[:, None]
        weights = far_field(rules[WAVENUMBER, maps] * reach) * faded(rules[FOOT:, maps], reach)
        weights = (weights + 1e-4 * self.scale[:, None]) * (is_known := rest != 0)
        turns, norms, parts, unit = {}, {}, dict[int, Array](), operators.ones[:1, None]
        for mode in (order := modes[np.argsort(widths[modes], kind="stable")].tolist()):
            turn, beats = xp.ones(rest.shape, np.complex64), operators.beats[mode, maps]
            shift_phase(backend, turn, unit, self.offsets, beats, slice(None))
            total = operators.blurred(weights, widths[mode])
            turns[mode], norms[mode] = turn * weights, turn.conj() * (1 / xp.maximum(total, 1e-20))
        for mode in order * _ROUNDS_OF_SEPARATION:
            rest = rest + parts[mode] if mode in parts else rest
            parts[mode] = operators.blurred(rest * turns[mode], widths[mode]) * norms[mode]
            rest = rest - parts[mode]
        self._field[:, maps] = (rest + parts[0]) * is_known

    def ratios(self, maps: slice, number: int, rules: Array, directions: bool = False) -> Array:
        """Fill the gaps, smooth to a level, and differentiate."""
        backend, xp, measured = self._backend, self._backend.xp, self._operators.ones
        if self._gaps.size and (filling := self._memo(number, lambda: self._filling(number))):
            (gaps, members, weights, measured), field = filling, self._field[:, maps]
            with np.errstate(all="ignore"):
                around = field[members]
                scale = 1 / xp.abs(nearest := around[:, :1])  # a complex division would underflow
                steps = xp.log(around * scale / (nearest * scale))
                filled = nearest[:, 0] * xp.exp((steps * weights).sum(axis=1))
            field[gaps] = xp.where(xp.isfinite(filled), filled, 0)
        given = self._operators.sites(number), rules, tuple(self._source.tolist())
        return carrier_ratios(backend, self._field, measured, *given, maps, directions)

    def _filling(self, number: int) -> list[Array]:
        """Return the gaps that are near traces, what fills them, and 0 for each among ones."""
        levels, gaps, known = self._operators.levels, self._gaps, self._present
        if known.sum() < 6:
            return []
        about = levels.positions - levels.positions[gaps].mean(axis=0)
        around = np.abs(about).max(axis=1) - np.abs(about[gaps]).max()
        reach = np.quantile(around[known], min(1, 200 / known.sum())) + 5 * levels.spacing
        pool = np.flatnonzero(known & (around < reach))
        tree = scipy.spatial.KDTree(points := levels.positions[pool])
        distances, nearest = tree.query(levels.positions[gaps])
        apart = tree.query(points[nearest], [min(5, len(points))])[0][:, 0]
        if not (
            gaps := gaps[distances <= _FURTHEST_FILLED * apart + 2 * levels.sigma(number)]
        ).size:
            return []
        # Past the edge of the traces, the nearest stands in.
        found, measured = weights_at(levels.positions[gaps], points), np.ones(len(known), "f4")
        measured[gaps] = 0
        parts = gaps, pool[found.members], found.weights[..., :1], measured
        return [self._backend.upload(part) for part in parts]
