"""Everything that is settled, and checked, before the long work starts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.backend import Backend, select_backend
from ifdg_gpu.backend.base import STACK_PLANES
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.cube import CUBE_BYTES_PER_VALUE, cube_coordinates
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry, component_names, select_component
from ifdg_gpu.datasets.units import parse_quantity
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.execution.budget import Budget, Needs, share_memory
from ifdg_gpu.gradiometry.band import bins_of_spectra, check_band, frequencies_for_traces
from ifdg_gpu.gradiometry.pilot import choose_torus_and_band
from ifdg_gpu.gradiometry.settings import PAPER_TAPER, SIDES, Settings
from ifdg_gpu.gradiometry.survey import Survey
from ifdg_gpu.gradiometry.torus import Torus, describe_torus
from ifdg_gpu.gradiometry.torus_check import check_fits_record, check_holds_wave
from ifdg_gpu.gradiometry.wavenumbers import padded_shape
from ifdg_gpu.gradiometry.windows import longest_window
from ifdg_gpu.io.block_reader import BlockReader
from ifdg_gpu.io.chunk_check import ChunkCheck

_FEWEST_NODES_A_SIDE = {"robust": 12, "paper": 4}
# Offsets, windows, weights and index maps of the two shots in hand, with their temporaries.
_BYTES_PER_NODE = 220
# A padded map, its transform, the filtered pair, and the FFT's own scratch space.
_COPIES_OF_A_MAP = 5


@dataclass(frozen=True)
class Plan:
    settings: Settings
    survey: Survey
    backend: Backend
    budget: Budget
    tiling: Tiling
    coordinates: xr.Dataset
    """Of the cube."""
    component: str | None
    group_velocity: float | None
    input_path: str | None
    bytes_to_read: int = 0

    @property
    def passes(self) -> list[slice]:
        """The bands of frequencies that each take one pass over the data."""
        count, step = len(self.survey.frequencies), self.budget.frequencies_per_pass
        return [slice(low, min(low + step, count)) for low in range(0, count, step)]

    @property
    def cube_bytes(self) -> int:
        return CUBE_BYTES_PER_VALUE * math.prod(self.coordinates.sizes.values())

    def resolved_settings(self) -> dict[str, Any]:
        """Return the settings with every automatic choice filled in, ready for JSON."""
        settings, survey = self.settings, self.survey
        return {
            "preset": settings.preset,
            "fmin": float(survey.frequencies.min()),
            "fmax": float(survey.frequencies.max()),
            "frequencies": survey.frequencies.tolist(),
            "torus": None if survey.torus is None else dataclasses.asdict(survey.torus),
            "group_velocity": self.group_velocity,
            "side": settings.side,
            "component": self.component,
            "median_size": int(settings.median_size),
            "input": self.input_path,
            "memory": None if settings.memory is None else str(settings.memory),
        }

    def describe(self) -> dict[str, str]:
        """Return the choices that the user should see, by title."""
        frequencies, torus = self.survey.frequencies, self.survey.torus
        band = f"{frequencies.min():g} to {frequencies.max():g} Hz, {len(frequencies)} frequencies"
        lines = {
            "Band": band + (" (chosen from the data)" if None in self.settings.band else ""),
            "Torus": "none" if torus is None else describe_torus(torus),
        }
        if self.group_velocity is not None:
            lines["Group velocity"] = f"{self.group_velocity:g} m/s (measured)"
        return lines


def make_plan(gathers: xr.Dataset, settings: Settings, *, result_in_memory: bool = True) -> Plan:
    """Plan a run on standardised gathers. Reads no more than the pilot lines."""
    backend = select_backend(settings.backend)
    chosen = select_component(gathers, settings.component)
    geometry, reader = Geometry.of(chosen), BlockReader(chosen)
    if min(geometry.grid.shape) < (fewest := _FEWEST_NODES_A_SIDE[settings.preset]):
        raise InputError(
            "The grid has {} x {} nodes (y, x), ".format(*geometry.grid.shape)
            + f"and the {settings.preset} preset needs at least {fewest} each way."
        )
    memory = available_memory() // 2
    if settings.memory is not None:
        memory = int(parse_quantity(settings.memory, "size", "The memory limit"))
    # A limit that no choice of band could meet is refused before any sample is read.
    least = Survey(reader, geometry, None, (1,), np.ones(1), np.zeros(1, np.int64))
    _share_memory(least, settings, backend, memory, result_in_memory)

    with backend.session():
        survey, group_velocity = _survey(reader, geometry, settings, memory)
    budget = _share_memory(survey, settings, backend, memory, result_in_memory)
    samples = chosen.sizes.get(reader.sample_dim, 1)
    block_values = budget.block_bytes // max(reader.stored_itemsize, reader.dtype.itemsize)
    plan = Plan(
        settings,
        survey,
        backend,
        budget,
        Tiling(geometry.grid.shape, reader.chunks, samples, block_values),
        cube_coordinates(chosen, survey.frequencies),
        next(iter(component_names(chosen)), None),
        group_velocity,
        gathers.encoding.get("source"),
    )
    return dataclasses.replace(plan, bytes_to_read=_check_reads(plan, gathers))


def _survey(
    reader: BlockReader, geometry: Geometry, settings: Settings, memory: int
) -> tuple[Survey, float | None]:
    if geometry.time is None:
        assert geometry.frequencies is not None
        if isinstance(settings.torus, Torus):
            raise InputError("Spectra have no time axis to mask. Leave the torus out.")
        bins = bins_of_spectra(settings, geometry.frequencies)
        return Survey(reader, geometry, None, (1,), geometry.frequencies[bins], bins), None

    check_band(settings, geometry.time)
    signs = SIDES[settings.side]
    if settings.torus is not None:
        if geometry.sources is None:
            raise InputError(
                "The coordinates 'source_x' and 'source_y' are missing, and the torus is centred "
                "on the source. Add them with assign_coords, in m."
            )
        if any(max(sign * geometry.time.low, sign * geometry.time.high) <= 0 for sign in signs):
            raise InputError(
                f"The lags run from {geometry.time.low:g} to {geometry.time.high:g} s, which does "
                f"not cover side '{settings.side}'. Choose the side that the gathers have."
            )
    if isinstance(settings.torus, Torus):
        given = Survey(reader, geometry, settings.torus, signs, np.ones(1), None)
        check_fits_record(given, settings.robust)
        check_holds_wave(given, settings, memory)
    found = choose_torus_and_band(reader, geometry, settings, memory)
    frequencies = frequencies_for_traces(settings, found.band, geometry.time)
    torus = found.torus
    if torus is not None and torus.taper is None:
        taper = 1 / float(frequencies.min()) if settings.robust else PAPER_TAPER
        torus = dataclasses.replace(torus, taper=taper)
    survey = Survey(reader, geometry, torus, (1,) if torus is None else signs, frequencies, None)
    check_fits_record(survey, settings.robust)
    return survey, found.group_velocity


def _share_memory(
    survey: Survey, settings: Settings, backend: Backend, memory: int, result_in_memory: bool
) -> Budget:
    grid, count = survey.geometry.grid, len(survey.frequencies)
    map_bytes = 8 * math.prod(padded_shape(grid, periodic=not settings.robust))
    # The stack, and two shots' spectra, whose place the finished maps then take.
    per_frequency = grid.node_count * (4 * len(STACK_PLANES) + max(16, CUBE_BYTES_PER_VALUE))
    if survey.bins is None and (time := survey.geometry.time) is not None:
        per_frequency += 48 * longest_window(survey.torus, survey.largest_offset(), time)
    needs = Needs(
        fixed=_BYTES_PER_NODE * grid.node_count,
        per_frequency=per_frequency,
        per_map=_COPIES_OF_A_MAP * map_bytes,
        chunk=survey.reader.chunk_bytes,
        result=CUBE_BYTES_PER_VALUE * grid.node_count * count if result_in_memory else 0,
    )
    batch = max(1, backend.batch_bytes // map_bytes)
    return share_memory(memory, needs, count, backend.threads, batch)


def _check_reads(plan: Plan, gathers: xr.Dataset) -> int:
    """Check the chunks that the run will fetch, and return their decoded size in bytes."""
    survey, chunk_check = plan.survey, ChunkCheck(gathers)
    index = component_names(gathers).index(plan.component) if plan.component else 0
    # Traces need the same lags in every pass, and spectra need other bins in each.
    bands, repeats = ([slice(None)], len(plan.passes)) if survey.bins is None else (plan.passes, 1)
    values = 0
    for shot, band in ((shot, band) for shot in survey.shots for band in bands):
        windows = survey.windows(shot, band)
        box = {"source": slice(shot.source, shot.source + 1), "component": slice(index, index + 1)}
        for tile in plan.tiling.tiles(windows.first, windows.stop):
            values += tile.fetched_values
            samples = slice(tile.runs[0].start, tile.runs[-1].stop)
            chunk_check.check(box | {"y": tile.y, "x": tile.x, survey.reader.sample_dim: samples})
    return repeats * values * survey.reader.stored_itemsize
