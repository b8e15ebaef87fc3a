"""The Laplacian of one shot's spectra on a grid, and its sloth ratios."""

import itertools
import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.loops.stack import STACK_PLANES, stack_ratios
from ifdg_gpu.backend.loops.wavenumbers import filter_and_differentiate
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.execution.job import Sums
from ifdg_gpu.gradiometry.estimators.spectral.aliasing import AliasingTest
from ifdg_gpu.gradiometry.estimators.spectral.anisotropy import cross_products, second_derivatives
from ifdg_gpu.gradiometry.estimators.spectral.faster_waves import without_faster_waves
from ifdg_gpu.gradiometry.estimators.spectral.filters import (
    NO_FILTER,
    Filter,
    choose_filter,
    map_weight,
)
from ifdg_gpu.gradiometry.estimators.spectral.missing_nodes import MissingNodes
from ifdg_gpu.gradiometry.estimators.spectral.mode_roots import find_modes
from ifdg_gpu.gradiometry.estimators.spectral.notches import (
    NotchedFilter,
    choose_notched_filter,
    wave_in_fan,
)
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import (
    Unusable,
    Wave,
    WavenumberPlane,
    find_wave,
)
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.windowing.fan import wavenumber_limits
from ifdg_gpu.gradiometry.windowing.spectra import ShotSpectra
from ifdg_gpu.gradiometry.windowing.survey import Survey

# In grid spacings. With no filter nothing confines the ringing of a gap; this drops the worst.
_UNFILTERED_REACH = 4.0
_GAP_TAPER = 8.0
# A point source disturbs the field more than an edge does, so it gets a wider berth.
_SOURCE_CLEARANCE = 0.75

_Target = tuple[Wave | Unusable, tuple[float, ...]]
"""The wave to map, and the wavenumbers of modes to reject."""


class ShotLaplacian:
    def __init__(
        self,
        backend: Backend,
        survey: Survey,
        settings: Settings,
        plane: WavenumberPlane,
        spectra: ShotSpectra,
        sums: Sums,
    ) -> None:
        self._backend, self._survey, self._settings = backend, survey, settings
        self._plane, self._spectra, self._sums = plane, spectra.spectra, sums
        grid = survey.grid
        self._grid, self._robust = grid, settings.robust
        on_grid = replace(survey, geometry=replace(survey.geometry, nodes=grid))
        self._weight = on_grid.weights(spectra.shot, self._robust)
        self._recorded = self._backend.upload(spectra.recorded.ravel())
        self._clearance = np.full(grid.shape, np.inf)
        if self._robust:
            edges = np.minimum(_edge_distance(grid.y)[:, None], _edge_distance(grid.x))
            self._clearance = edges / grid.spacing
        self._aliasing = None
        if (sources := survey.geometry.sources) is not None and self._weight.any():
            offsets = grid.offsets(sources[spectra.shot.source]) / grid.spacing
            masked = survey.torus is not None
            self._aliasing = AliasingTest(backend, offsets, self._weight, masked)
            if self._robust:
                self._clearance = np.minimum(self._clearance, _SOURCE_CLEARANCE * offsets)
            if (reach := survey.reach) is not None:
                near, far = (offset / grid.spacing for offset in reach)
                self._clearance = np.minimum(
                    self._clearance, np.minimum(offsets - near, far - offsets)
                )
        self._lock = threading.Lock()
        self._last_damage: tuple[HostArray, MissingNodes, _Footprint] | None = None

    @cached_property
    def _whole(self) -> "_Footprint":
        return _Footprint(self, np.inf)

    def add(self, batch: slice) -> None:
        """Add the maps of some neighbouring frequencies."""
        if not self._weight.any():
            self._sums.counts["tasks"][batch] += 1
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
            return self._last_damage[1:]

    def _add_maps(self, batch: slice, peaks: HostArray, footprint: "_Footprint") -> None:
        counts = self._sums.counts[batch].copy()
        counts["tasks"] += 1
        if peaks.any():
            self._add_ratios(batch, peaks, footprint, counts)
        self._sums.counts[batch] = counts

    def _add_ratios(
        self, batch: slice, peaks: HostArray, footprint: "_Footprint", counts: HostArray
    ) -> None:
        backend, plane = self._backend, self._plane
        flat = self._spectra[batch]
        maps = flat.reshape(-1, *self._grid.shape)
        # Correlations in SI units can be 1e-25, whose square float32 cannot hold.
        scale = backend.upload((1 / np.maximum(peaks, 1e-37))[:, None, None])
        aliased = np.zeros(len(maps), bool)
        if self._aliasing is not None:
            aliased = self._aliasing(flat[:, self._aliasing.nodes] * scale[:, 0])
        tapered = plane.transform(maps, footprint.taper * scale)
        powers, noises = plane.measure(tapered)
        del tapered
        transformed = plane.transform(maps, scale)
        waves = []
        for i, frequency in enumerate(self._survey.frequencies[batch]):
            wave = Unusable.ALIASED if aliased[i] else find_wave(plane, powers[i], noises[i])
            waves.append(self._in_fan(wave, frequency, transformed[i], powers[i], footprint))
        filters, rules = self._choose_filters(counts, transformed, powers, waves, footprint)
        if not rules[:, 0].any():
            return
        rules[:, 0] *= footprint.power_scale if self._robust else 1
        for index, chosen in enumerate(filters):
            if isinstance(chosen, NotchedFilter) and chosen.notches:
                notching = chosen.notching(plane.ky[:, None] ** 2 + plane.kx**2)
                transformed[index] = transformed[index] * notching
        shapes = np.array([(f.sigma, f.wavenumber**-2, f.order) for f in filters], np.float32)
        pair = filter_and_differentiate(
            backend, transformed, plane.ky, plane.kx, backend.upload(shapes)
        )
        del transformed
        self._stack_pair(batch, pair, footprint, backend.upload(rules.astype(np.float32)))

    def _stack_pair(self, batch: slice, pair: Array, footprint: "_Footprint", rules: Array) -> None:
        backend, sums, equal = self._backend, self._sums.values[batch], not self._robust
        terms = None
        if self._settings.anisotropy:
            terms = second_derivatives(backend, self._plane, pair[0])
        pair = backend.ifft2(pair)
        if terms is not None:
            gain, reach = rules[:, 0, None, None], rules[:, 1, None, None]
            weight = gain * footprint.weight * (footprint.clearance >= reach)
            terms = cross_products(backend, pair, terms, weight, equal)
        stack_ratios(backend, sums, pair, footprint.weight, footprint.clearance, rules, equal)
        if terms is not None:
            further = sums[:, len(STACK_PLANES) :]
            backend.xp.add(further, terms, out=further)

    def _in_fan(
        self,
        wave: Wave | Unusable,
        frequency: HostArray,
        transformed: Array,
        power: HostArray,
        footprint: "_Footprint",
    ) -> _Target:
        if (fan := self._settings.fan) is None or isinstance(wave, Unusable):
            return wave, ()
        limits = wavenumber_limits(fan, frequency) * self._grid.spacing
        largest = min(max(limits[1], wave.wavenumber), np.pi)
        places = self._weight, self._backend.download(footprint.clearance)
        modes, noise = find_modes(self._backend, self._plane, transformed, *places, float(largest))
        total = max(float((power - wave.noise * self._plane.ring_cells).sum()), wave.power)
        # On a small grid, most of the floor under the rings is their own leakage.
        return wave_in_fan(
            modes, limits, total, np.clip(noise * total, wave.noise / 30, wave.noise)
        )

    def _choose_filters(
        self,
        tallied: HostArray,
        transformed: Array,
        powers: HostArray,
        waves: list[_Target],
        footprint: "_Footprint",
    ) -> tuple[list[Filter], HostArray]:
        """Return each map's filter, and its row for `stack_ratios`."""
        plane, survey = self._plane, self._survey
        shots = survey.geometry.source_count * len(survey.signs)
        aperture = self._grid.aperture / self._grid.spacing
        filters, rules = [NO_FILTER] * len(powers), np.zeros((len(powers), 2))
        for i, (counts, (wave, notches)) in enumerate(zip(tallied, waves, strict=True)):
            counts["aliased"] += wave is Unusable.ALIASED
            counts["silent"] += wave is Unusable.SILENT
            if not self._robust and wave is not Unusable.ALIASED:
                rules[i] = 1, _UNFILTERED_REACH
            elif isinstance(wave, Unusable):
                continue
            else:
                if notches:
                    filters[i], gain = choose_notched_filter(plane, wave, notches, shots, aperture)
                else:
                    chosen = choose_filter(plane, wave, shots, aperture)
                    spectrum = transformed[i], powers[i]
                    places = footprint.taper[:, ::2], footprint.clearance
                    filters[i] = without_faster_waves(
                        self._backend, plane, spectrum, wave, chosen, places, aperture
                    )
                    gain = map_weight(plane, powers[i], wave, filters[i], shots)
                rules[i] = gain, filters[i].reach
            counts["stacked"] += 1
            counts["k2"] += 0 if isinstance(wave, Unusable) else wave.wavenumber**2
            counts["sigma"] += filters[i].sigma
            counts["noise_misfit"] += filters[i].noise_misfit
        return filters, rules


class _Footprint:
    """The maps that say where one shot counts, given each node's distance from a gap."""

    def __init__(self, stacker: ShotLaplacian, gap_clearance: HostArray | float) -> None:
        upload, (ny, nx) = stacker._backend.upload, stacker._grid.shape
        self.weight = upload(stacker._weight.astype(np.float32))
        self.clearance = upload(np.minimum(stacker._clearance, gap_clearance).astype(np.float32))
        # Filled nodes have a negative clearance, but are no break in the field.
        near_gap = np.clip(
            np.where(np.less(gap_clearance, 0), np.inf, gap_clearance), 0, _GAP_TAPER
        )
        taper = np.outer(np.hanning(ny + 2)[1:-1], np.hanning(nx + 2)[1:-1])
        taper *= np.sin(np.pi / 2 * near_gap / _GAP_TAPER) ** 2
        self.power_scale = float(np.prod(stacker._plane.shape) * np.sum(taper**2))
        """Turns a sum over the cells of the tapered spectrum into a mean over nodes (Parseval)."""
        taper *= np.sqrt(stacker._weight)
        self.taper = upload(np.repeat(taper.astype(np.float32), 2, axis=1))


def _edge_distance(axis: Axis) -> HostArray:
    index = np.arange(axis.size)
    return np.asarray((np.minimum(index, index[::-1]) + 0.5) * axis.spacing)
