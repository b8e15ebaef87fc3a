"""Gradiometry on raw noise (Davis et al. 2026, equations 3 and 6)."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import CubeInMemory, Maps, NodeStatus, empty_maps
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.execution.overlap import thread_pool
from ifdg_gpu.execution.pacing import Progress
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request
from ifdg_gpu.gradiometry.estimators.local.method import LocalMethod
from ifdg_gpu.gradiometry.estimators.local.scan import NO_WAVE, WavenumberScan
from ifdg_gpu.gradiometry.maps.warnings import statics_warnings, unresolved_warning
from ifdg_gpu.gradiometry.noise.band_stack import BandStack, weighted_samples
from ifdg_gpu.gradiometry.noise.plan import PILOT_BLOCKS, NoisePlan, NoiseSettings, plan_noise
from ifdg_gpu.gradiometry.settings import Settings, Stencils
from ifdg_gpu.gradiometry.statics.screening import Statics, screen_nodes
from ifdg_gpu.gradiometry.windowing.first_look import probe_numbers
from ifdg_gpu.interferometry.narrow_bands import NO_WINDOWS, BandSpectra
from ifdg_gpu.io.records.opening import RecordsLike, as_records

_SAMPLES_TO_SCREEN, _VALUES_TO_SCREEN = 256, 2_000_000
_SAMPLES_TO_SCAN, _SCANNED_BAND = 200, 0.025
# Of the power. There are windows enough to do without those whose gaps are filled badly.
_MOST_FILL_ERROR = 3e-3


def noise_phase_velocity(
    records: RecordsLike,
    *,
    frequencies: Sequence[float] | HostArray,
    method: str = "frequency",
    radius: float | None = None,
    anisotropy: bool = False,
    preset: str = "robust",
    component: str | None = None,
    bandwidth: float = 0.1,
    window: float | None = None,
    repair: bool = True,
    stencils: Stencils | None = None,
    memory: float | str | None = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Map phase velocity from minutes of continuous noise, with no correlation.

    Any sum of waves of one mode obeys the Helmholtz equation, wherever they come from. All bands
    take one pass over the records, if their sums fit in memory.

    Parameters
    ----------
    records
        A dataset, or paths that `open_records` opens.
    frequencies
        The centres of the bands (Hz).
    method
        "frequency" stacks the bins of each band evenly. "time" regresses the Laplacian of the
        band-passed records on their second derivative in time.
    radius
        The radius (m) of each station's neighbours. By default it suits the wavelength.
    anisotropy
        Whether to fit elliptical anisotropy too. It needs noise from three or more directions.
    preset
        "robust" for the local Bessel fit; "paper" for de Ridder and Curtis (2017).
    component
        The component to use; by default Z.
    bandwidth
        The width of each band, as a share of its frequency.
    window
        The length of each window (s); by default 120 periods of the lowest frequency.
    repair
        Whether the robust preset looks for noisy and reversed stations, and balances gains.
    stencils
        The `Stencils` of the paper preset.
    memory
        A bound on the run's arrays: bytes, or text such as "4GB". By default half of what is free.
    backend
        "cuda", "cpu", or "auto" for a GPU if one passes a quick check.

    Returns
    -------
    The cube on (frequency, station), as from `phase_velocity`. `fold` counts windows. A frequency
    that the array does not resolve is NaN, with a `DataWarning`.
    """
    settings = Settings(
        frequencies=frequencies,
        preset=preset,
        component=component,
        memory=memory,
        backend=backend,
        anisotropy=bool(anisotropy),
        repair=repair,
        radius=radius,
        stencils=stencils,
    )
    plan = plan_noise(as_records(records), settings, NoiseSettings(method, bandwidth, window))
    cube = CubeInMemory(plan.coordinates)
    return cube.finish(run_noise(plan, cube.write, lambda size: None))


def run_noise(
    plan: NoisePlan, deliver: Callable[[slice, Maps], None], progress: Progress
) -> dict[str, Any]:
    """Hand the maps of each pass to `deliver`, and return the cube's attributes."""
    frequencies, widths, mapped = plan.bands.frequencies, list[float](), list[bool]()
    with plan.backend.session():
        pilot = _read_pilot(plan, plan.passes[0], progress) if len(plan.passes) == 1 else None
        statics = _screen(plan, pilot, progress)
        for numbers in plan.passes:
            bands = _Pass(plan, numbers, statics, pilot or _read_pilot(plan, numbers, progress))
            pilot = None
            maps = bands.run(progress)
            widths += bands.widths
            mapped += [bool(np.isfinite(values).any()) for values in maps["phase_velocity"]]
            deliver(slice(numbers.start, numbers.stop), maps)
            del bands
    messages = statics_warnings(statics, plan.coordinates)
    if dead := np.count_nonzero(statics.status == NodeStatus.DEAD):
        messages.append(f"Left out {dead:,} station(s) that are dead, or mostly gaps and bursts.")
    if not all(mapped):
        messages.append(unresolved_warning(frequencies[~np.array(mapped)]))
    for message in messages:
        warn(message)
    return provenance(plan.backend.name, plan.resolved_settings()) | {
        "smoothing_length": [float(f"{width:.3g}") for width in widths],
        "warnings": json.dumps(messages),
    }


Pilot = dict[range, list[BandSpectra]]
"""The spectra of some blocks across the records, which are kept for the stack too."""


def _pilot_order(blocks: list[range]) -> Iterator[range]:
    spread = ((np.arange(PILOT_BLOCKS) + 0.5) / PILOT_BLOCKS * len(blocks)).astype(int).tolist()
    yield from (blocks[n] for n in dict.fromkeys([*spread, *range(len(blocks))]))


def _read_pilot(plan: NoisePlan, numbers: Sequence[int], progress: Progress) -> Pilot:
    pilot: Pilot = {}
    for block in _pilot_order(plan.bands.blocks):
        spectra = plan.bands.read(plan.backend, block, numbers, progress)
        pilot[block] = spectra if any(band.known.any() for band in spectra) else []
        if sum(map(bool, pilot.values())) == PILOT_BLOCKS:
            break
    return pilot


def _some_samples(pilot: Pilot, band: int, count: int, bins: slice = slice(None)) -> HostArray:
    """Return `count` samples (sample, station) from all over some bins, or all that there are."""
    parts = [own[band].values[own[band].known.any(axis=1), bins] for own in pilot.values() if own]
    samples = np.concatenate(parts).reshape(-1, parts[0].shape[-1])
    picks = np.linspace(0, len(samples) - 1, min(count, len(samples))).astype(int)
    return np.asarray(samples[picks])


def _screen(plan: NoisePlan, pilot: Pilot | None, progress: Progress) -> Statics:
    probes = places = probe_numbers(plan.bands.frequencies)
    if pilot is None:
        pilot, places = (
            _read_pilot(plan, probes.tolist(), lambda _: progress(0)),
            np.arange(len(probes)),
        )
    if not any(pilot.values()):
        raise InputError(NO_WINDOWS)
    nodes = plan.stations.node_count
    count = max(4, min(_SAMPLES_TO_SCREEN, _VALUES_TO_SCREEN // nodes) // len(probes))
    samples = np.zeros((nodes, len(probes), count), np.complex64)
    for index, place in enumerate(places.tolist()):
        some = _some_samples(pilot, place, count)
        samples[:, index, : len(some)] = some.T
    even, frequencies = np.ones((nodes, count)), plan.bands.frequencies[probes]
    return screen_nodes(
        plan.stations, frequencies, samples, even, even[:, None], plan.settings.repairs
    )


class _Pass:
    """Some bands on their way through the records."""

    def __init__(self, plan: NoisePlan, numbers: range, statics: Statics, pilot: Pilot) -> None:
        self._plan, self._numbers, self._statics, self._pilot = plan, numbers, statics, pilot
        settings, usable = plan.settings, statics.usable
        self._method = LocalMethod(
            plan.stations, usable, settings.stencil_choices, settings.fixed_radius
        )
        self._frequencies = plan.bands.frequencies[numbers.start : numbers.stop].tolist()
        self._gains = [statics.gains(frequency) for frequency in self._frequencies]
        self._waves, self.widths = [NO_WAVE] * len(numbers), [0.0] * len(numbers)
        self._stacks: dict[int, BandStack] = {}

    def run(self, progress: Progress) -> Maps:
        plan, count = self._plan, len(self._numbers)
        self._maps = empty_maps((count, plan.stations.node_count), plan.settings.map_names)
        self._start()
        with thread_pool(plan.backend.threads, plan.backend) as pool:
            for block in plan.bands.blocks if self._stacks else ():
                if (spectra := self._pilot.pop(block, None)) is None:
                    spectra = plan.bands.read(plan.backend, block, self._numbers, progress)
                list(pool.map(self._add, range(count), spectra))
            list(pool.map(self._finish, range(count)))
        return self._maps | ({"node_status": self._statics.status} if plan.settings.repairs else {})

    def _corrected(self, index: int, samples: HostArray) -> HostArray:
        return np.asarray(samples * np.nan_to_num(1 / self._gains[index]))

    def _start(self) -> None:
        plan, scan = self._plan, WavenumberScan(self._plan.stations, self._statics.usable)
        for index, number in enumerate(self._numbers if any(self._pilot.values()) else ()):
            # The scan takes all its samples for one frequency, so they come from the middle.
            off_centre = np.abs(plan.bands.ratios(number) - 1)
            near = np.flatnonzero(off_centre <= max(_SCANNED_BAND, np.sort(off_centre)[2]))
            samples = _some_samples(
                self._pilot, index, _SAMPLES_TO_SCAN, slice(near[0], near[-1] + 1)
            )
            samples = self._corrected(index, samples)
            self._waves[index] = scan(samples, samples != 0) if len(samples) else NO_WAVE
            if (neighbourhoods := self._method.neighbourhoods(self._waves[index])) is not None:
                self._stacks[index] = BandStack(
                    plan.backend, neighbourhoods, plan.bands.ratios(number)
                )

    def _add(self, index: int, band: BandSpectra) -> None:
        if index in self._stacks and band.known.any():
            ratios = self._plan.bands.ratios(self._numbers[index])
            samples = self._corrected(
                index, weighted_samples(band, ratios, self._plan.noise.in_time)
            )
            usable, wave = self._statics.usable, self._waves[index]
            known = band.known & usable
            windows = zip(samples, known, strict=True)
            fill = partial(self._method.fill, wave=wave, most=_MOST_FILL_ERROR)
            errors = [fill(own, had, usable & ~had) for own, had in windows]
            self._stacks[index].add(samples, known, np.isfinite(errors))

    def _finish(self, index: int) -> None:
        plan, found = self._plan, Maps()
        if (stack := self._stacks.pop(index, None)) is not None:
            request = Request(
                self._frequencies[index],
                self._waves[index],
                plan.settings.anisotropy,
                self._statics.scatter,
                plan.noise.in_time,
            )
            found, self.widths[index] = self._method.maps(
                plan.backend, stack.field(), stack.fold, request
            )
        found["node_gain"] = self._gains[index] * found.get("node_gain", 1)
        for name in self._maps.keys() & found.keys():
            self._maps[name][index] = found[name]
