"""Everything about a run on raw noise that is settled, and checked, before the long work starts."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import cube_coordinates
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import component_names, select_component, stations_of
from ifdg_gpu.datasets.provenance import as_json
from ifdg_gpu.execution.budget import Budget
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.estimators.local.method import check_stations
from ifdg_gpu.gradiometry.noise.stacking import NoiseStack
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.statics.screening import Statics
from ifdg_gpu.interferometry.narrow_bands import NarrowBands


@dataclass(frozen=True)
class NoiseSettings:
    """The arguments of `noise_phase_velocity` that `phase_velocity` does not have."""

    method: str = "frequency"
    bandwidth: float = 0.1
    window: float | None = None

    def __post_init__(self) -> None:
        if self.method not in ("frequency", "time"):
            raise InputError(f"The method is {self.method!r}; choose frequency or time.")

    @property
    def in_time(self) -> bool:
        return self.method == "time"


@dataclass(frozen=True)
class NoisePlan:
    settings: Settings
    noise: NoiseSettings
    stack: NoiseStack
    budget: Budget
    coordinates: xr.Dataset
    component: str | None

    @property
    def passes(self) -> int:
        return len(self.budget.passes(self.stack.outline.rows))

    @property
    def sizes(self) -> HostArray:
        """The bytes of records that each block of windows reads, over all passes."""
        bands = self.stack.bands
        windows = np.array([len(block) for block in bands.blocks])
        return np.asarray(self.passes * bands.sample_bytes * (windows / bands.window_count))

    def resolved_settings(self) -> dict[str, Any]:
        settings, bands = self.settings, self.stack.bands
        return dataclasses.asdict(self.noise) | {
            "bandwidth": float(self.noise.bandwidth),
            "window": bands.length * bands.step,
            "preset": settings.preset,
            "frequencies": bands.frequencies.tolist(),
            "component": self.component,
            "anisotropy": bool(settings.anisotropy),
            "repair": settings.repairs,
            "radius": settings.fixed_radius,
            "stencils": as_json(settings.stencil_choices),
            "memory": None if settings.memory is None else str(settings.memory),
        }


def plan_noise(
    records: xr.Dataset, settings: Settings, noise: NoiseSettings, runner: Runner
) -> NoisePlan:
    """Plan on standardised records. Reads no samples."""
    if settings.frequencies is None:
        raise InputError("Give the frequencies to map, in Hz.")
    records = select_component(records, settings.component)
    check_stations(stations := stations_of(records))
    # A Hann band-pass needs twice the width to pass as much.
    width = (
        min(noise.bandwidth * 2, 1) if noise.in_time and noise.bandwidth <= 1 else noise.bandwidth
    )
    bands = NarrowBands.of(records, settings.frequencies, width, noise.window)
    stack = NoiseStack(bands, stations, settings, noise.in_time, Statics.none(stations.node_count))
    budget = runner.budget(stack.needs(runner.backend), len(bands.frequencies))
    coordinates = cube_coordinates(records, bands.frequencies)
    component = next(iter(component_names(records)), None)
    return NoisePlan(settings, noise, stack, budget, coordinates, component)
