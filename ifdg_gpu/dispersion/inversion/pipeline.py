"""From a cube of phase velocity to an Earth model."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from ifdg_gpu.backend import mostly_on_host
from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.results import ResultInMemory, Sink, check_not_empty
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.dispersion.inversion.plan import CubeLike, InversionPlan, plan_inversion
from ifdg_gpu.dispersion.inversion.results import write_earth
from ifdg_gpu.dispersion.inversion.settings import Given, InversionSettings
from ifdg_gpu.dispersion.inversion.smoothing import smoothed
from ifdg_gpu.execution.runner import Runner


def invert_shear_velocity(
    cube: CubeLike | Sequence[CubeLike],
    *,
    water_depth: Given,
    method: str = "linearised",
    modes: Sequence[int] | None = None,
    wave: str = "auto",
    vp: Given | None = None,
    density: Given | None = None,
    vp_vs_ratio: float | None = None,
    water_velocity: float = InversionSettings.water_velocity,
    water_density: float = InversionSettings.water_density,
    vs_bounds: Sequence[float] = InversionSettings.vs_bounds,
    error_floor: float = InversionSettings.error_floor,
    smoothing: float = 0.0,
    depths: Sequence[float] | HostArray | None = None,
    fill: bool = False,
    points: Sequence[Sequence[float]] | HostArray | None = None,
    stride: int = 1,
    steps: int | str = "auto",
    seed: int = 0,
    backend: str = "auto",
) -> xr.Dataset:
    """Find the shear velocity beneath each node from its dispersion curves.

    Parameters
    ----------
    cube
        ``phase_velocity`` along ``frequency``, on a grid, a line, stations or alone, and weighted
        by ``phase_velocity_std``; or its path. For several modes, a list or a ``mode`` axis.
    water_depth
        In m, and 0 on land: a number, an array of the nodes' shape, a DataArray with its own x
        and y, or a file.
    method
        "linearised" for the most likely smooth profile, or "bayesian" for Markov chains.
    modes
        The mode of each curve. By default the coordinate ``mode``, or else 0, 1, ...
    wave
        "rayleigh", which under water is "scholte", or "love". "auto" is the first, unless a
        SURF96 file holds only the other.
    vp, density
        Below the seabed (m/s, kg/m3): a number, a DataArray on (depth, [y], [x]), or a file.
        By default they are sought too if there are several modes, about vp³ = (1500 m/s)³ +
        (1.68 vs)³ and the Nafe-Drake curve. On land the ground may also be dry.
    vp_vs_ratio
        In place of that rule for vp.
    water_velocity, water_density
        In m/s and kg/m3.
    vs_bounds
        The lowest and the highest vs (m/s).
    error_floor
        A share of each velocity, added in quadrature to its error for what layers cannot model.
    smoothing
        The standard deviation (m) of a Gaussian. Each profile comes as near to that mean of its
        neighbours as its own data allow.
    depths
        Of the result, from the sea surface (m).
    fill
        Continue the model where the data say nothing, in place of NaN.
    points, stride
        Invert only the columns nearest to these rows of (x, y) in m, or every so many.
    steps, seed
        Of each Markov chain. "auto" is 6,000, and up to 54,000 where the chains do not agree.
    backend
        "cpu" or "cuda". "auto" is the CPU, where about half of this work stays in any case.

    Returns
    -------
    An Earth model: ``vp``, ``vs``, ``density`` and ``vs_std`` on (depth, nodes), which are NaN
    below ``investigation_depth``, with the ``misfit`` and ``predicted_velocity`` of each column.
    """
    given = {name: value for name, value in locals().items() if name not in ("cube", "backend")}
    settings = InversionSettings(**given)
    with Runner.of(mostly_on_host(backend)) as runner:
        plan = plan_inversion(cube, settings, runner)
        if plan.result_bytes > (free := available_memory()):
            raise InputError(
                f"The inversion needs {format_size(plan.result_bytes)} of memory, and "
                f"{format_size(free)} is free. Give fewer columns or depths, or use `ifdg invert`."
            )
        earth = run_inversion(plan, ResultInMemory(plan.coordinates), runner)
        if "sample_knots" not in earth:  # chains are a result even where they say nothing of vs
            check_not_empty(earth)
        return earth


def run_inversion(plan: InversionPlan, sink: Sink, runner: Runner) -> xr.Dataset:
    """Invert the columns, hand the model to `sink` in bands, and return it."""
    fits, length = plan.fits, plan.settings.smoothing
    runner.expect(fits.work, *[fits.work._replace(name="smoothed")] * bool(length))
    table = fits.solved(runner)
    if length:
        records = table[:, :].view(fits.record)[:, 0]
        mean = smoothed(records["model"], records["log_std"], plan.numbers, plan.columns, length)
        table = replace(
            fits, profiles=(records["model"], records["roughness"].astype(int), mean)
        ).solved(runner)
    return write_earth(plan, table, sink, runner)
