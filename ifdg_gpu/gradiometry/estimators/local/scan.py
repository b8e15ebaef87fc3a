"""The wavenumber of the dominant wave over a whole array, which the local fits start from."""

from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Nodes
from ifdg_gpu.gradiometry.estimators.local.bessel_fit import Misfit, lowest_point, metrics_of
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField, add_samples, row_count
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import (
    FIT_SIZE,
    Neighbourhoods,
    reach_of_nearest,
    spread_over,
    within,
)

_PATCHES = 16
_SCALE_STEP = 3
# Wavenumber times the spread of a patch: the least that is resolved, and the least that is well.
LEAST_PHASE, _GOOD_PHASE = 0.6, 1.1
_PHASES = np.concatenate([np.geomspace(0.2, 2, 16), np.arange(2.25, 40, 0.25)])
_NOISES = np.array([0.01, 0.03, 0.1, 0.3, 0.8, 1.6, 3])
_LEAST_EVIDENCE = 12


class ArrayWave(NamedTuple):
    wavenumber: float
    """In rad/m; NaN if the array resolves no wave."""
    noise: float
    """Its power over that of the wave."""


NO_WAVE = ArrayWave(np.nan, np.nan)


class WavenumberScan:
    """Compares patches of stations with J0, and takes wider ones for as long as the wave is."""

    def __init__(self, stations: Nodes, usable: HostArray) -> None:
        positions, self._scales = stations.positions, list[Neighbourhoods]()
        if np.count_nonzero(usable) < 6:
            return
        places = np.unique(positions[usable], axis=0)  # sensors may share a site
        self._nearest = float(np.median(reach_of_nearest(places, np.ones(len(places), bool), 2)))
        nodes = np.flatnonzero(usable)
        nodes = nodes[spread_over(positions[nodes], 1 + min(len(nodes) // 8, _PATCHES - 1))]
        radii = reach_of_nearest(positions, usable, FIT_SIZE)[nodes]
        extent = np.hypot(*np.ptp(positions[usable], axis=0))
        while radii.min() > 0 and (not self._scales or np.median(radii) < 1.5 * extent):
            self._scales.append(within(positions, usable, nodes, radii, FIT_SIZE))
            radii = radii * _SCALE_STEP

    def __call__(self, samples: HostArray, counts: HostArray) -> ArrayWave:
        """Find the wave in `samples` (sample, station), of which those that `counts` are known."""
        wave, samples = NO_WAVE, np.where(counts, samples, 0)
        for number, patches in enumerate(self._scales):
            field = _coherences(patches, samples, counts)
            if len(field.samples) == 0:
                break
            spread = float(np.median(patches.centred()[2]))
            # Patches of few stations may be sparse in places, so this is well past their Nyquist.
            largest = 2 * np.pi * spread / self._nearest if number == 0 else 2.5 * _SCALE_STEP
            found, evidence = _best_wave(field, _PHASES[: 1 + np.sum(largest > _PHASES)] / spread)
            if evidence < _LEAST_EVIDENCE or found.noise == _NOISES[-1]:
                break
            wave = found if found.wavenumber * spread >= LEAST_PHASE else NO_WAVE
            if found.wavenumber * spread >= _GOOD_PHASE:
                break
        return wave


def _coherences(patches: Neighbourhoods, samples: HostArray, counts: HostArray) -> LocalField:
    members = patches.members
    power = np.mean(np.abs(samples[:, members]) ** 2, axis=1)
    weights = counts[:, members].all(axis=1) / np.maximum(power, 1e-30)
    sums = np.zeros((row_count(len(members)), members.shape[1]), np.float32)
    add_samples(CpuBackend(), sums, samples, members, weights.astype(np.float32))
    field = LocalField.of_sums(patches, sums)
    return field.take(np.flatnonzero(field.samples > 0))


def _best_wave(field: LocalField, wavenumbers: HostArray) -> tuple[ArrayWave, float]:
    """Return the likeliest wave, and its log-likelihood above that of incoherent noise."""
    misfit, nodes = Misfit(CpuBackend(), field), len(field.samples)

    def scores(logs: HostArray, noise: float) -> HostArray:
        trials = np.broadcast_to(logs[:, None, None], (len(logs), nodes, 1))
        return np.asarray(misfit.unlikelihood(metrics_of(1, trials), noise) @ field.samples)

    logs = np.log(wavenumbers)
    rough = logs[[np.argmin(scores(logs, 0.3))]]
    noise = float(_NOISES[np.argmin([scores(rough, noise)[0] for noise in _NOISES])])
    near = rough + np.linspace(-0.3, 0.3, 13)
    values = scores(near, noise)
    wave = ArrayWave(float(np.exp(lowest_point(near, values[:, None])[0][0])), noise)
    return wave, -float(values.min()) * (rough[0] < logs[-1])
