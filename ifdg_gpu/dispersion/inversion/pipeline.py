"""From a cube of phase velocity to an Earth model."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.dispersion.inversion.gauss_newton import appraise, fit
from ifdg_gpu.dispersion.inversion.plan import CubeLike, InversionPlan, plan_inversion
from ifdg_gpu.dispersion.inversion.results import EarthInMemory
from ifdg_gpu.dispersion.inversion.sampling import sample
from ifdg_gpu.dispersion.inversion.settings import Given, InversionSettings
from ifdg_gpu.dispersion.inversion.smoothing import smoothed
from ifdg_gpu.execution.overlap import for_each_block

# Fixed, so that a seed gives the same chains on any number of cores.
_COLUMNS_SAMPLED_TOGETHER = 16
# Columns stop at different iterations, and the last few should still be worth a call.
_BATCHES_IN_A_BLOCK = 3


def invert_shear_velocity(
    cube: CubeLike | Sequence[CubeLike],
    *,
    water_depth: Given,
    method: str = "linearised",
    modes: Sequence[int] | None = None,
    wave: str = "rayleigh",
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
    steps: int = InversionSettings.steps,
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
        "rayleigh", which under water is "scholte", or "love".
    vp, density
        Below the seabed (m/s, kg/m3): a number, a DataArray on (depth, [y], [x]), or a file.
        By default vp³ = (1500 m/s)³ + (1.68 vs)³, and density follows the Nafe-Drake curve.
    vp_vs_ratio
        In place of that rule for vp, as for dry ground.
    water_velocity, water_density
        In m/s and kg/m3.
    vs_bounds
        The lowest and the highest vs (m/s).
    error_floor
        A share of each velocity, added in quadrature to its error for what layers cannot model.
    smoothing
        The standard deviation (m) of a Gaussian that smooths the profiles sideways.
    depths
        Of the result, from the sea surface (m).
    fill
        Continue the model where the data say nothing, in place of NaN.
    points, stride
        Invert only the columns nearest to these rows of (x, y) in m, or every so many.
    steps, seed
        Of each Markov chain.
    backend
        "auto", "cpu" or "cuda".

    Returns
    -------
    An Earth model: ``vp``, ``vs``, ``density`` and ``vs_std`` on (depth, nodes), which are NaN
    below ``investigation_depth``, with the ``misfit`` and ``predicted_velocity`` of each column.
    """
    settings = InversionSettings(**{k: v for k, v in locals().items() if k != "cube"})
    return run_inversion(plan_inversion(cube, settings), lambda columns: None)


def run_inversion(plan: InversionPlan, progress: Callable[[int], None]) -> xr.Dataset:
    """`progress` is told of each block of columns that has been inverted."""
    earth, settings, backend = EarthInMemory(plan), plan.settings, plan.solver.backend
    count, layers = len(plan.numbers), len(plan.medium.tops)
    profiles, errors = np.empty((2, count, layers))

    def invert(part: slice) -> None:
        problem = plan.problem(part)
        log_vs, predicted = fit(problem)
        found = appraise(problem, log_vs, predicted)
        if settings.method == "bayesian":
            random = np.random.default_rng([settings.seed, part.start])
            samples = sample(problem, log_vs, predicted, settings.steps, random)
            log_vs, predicted = np.median(samples.log_vs, axis=(1, 2)), samples.predicted
            spread, misfit = samples.log_vs.std(axis=(1, 2)), problem.rms(log_vs, predicted)
            found = found._replace(log_std=spread, misfit=misfit)
            earth.write_chains(part, samples, found.reach)
        profiles[part], errors[part] = log_vs, found.log_std
        if not settings.smoothing:
            earth.write(part, log_vs, predicted, found)
        progress(len(log_vs))

    def judge_smoothed(part: slice) -> None:
        problem = plan.problem(part)
        log_vs = np.clip(profiles[part], *problem.medium.bounds())
        predicted = problem.predict(log_vs)
        earth.write(part, log_vs, predicted, appraise(problem, log_vs, predicted))

    block = _BATCHES_IN_A_BLOCK * plan.solver.columns_at_once(layers)
    is_sampled = settings.method == "bayesian"
    for_each_block(invert, count, _COLUMNS_SAMPLED_TOGETHER if is_sampled else block, backend)
    if settings.smoothing:
        profiles = smoothed(profiles, errors, plan.numbers, plan.columns, settings.smoothing)
        for_each_block(judge_smoothed, count, block, backend)
    return earth.finish()
