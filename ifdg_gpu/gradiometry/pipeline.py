"""The I-FDG workflow (Davis et al. 2026, figure 6). `run_plan` is its flow chart."""

import json
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import write_maps
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.datasets.results import ResultInMemory, Sink
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.maps.assembly import Assembly
from ifdg_gpu.gradiometry.maps.warnings import (
    blank_warnings,
    gap_notes,
    missing_warnings,
    statics_warnings,
)
from ifdg_gpu.gradiometry.plan import Plan, make_plan
from ifdg_gpu.gradiometry.settings import Radius, Settings, Stencils, TorusChoice
from ifdg_gpu.gradiometry.windowing.fan import Fan
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.io.gathers.opening import GathersLike, as_gathers

_SLOWEST_GROUND = 10.0  # m/s
logger = logging.getLogger("ifdg_gpu")


def phase_velocity(
    gathers: GathersLike,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    df: float | None = None,
    frequencies: Sequence[float] | HostArray | None = None,
    preset: str = "robust",
    torus: TorusChoice = "auto",
    anisotropy: bool = False,
    modes: int | Sequence[int] | None = None,
    method: str = "auto",
    side: str = "auto",
    component: str | None = None,
    median_size: int | Literal["auto"] = "auto",
    repair: bool = True,
    follow: bool = False,
    fan: Fan | None = None,
    radius: Radius = None,
    stencils: Stencils | None = None,
    regrid: bool | float = False,
    memory: float | str | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Map the phase velocity of surface waves at every node and frequency.

    A single mode obeys the Helmholtz equation, so its spectrum V gives the squared slowness

        s² = -Re(conj(V) lap V) / (omega² |V|²),

    which is stacked over sources. The modes, their windows, each node's statics, the estimator and
    its smoothing are chosen from the data.

    Parameters
    ----------
    gathers
        Gathers or spectra on a grid or at stations: a dataset of NumPy or CuPy arrays, or a path
        that `open_gathers` opens.
    fmin, fmax, df
        The band and its step (Hz). An end that is left out is chosen from the data.
    frequencies
        The frequencies to map (Hz), in place of a band. The cube lists them in rising order.
    preset
        "robust" for weighted, filtered and checked maps; "paper" for the workflow as published:
        that of Davis et al. (2026) on a grid, and of de Ridder and Curtis (2017) at stations.
    torus
        The window round the mode: a `Torus`, "auto" to measure it, or None for whole traces.
    anisotropy
        Whether to fit elliptical anisotropy too. It needs sources in three or more directions.
    modes
        The modes to map, such as (0, 1), on a `mode` axis; 0 is the slowest found. By default, the
        slowest of the strong ones, with no such axis.
    method
        The estimator: "carrier", "spectral", "bessel", or with the paper preset "taylor". "auto"
        takes the one that suits each frequency.
    side
        The lags to use: "causal", "acausal", "both", which stacks each side as a gather, or "auto"
        for those that hold the wave.
    component
        The component to use; by default ZZ or Z.
    median_size
        The side of the median filter in nodes; 1 turns it off. "auto" is 5 for the spectral
        method, and none for the others. Stations have none.
    repair
        Whether the robust preset looks for noisy and reversed nodes, and corrects gains and clocks.
    follow
        Whether to widen the torus by 30 % of the travel time, for wavefronts that are not circles.
    fan
        A `Fan` of phase velocities that picks one mode.
    radius
        The radius (m) of each node's neighbours, or "auto" to suit the wavelength. Giving it
        chooses the Bessel method, or with the paper preset the Taylor one.
    stencils
        At stations, the `Stencils` of the paper preset.
    regrid
        True, or a spacing (m), to interpolate stations onto a grid for the spectral method.
    memory
        A bound on the arrays that the run holds, the result included: bytes, or text such as
        "4GB". By default half of what is free.
    backend
        "cuda", "cpu", or "auto" for a GPU if one passes a quick check.
    client
        A `distributed.Client` whose workers stack the sources. `memory` and `backend` then apply
        to each worker.

    Returns
    -------
    The cube: `phase_velocity` and `phase_velocity_std` (m/s), `coherence` and `fold` on
    (frequency, y, x) or (frequency, station); `anisotropy` (%) and `fast_azimuth` (degrees) with
    their errors if asked for; the array's mean curve, `array_velocity`; and `node_gain`,
    `node_clock` (s) and `node_status` if nodes were repaired. Values that the data do not constrain
    are NaN. ``attrs["settings"]`` holds the torus and the band.

    Raises
    ------
    InputError
        If the data or the settings cannot be used.
    """
    settings = Settings.among(locals())
    dataset = as_gathers(gathers)
    runner = Runner.of(backend, memory, client, BlockReader(dataset).device)
    with naming(dataset.encoding.get("source")), runner:
        plan = make_plan(dataset, settings, runner)
        for title, choice in plan.describe().items():
            logger.info("%s: %s", title, choice)
        return run_plan(plan, ResultInMemory(plan.coordinates), runner)


def run_plan(plan: Plan, sink: Sink, runner: Runner) -> xr.Dataset:
    """Hand the maps to `sink`, and return the cube.

    The plan has found the array's waves, and chosen a stack for each mode and estimator. A stack
    windows each shot, corrects its statics, and adds it to the estimator's sums.
    """
    expected = [(stack.mode, stack.survey.frequencies) for stack, _, _ in plan.parts]
    modes, statics, notes = plan.settings.mode_numbers or [0], None, []
    deliver = partial(write_maps, sink, plan.coordinates)
    cube = Assembly(plan.findings.survey, modes, expected, plan.carrier_shares, deliver)
    runner.expect(*(stack.outline.work(sizes) for stack, _, sizes in plan.parts))
    for stack, budget, _ in plan.parts:
        stack = runner.prepare(stack, budget, partial(stack.tuned, statics))
        statics = cube.statics = stack.statics or cube.statics
        found = runner.reduce(stack, budget, partial(stack.finish, cube.add))
        notes.append(found.reshape(stack.survey.geometry.source_count, -1, 2).max(axis=1))
    cube.finish(plan.settings.map_names, [plan.findings.wanted.get(mode) for mode in modes])
    made = provenance(runner.backends, plan.resolved_settings())
    return sink.finish(made | _report(plan, cube, notes))


def _report(plan: Plan, cube: Assembly, notes: list[HostArray]) -> dict[str, Any]:
    """Say what was left out or mended, and why maps have gaps."""
    frequencies, messages = plan.findings.survey.frequencies, list(plan.findings.doubts)
    if notes and not notes[0][:, 1].any():
        raise InputError(
            "Every sample in the window is zero or missing. Check the component and the torus, "
            "and that the store was written to its end."
        )
    messages += missing_warnings(notes[0]) if notes else []
    for mode, shares, causes in zip(cube.modes, cube.shares, cube.causes, strict=True):
        messages += blank_warnings(frequencies[shares == 0], mode, causes[shares == 0])
    messages += statics_warnings(cube.statics, plan.receivers)
    if cube.fastest < _SLOWEST_GROUND:
        messages.append(
            f"The velocity is at most {cube.fastest:.2g} m/s, and no ground is so slow. Check that "
            "the positions are in metres, and not in km or degrees."
        )
    for message in messages:
        warn(message)
    for gap in (gaps := gap_notes(frequencies, cube.shares[0], cube.causes[0])):
        logger.warning(gap)
    logger.info("Mapped %.0f %% of the nodes.", 100 * cube.shares[0].mean())
    return {
        "smoothing_length": [float(f"{width:.3g}") for width in cube.widths[0]],
        "share_mapped": [round(float(share), 3) for share in cube.shares[0]],
        "warnings": json.dumps(messages + gaps),
    }
