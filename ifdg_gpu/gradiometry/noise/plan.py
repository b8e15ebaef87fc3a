"""Everything about a run on raw noise that is settled, and checked, before the long work starts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.base import DEVICE_SHARE, Backend
from ifdg_gpu.backend.machine import memory_limit
from ifdg_gpu.datasets.axes import Stations
from ifdg_gpu.datasets.cube import cube_coordinates
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import component_names, select_component, stations_of
from ifdg_gpu.datasets.provenance import as_json
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.gradiometry.estimators.local.method import bytes_per_frequency, check_stations
from ifdg_gpu.gradiometry.noise.band_stack import PARTS
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.interferometry.narrow_bands import NarrowBands

PILOT_BLOCKS = 3
# A block's spectra exist as read, in double precision while they are levelled, and weighted.
_COPIES_OF_A_BLOCK = 5
_COPIES_FOR_A_FIT = 2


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
    bands: NarrowBands
    stations: Stations
    backend: Backend
    coordinates: xr.Dataset
    passes: list[range]
    """The bands that each take one pass over the records."""
    component: str | None

    @property
    def bytes_to_read(self) -> int:
        return self.bands.sample_bytes * len(self.passes)

    def resolved_settings(self) -> dict[str, Any]:
        settings = self.settings
        return dataclasses.asdict(self.noise) | {
            "bandwidth": float(self.noise.bandwidth),
            "window": self.bands.length * self.bands.step,
            "preset": settings.preset,
            "frequencies": self.bands.frequencies.tolist(),
            "component": self.component,
            "anisotropy": bool(settings.anisotropy),
            "repair": settings.repairs,
            "radius": settings.fixed_radius,
            "stencils": as_json(settings.stencil_choices),
            "memory": None if settings.memory is None else str(settings.memory),
        }


def plan_noise(records: xr.Dataset, settings: Settings, noise: NoiseSettings) -> NoisePlan:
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
    backend, count = select_backend(settings.backend), len(bands.frequencies)
    free = DEVICE_SHARE * (backend.free_device_memory() or math.inf)
    memory = min(memory_limit(settings.memory), free)
    sums = bytes_per_frequency(stations.node_count, settings.stencil_choices, PARTS)
    block = bands.block_bytes(count - 1)
    fixed = backend.threads * (_COPIES_FOR_A_FIT * sums + _COPIES_OF_A_BLOCK * block)
    each = sums + (PILOT_BLOCKS + 2) * block
    if (size := int((memory - fixed) // each)) < 1:
        raise InputError(
            f"These records need {format_size(1.01 * (fixed + each))} of memory, and the limit is "
            f"{format_size(memory)}. Raise it, or take fewer stations or a narrower band."
        )
    passes = [range(low, min(low + size, count)) for low in range(0, count, size)]
    coordinates = cube_coordinates(records, bands.frequencies)
    component = next(iter(component_names(records)), None)
    return NoisePlan(settings, noise, bands, stations, backend, coordinates, passes, component)
