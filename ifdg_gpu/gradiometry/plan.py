"""Everything that is settled, and checked, before the long work starts."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.backend import select_backend
from ifdg_gpu.backend.machine import memory_limit
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import CUBE_BYTES_PER_VALUE, cube_coordinates
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import Geometry, component_names, select_component
from ifdg_gpu.gradiometry.band import bins_of_spectra, check_band, frequencies_for_traces
from ifdg_gpu.gradiometry.pilot import choose_torus_and_band
from ifdg_gpu.gradiometry.settings import PAPER_TAPER, SIDES, Settings
from ifdg_gpu.gradiometry.survey import Survey
from ifdg_gpu.gradiometry.torus import Torus, describe_torus
from ifdg_gpu.gradiometry.torus_check import check_fits_record, check_holds_wave
from ifdg_gpu.gradiometry.work import Work, fit_work
from ifdg_gpu.io.block_reader import BlockReader
from ifdg_gpu.io.chunk_check import ChunkCheck

_FEWEST_NODES_A_SIDE = {"robust": 12, "paper": 4}


@dataclass(frozen=True)
class Plan:
    work: Work
    coordinates: xr.Dataset
    """Of the cube."""
    component: str | None
    group_velocity: float | None
    input_path: str | None
    shot_bytes: HostArray
    """The decoded size of the chunks that each shot needs, over all passes."""

    @property
    def bytes_to_read(self) -> int:
        return int(self.shot_bytes.sum())

    @property
    def cube_bytes(self) -> int:
        return CUBE_BYTES_PER_VALUE * math.prod(self.coordinates.sizes.values())

    def resolved_settings(self) -> dict[str, Any]:
        """Return the settings with every automatic choice filled in, ready for JSON."""
        settings, survey = self.work.settings, self.work.survey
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
        frequencies, torus = self.work.survey.frequencies, self.work.survey.torus
        band = f"{frequencies.min():g} to {frequencies.max():g} Hz, {len(frequencies)} frequencies"
        chosen = None in self.work.settings.band
        lines = {
            "Band": band + (" (chosen from the data)" if chosen else ""),
            "Torus": "none" if torus is None else describe_torus(torus),
        }
        if self.group_velocity is not None:
            lines["Group velocity"] = f"{self.group_velocity:g} m/s (measured)"
        return lines


def make_plan(
    gathers: xr.Dataset,
    settings: Settings,
    *,
    result_in_memory: bool = True,
    on_cluster: bool = False,
) -> Plan:
    """Plan a run on standardised gathers. Reads no more than the pilot lines.

    On a cluster, each worker picks its own device, and this process needs none.
    """
    if (normalisation := gathers.attrs.get("normalisation")) in ("one-bit", "whiten"):
        warn(
            f"These gathers were made with the normalisation {normalisation!r}, which changes each "
            "station's amplitude. Gradiometry needs relative amplitudes, so the velocities may be "
            "biased. Correlate with the normalisation 'array'."
        )
    chosen = select_component(gathers, settings.component)
    geometry, reader = Geometry.of(chosen), BlockReader(chosen)
    backend = select_backend("cpu" if on_cluster else settings.backend, reader.device)
    if min(geometry.grid.shape) < (fewest := _FEWEST_NODES_A_SIDE[settings.preset]):
        raise InputError(
            "The grid has {} x {} nodes (y, x), ".format(*geometry.grid.shape)
            + f"and the {settings.preset} preset needs at least {fewest} each way."
        )
    memory = memory_limit(settings.memory)
    # A limit that no choice of band could meet is refused before any sample is read.
    least = Survey(reader, geometry, None, (1,), np.ones(1), np.zeros(1, np.int64))
    fit_work(least, settings, backend, memory, result_in_memory)

    with backend.session():
        survey, group_velocity = _survey(reader, geometry, settings, memory)
    work = fit_work(survey, settings, backend, memory, result_in_memory)
    component = next(iter(component_names(chosen)), None)
    return Plan(
        work,
        cube_coordinates(chosen, survey.frequencies),
        component,
        group_velocity,
        gathers.encoding.get("source"),
        _check_reads(work, gathers, component),
    )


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
                "on the source. Give a table of sources (file,x,y), or add them with "
                "assign_coords, in m."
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


def _check_reads(work: Work, gathers: xr.Dataset, component: str | None) -> HostArray:
    """Check the chunks that the run will fetch, and return each shot's decoded bytes."""
    survey, tiling, chunk_check = work.survey, work.tiling, ChunkCheck(gathers)
    index = component_names(gathers).index(component) if component else 0
    # Traces need the same lags in every pass, and spectra need other bins in each.
    bands, repeats = ([slice(None)], len(work.passes)) if survey.bins is None else (work.passes, 1)
    values = np.zeros(len(survey.shots), np.int64)
    for (number, shot), band in itertools.product(enumerate(survey.shots), bands):
        windows = survey.windows(shot, band)
        box = {"source": slice(shot.source, shot.source + 1), "component": slice(index, index + 1)}
        for tile in tiling.tiles(windows.first, windows.stop):
            values[number] += tile.fetched_values
            samples = slice(tile.runs[0].start, tile.runs[-1].stop)
            chunk_check.check(box | {"y": tile.y, "x": tile.x, survey.reader.sample_dim: samples})
    return repeats * values * survey.reader.stored_itemsize
