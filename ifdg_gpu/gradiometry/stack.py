"""The Laplacian of each shot's spectra, and the running stack of sloth ratios."""

import itertools
import threading
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import STACK_PLANES
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.gradiometry.filters import NO_FILTER, choose_filter
from ifdg_gpu.gradiometry.missing_nodes import MissingNodes
from ifdg_gpu.gradiometry.offset_scan import AliasingTest
from ifdg_gpu.gradiometry.streaming import ShotSpectra
from ifdg_gpu.gradiometry.tally import Tally
from ifdg_gpu.gradiometry.wavenumbers import Unusable, WavenumberPlane, find_wave
from ifdg_gpu.gradiometry.work import Work

# In grid spacings. With no filter nothing confines the ringing of a gap; this drops the worst.
_UNFILTERED_REACH = 4.0
_GAP_TAPER = 8.0
# A point source disturbs the field more than an edge does, so it gets a wider berth.
_SOURCE_CLEARANCE = 0.75


class Stack:
    """Sums over shots, for one band, of the ratio -Laplacian / field: k² in grid spacings."""

    def __init__(self, work: Work, band: slice, tally: Tally) -> None:
        self.work, self.band, self.tally, self.counts = work, band, tally, tally.counts[band]
        self.counts.fill(0)
        grid = work.survey.geometry.grid
        self.sums = work.backend.xp.zeros(
            (len(self.counts), len(STACK_PLANES), *grid.shape), np.float32
        )
        self.plane = WavenumberPlane(work.backend, grid, periodic=not work.settings.robust)


class ShotStacker:
    """Adds one shot to a stack. Threads may add different frequencies at once.

    Each frequency gets the shot, sums and counts together, or is left as it was. So a stack stays
    valid when memory runs out.
    """

    def __init__(self, stack: Stack, spectra: ShotSpectra) -> None:
        self._stack, self._spectra, self._source = stack, spectra.spectra, spectra.shot.source
        work = stack.work
        self._backend, self._robust = work.backend, work.settings.robust
        self._grid = grid = work.survey.geometry.grid
        self._weight = work.survey.weights(spectra.shot, self._robust)
        self._recorded = self._backend.upload(spectra.recorded.ravel())
        self._clearance = np.full(grid.shape, np.inf)
        if self._robust:
            edges = np.minimum(_edge_distance(grid.y)[:, None], _edge_distance(grid.x))
            self._clearance = edges / grid.spacing
        self._aliasing = None
        offsets = work.survey.geometry.offsets(self._source)
        if offsets is not None and self._weight.any():
            offsets /= grid.spacing
            masked = work.survey.torus is not None
            self._aliasing = AliasingTest(work.backend, offsets, self._weight, masked)
            if self._robust:
                self._clearance = np.minimum(self._clearance, _SOURCE_CLEARANCE * offsets)
        self._lock = threading.Lock()
        self._last_damage: tuple[HostArray, MissingNodes, _Footprint] | None = None
        self.has_data = False

    @cached_property
    def _whole(self) -> "_Footprint":
        return _Footprint(self, np.inf)

    def add(self, batch: slice) -> None:
        """Add the maps of some neighbouring frequencies."""
        if not self._weight.any():
            self.has_data = True
            self._stack.counts["shots"][batch] += 1
            return
        xp, maps = self._backend.xp, self._spectra[batch]
        peaks = self._peaks(maps)
        dead = (maps == 0) & self._recorded
        if np.isfinite(peaks).all() and not dead.any():
            self._add_maps(batch, peaks, self._whole)
            return
        missing = dead | ~xp.isfinite(maps)
        # Traces fail at all frequencies alike, but stored spectra need not.
        changed = self._backend.download((missing[1:] != missing[:-1]).any(axis=1))
        for low, high in itertools.pairwise(
            [0, *(np.flatnonzero(changed) + 1).tolist(), len(maps)]
        ):
            nodes, footprint = self._damage(self._backend.download(missing[low]))
            nodes.repair(maps[low:high])
            part = slice(batch.start + low, batch.start + high)
            self._add_maps(part, self._peaks(maps[low:high]), footprint)

    def _peaks(self, maps: Array) -> HostArray:
        parts = maps.view(np.float32)
        return self._backend.download(self._backend.xp.maximum(parts.max(1), -parts.min(1)))

    def _damage(self, missing: HostArray) -> "tuple[MissingNodes, _Footprint]":
        with self._lock:
            if self._last_damage is None or (self._last_damage[0] != missing).any():
                nodes = MissingNodes(self._backend, self._grid, missing.reshape(self._grid.shape))
                self._last_damage = missing, nodes, _Footprint(self, nodes.clearance)
                if missing.any():
                    self._stack.tally.note_missing(self._source, int(missing.sum()))
            return self._last_damage[1:]

    def _add_maps(self, batch: slice, peaks: HostArray, footprint: "_Footprint") -> None:
        counts = self._stack.counts[batch].copy()
        counts["shots"] += 1
        if peaks.any():
            self._add_ratios(batch, peaks, footprint, counts)
        self._stack.counts[batch] = counts

    def _add_ratios(
        self, batch: slice, peaks: HostArray, footprint: "_Footprint", counts: HostArray
    ) -> None:
        backend, plane = self._backend, self._stack.plane
        self.has_data = True
        flat = self._spectra[batch]
        maps = flat.reshape(-1, *self._grid.shape)
        # Correlations in SI units can be 1e-25, whose square float32 cannot hold.
        scale = backend.upload((1 / np.maximum(peaks, 1e-37))[:, None, None])
        aliased = np.zeros(len(maps), bool)
        if self._aliasing is not None:
            aliased = self._aliasing(flat[:, self._aliasing.nodes] * scale[:, 0])
        tapered = plane.transform(maps, footprint.taper * scale)
        shapes, rules = self._choose_filters(counts, *plane.measure(tapered), aliased)
        del tapered
        if not rules[:, 0].any():
            return
        rules[:, 0] *= footprint.power_scale if self._robust else 1

        pair = backend.filter_and_differentiate(
            plane.transform(maps, scale), plane.ky, plane.kx, backend.upload(shapes)
        )
        backend.stack_ratios(
            self._stack.sums[batch],
            backend.ifft2(pair),
            footprint.weight,
            footprint.clearance,
            backend.upload(rules.astype(np.float32)),
            not self._robust,
        )

    def _choose_filters(
        self, tallied: HostArray, powers: HostArray, noises: HostArray, aliased: HostArray
    ) -> tuple[HostArray, HostArray]:
        """Return each map's row for `filter_and_differentiate` and for `stack_ratios`."""
        plane, survey = self._stack.plane, self._stack.work.survey
        shots = survey.geometry.source_count * len(survey.signs)
        aperture = self._grid.aperture / self._grid.spacing
        shapes, rules = np.zeros((len(powers), 3), np.float32), np.zeros((len(powers), 2))
        for i, counts in enumerate(tallied):
            wave = Unusable.ALIASED if aliased[i] else find_wave(plane, powers[i], noises[i])
            if wave is Unusable.ALIASED:
                counts["aliased"] += 1
                continue
            counts["silent"] += wave is Unusable.SILENT
            if not self._robust:
                chosen, rules[i] = NO_FILTER, (1, _UNFILTERED_REACH)
            elif isinstance(wave, Unusable):
                continue
            else:
                chosen, gain = choose_filter(plane, powers[i], wave, shots, aperture)
                rules[i] = gain, chosen.reach
            shapes[i] = chosen.sigma, chosen.wavenumber**-2, chosen.order
            counts["stacked"] += 1
            counts["k2"] += 0 if isinstance(wave, Unusable) else wave.wavenumber**2
            counts["sigma"] += chosen.sigma
            counts["noise_misfit"] += chosen.noise_misfit
        return shapes, rules


class _Footprint:
    """The maps that say where one shot counts, given each node's distance from a gap."""

    def __init__(self, stacker: ShotStacker, gap_clearance: HostArray | float) -> None:
        upload, (ny, nx) = stacker._backend.upload, stacker._grid.shape
        self.weight = upload(stacker._weight.astype(np.float32))
        self.clearance = upload(np.minimum(stacker._clearance, gap_clearance).astype(np.float32))
        # Filled nodes have a negative clearance, but are no break in the field.
        near_gap = np.clip(
            np.where(np.less(gap_clearance, 0), np.inf, gap_clearance), 0, _GAP_TAPER
        )
        taper = np.outer(np.hanning(ny + 2)[1:-1], np.hanning(nx + 2)[1:-1])
        taper *= np.sin(np.pi / 2 * near_gap / _GAP_TAPER) ** 2
        self.power_scale = float(np.prod(stacker._stack.plane.shape) * np.sum(taper**2))
        """Turns a sum over the cells of the tapered spectrum into a mean over nodes (Parseval)."""
        taper *= np.sqrt(stacker._weight)
        self.taper = upload(np.repeat(taper.astype(np.float32), 2, axis=1))


def _edge_distance(axis: Axis) -> HostArray:
    index = np.arange(axis.size)
    return np.asarray((np.minimum(index, index[::-1]) + 0.5) * axis.spacing)
