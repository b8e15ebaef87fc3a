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
from ifdg_gpu.datasets.axes import Grid, Nodes, Stations
from ifdg_gpu.datasets.cube import cube_coordinates
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import Geometry, component_names, select_component
from ifdg_gpu.datasets.provenance import as_json
from ifdg_gpu.gradiometry.estimators.local.method import check_stations
from ifdg_gpu.gradiometry.estimators.spectral.regridding import grid_over
from ifdg_gpu.gradiometry.masking import masked_survey
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.windowing.fan import describe_fan
from ifdg_gpu.gradiometry.windowing.torus import describe_torus
from ifdg_gpu.gradiometry.windowing.windowing import Survey
from ifdg_gpu.gradiometry.work import Work, fit_work
from ifdg_gpu.io.block_reader import BlockReader
from ifdg_gpu.io.chunk_check import ChunkCheck

_FEWEST_NODES_A_SIDE = {"robust": 12, "paper": 4}
_CABLE_SHAPE = 2.99  # the ratio of the spacings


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
        return 4 * len(self.work.settings.map_names) * math.prod(self.coordinates.sizes.values())

    def resolved_settings(self) -> dict[str, Any]:
        """Return the settings with every automatic choice filled in, ready for JSON."""
        settings, survey = self.work.settings, self.work.survey
        return {
            "preset": settings.preset,
            "fmin": float(survey.frequencies.min()),
            "fmax": float(survey.frequencies.max()),
            "frequencies": survey.frequencies.tolist(),
            "torus": as_json(survey.torus),
            "group_velocity": self.group_velocity,
            "side": settings.side,
            "component": self.component,
            "median_size": int(settings.median_size),
            "anisotropy": bool(settings.anisotropy),
            "repair": settings.repairs,
            "follow": survey.guide is not None,
            "fan": as_json(settings.fan),
            "radius": settings.fixed_radius or ("auto" if survey.is_local else None),
            "stencils": as_json(settings.stencil_choices) if survey.is_local else None,
            "regrid": survey.regridded and survey.regridded.spacing,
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
        if self.work.survey.guide is not None:
            lines["Torus"] += ", following the arrival"
        if (fan := self.work.settings.fan) is not None:
            lines["Fan"] = describe_fan(fan)
        if self.work.survey.is_local:
            lines["Method"] = "local fit" if self.work.settings.robust else "Taylor stencils"
        if (grid := self.work.survey.regridded) is not None:
            lines["Regridded"] = f"{grid.x.size} x {grid.y.size} (x, y), every {grid.spacing:g} m"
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
    is_local = _is_local(geometry.nodes, settings)
    regridded = _check_nodes(geometry.nodes, settings, is_local)
    memory = memory_limit(settings.memory)
    # A limit that no choice of band could meet is refused before any sample is read.
    least = Survey(reader, geometry, None, (1,), np.ones(1), np.zeros(1, np.int64))
    least = dataclasses.replace(least, regridded=regridded, is_local=is_local)
    fit_work(least, settings, backend, memory, result_in_memory)

    with backend.session():
        survey, group_velocity = masked_survey(reader, geometry, settings, memory, is_local)
    rotation = float(chosen.attrs.get("grid_rotation", 0))
    survey = dataclasses.replace(survey, regridded=regridded, is_local=is_local, rotation=rotation)
    nodes = chosen
    if regridded is not None:
        axes = {"y": regridded.y.values, "x": regridded.x.values}
        nodes = xr.Dataset(coords=axes, attrs=chosen.attrs)
    work = fit_work(survey, settings, backend, memory, result_in_memory)
    component = next(iter(component_names(chosen)), None)
    return Plan(
        work,
        cube_coordinates(nodes, survey.frequencies),
        component,
        group_velocity,
        gathers.encoding.get("source"),
        _check_reads(work, gathers, component),
    )


def _is_local(nodes: Nodes, settings: Settings) -> bool:
    """Cables form a grid too, but one too coarse across them for the spectral Laplacian."""
    if not isinstance(nodes, Grid):
        return not settings.regrid
    is_cables = nodes.spacing >= _CABLE_SHAPE * min(nodes.x.spacing, nodes.y.spacing)
    asked = settings.radius is not None or settings.stencils is not None
    return asked or (is_cables and settings.robust and settings.fan is None)


def _check_nodes(nodes: Nodes, settings: Settings, is_local: bool) -> Grid | None:
    """Refuse nodes that the settings do not suit, and return the grid to regrid onto, if any."""
    regridded = None
    if isinstance(nodes, Grid) and settings.regrid:
        raise InputError("These gathers are on a grid already. Leave regrid out.")
    if is_local or isinstance(nodes, Stations):
        check_stations(nodes)
        if is_local and settings.fan is not None:
            raise InputError("A fan needs a grid and no radius. Add regrid at stations.")
        if is_local:
            return None
        nodes = regridded = grid_over(nodes, None if settings.regrid is True else settings.regrid)
    if min(nodes.shape) < (fewest := _FEWEST_NODES_A_SIDE[settings.preset]):
        raise InputError(
            "The grid has {} x {} nodes (y, x), ".format(*nodes.shape)
            + f"and the {settings.preset} preset needs at least {fewest} each way. "
            + "With radius 'auto', smaller arrays are mapped by the local fit."
        )
    return regridded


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
            place = {"y": tile.y, "x": tile.x, "station": tile.x}
            chunk_check.check(box | place | {survey.reader.sample_dim: samples})
    return repeats * values * survey.reader.stored_itemsize
