"""Everything that is settled, and checked, before the long work starts."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ifdg_gpu.backend.machine import memory_limit
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes
from ifdg_gpu.datasets.cube import cube_coordinates
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import Geometry, component_names, select_component
from ifdg_gpu.datasets.provenance import as_json
from ifdg_gpu.execution.budget import Budget
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.choice import choose_stacks
from ifdg_gpu.gradiometry.estimators.local.estimator import resolved_band
from ifdg_gpu.gradiometry.estimators.local.method import check_stations
from ifdg_gpu.gradiometry.estimators.spectral.regridding import grid_over
from ifdg_gpu.gradiometry.settings import SIDES, Settings
from ifdg_gpu.gradiometry.stacking import Stack
from ifdg_gpu.gradiometry.waves.findings import Findings, find_waves
from ifdg_gpu.gradiometry.windowing.fan import describe_fan
from ifdg_gpu.gradiometry.windowing.survey import Survey
from ifdg_gpu.gradiometry.windowing.torus import Torus, describe_torus
from ifdg_gpu.gradiometry.windowing.traces import Kept
from ifdg_gpu.io.gathers.reciprocity import pair_reader
from ifdg_gpu.io.stores.chunk_check import ChunkCheck

_FEWEST_NODES_A_SIDE = {"robust": 12, "paper": 4}
# Of the memory: for what the search for waves reads, so that the stack need not read it again.
_SHARE_KEPT = 1 / 3


class Part(NamedTuple):
    stack: Stack
    budget: Budget
    sizes: HostArray
    """The decoded bytes of the chunks that each shot needs, over all passes."""


@dataclass(frozen=True)
class Plan:
    settings: Settings
    findings: Findings
    parts: list[Part]
    carrier_shares: HostArray
    """Of the first mode's map at each frequency."""
    coordinates: xr.Dataset
    """Of the cube."""
    receivers: xr.Dataset
    """The same before any regridding."""
    component: str | None
    input_path: str | None

    @property
    def bytes_to_read(self) -> int:
        return sum(int(part.sizes.sum()) for part in self.parts)

    @property
    def passes(self) -> int:
        return sum(len(part.budget.passes(part.stack.outline.rows)) for part in self.parts)

    @property
    def cube_bytes(self) -> int:
        return 4 * len(self.settings.map_names) * math.prod(self.coordinates.sizes.values())

    @property
    def _torus(self) -> Torus | None:
        first = self.parts[0].stack.survey if self.parts else self.findings.survey
        is_own = self.settings.torus == "auto" and first.gates is None
        return first.torus if is_own else self.findings.survey.torus

    def resolved_settings(self) -> dict[str, Any]:
        """Return the settings with every automatic choice filled in, ready for JSON."""
        settings, survey, mode = self.settings, self.findings.survey, self.findings.first
        band = float(survey.frequencies.min()), float(survey.frequencies.max())
        is_measured = mode is not None and settings.torus == "auto" and survey.bins is None
        methods = {
            stack.kind.name: stack.survey.frequencies[[0, -1]].tolist()
            for stack, *_ in reversed(self.parts)
        }
        is_local = methods.keys() <= {"bessel", "taylor"}
        return {
            "preset": settings.preset,
            "fmin": band[0],
            "fmax": band[1],
            "frequencies": survey.frequencies.tolist(),
            "torus": as_json(self._torus),
            "group_velocity": float(f"{1 / mode.arrival(mode.loudest(*band))[1]:.3g}")
            if mode and is_measured
            else None,
            "side": {signs: side for side, signs in SIDES.items()}[survey.signs],
            "component": self.component,
            "median_size": "auto" if settings.median_size == "auto" else int(settings.median_size),
            "anisotropy": bool(settings.anisotropy),
            "repair": settings.repairs,
            "follow": bool(settings.follow) and self._torus is not None,
            "fan": as_json(settings.fan),
            "radius": settings.fixed_radius or ("auto" if is_local else None),
            "stencils": as_json(settings.stencil_choices) if is_local else None,
            "regrid": survey.regridded and survey.regridded.spacing,
            "method": settings.method,
            "estimators": methods,
            "modes": settings.mode_numbers,
            "input": self.input_path,
            "memory": None if settings.memory is None else str(settings.memory),
        }

    def describe(self) -> dict[str, str]:
        """Return the choices that the user should see, by title."""
        chosen, survey, torus = self.resolved_settings(), self.findings.survey, self._torus
        band = f"{chosen['fmin']:g} to {chosen['fmax']:g} Hz, {len(survey.frequencies)} frequencies"
        grid, modes = survey.regridded, len(self.findings.waves.modes)
        lines = {
            "Band": band + " (chosen from the data)" * (None in self.settings.band),
            "Torus": describe_torus(torus) + ", widened to follow" * chosen["follow"]
            if torus
            else "none",
            "Side": chosen["side"] if torus else None,
            "Fan": self.settings.fan and describe_fan(self.settings.fan),
            "Modes": f"{modes} found" if modes else None,
            "Method": describe_estimators(chosen["estimators"]),
            "Regridded": grid and f"{grid.x.size} x {grid.y.size} (x, y), every {grid.spacing:g} m",
            "Group velocity": (speed := chosen["group_velocity"]) and f"{speed:g} m/s (measured)",
        }
        return {title: str(line) for title, line in lines.items() if line}


def describe_estimators(bands: dict[str, list[float]]) -> str:
    if len(bands) == 1:
        return next(iter(bands))
    return ", ".join(f"{name} from {low:g} to {high:g} Hz" for name, (low, high) in bands.items())


def make_plan(
    gathers: xr.Dataset, settings: Settings, runner: Runner, *, result_in_memory: bool = True
) -> Plan:
    """Plan a run on standardised gathers. Reads no more than a sample of their traces."""
    if (normalisation := gathers.attrs.get("normalisation")) in ("one-bit", "whiten"):
        warn(
            f"These gathers were made with the normalisation {normalisation!r}, which changes each "
            "station's amplitude. Gradiometry needs relative amplitudes, so the velocities may be "
            "biased. Correlate with the normalisation 'array'."
        )
    chosen = select_component(gathers, settings.component)
    geometry, component = Geometry.of(chosen), next(iter(component_names(chosen)), None)
    regridded, reader = _check_nodes(geometry.nodes, settings), pair_reader(chosen, geometry)
    with (kept := Kept()).taking(int(_SHARE_KEPT * memory_limit(runner.memory))):
        found = find_waves(reader, geometry, settings, resolved_band, kept)
    if found.survey.pieces.length == 1:  # they would spare little reading for their size
        kept.clear()
    rotation = float(chosen.attrs.get("grid_rotation", 0))
    survey = dataclasses.replace(found.survey, regridded=regridded, rotation=rotation)
    stacks, shares = choose_stacks(found := found._replace(survey=survey), settings)
    if settings.backend == "auto" and not any(stack.kind.suits_a_gpu for stack in stacks):
        runner.stay_on_host()
    receivers = cube_coordinates(chosen, survey.frequencies)
    if regridded is not None:
        axes = {"y": regridded.y.values, "x": regridded.x.values}
        chosen = xr.Dataset(coords=axes, attrs=chosen.attrs)
    coordinates = cube_coordinates(chosen, survey.frequencies, settings.mode_numbers)
    path = gathers.encoding.get("source")
    plan = Plan(settings, found, [], shares, coordinates, receivers, component, path)
    # The cube exists from the end of the first pass on.
    cube = plan.cube_bytes * result_in_memory
    held = cube * (len(stacks) > 1)
    for stack in stacks:
        needs = stack.needs(runner.backend)
        needs = dataclasses.replace(needs, on_host=held + kept.size, result=cube - held)
        budget = runner.budget(needs, stack.outline.rows)
        sizes = _check_reads(stack.survey, budget, gathers, component)
        plan.parts.append(Part(stack, budget, sizes))
    return plan


def _check_nodes(nodes: Nodes, settings: Settings) -> Grid | None:
    """Refuse nodes that the settings do not suit, and return the grid to regrid onto, if any."""
    regridded = None
    if isinstance(nodes, Grid) and settings.regrid:
        raise InputError("These gathers are on a grid already. Leave regrid out.")
    check_stations(nodes)
    if settings.fallback_method(nodes) != "spectral":
        return None
    if not isinstance(nodes, Grid):
        if not settings.regrid:
            raise InputError("The spectral method needs a grid. Add regrid at stations.")
        nodes = regridded = grid_over(nodes, None if settings.regrid is True else settings.regrid)
    if min(nodes.shape) < (fewest := _FEWEST_NODES_A_SIDE[settings.preset]):
        raise InputError(
            "The grid has {} x {} nodes (y, x), ".format(*nodes.shape)
            + f"and the spectral method needs at least {fewest} each way. "
            + "With radius 'auto', smaller arrays are mapped by the local fit."
        )
    return regridded


def _check_reads(
    survey: Survey, budget: Budget, gathers: xr.Dataset, component: str | None
) -> HostArray:
    """Check the chunks that a stack will fetch, and return each shot's decoded bytes."""
    tiling, chunk_check = survey.traces(budget.block_bytes).tiling, ChunkCheck(gathers)
    index = component_names(gathers).index(component) if component else 0
    passes = budget.passes(len(survey.frequencies))
    # Traces need the same lags in every pass, and spectra need other bins in each.
    bands, repeats = ([slice(None)], len(passes)) if survey.bins is None else (passes, 1)
    values = np.zeros(len(survey.shots), np.int64)
    for (number, shot), band in itertools.product(enumerate(survey.shots), bands):
        tiles = survey.at(band).tiles(tiling, shot.sign, survey.offsets(shot))
        box = {"source": slice(shot.source, shot.source + 1), "component": slice(index, index + 1)}
        for tile in (tile for tile in tiles if tile.runs):
            values[number] += tile.fetched_values
            samples = slice(tile.runs[0].start, tile.runs[-1].stop)
            place = {"y": tile.y, "x": tile.x, "station": tile.x}
            chunk_check.check(box | place | {survey.reader.sample_dim: samples})
    return repeats * values * survey.reader.stored_itemsize
