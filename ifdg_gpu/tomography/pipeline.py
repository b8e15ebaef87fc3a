"""The public functions of adjoint tomography (Pandey et al. 2026)."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.io.files.places import PathLike
from ifdg_gpu.io.gathers.opening import GathersLike
from ifdg_gpu.simulation.survey import EarthLike, Spacing
from ifdg_gpu.tomography.inversion import Inversion, Plan
from ifdg_gpu.tomography.observed import Reading
from ifdg_gpu.tomography.results import gradient_section
from ifdg_gpu.tomography.settings import MIN_VP_VS_RATIO, Bounds, Stage, StagesLike, read_stages


def traveltime_gradient(
    earth: EarthLike,
    observed: GathersLike,
    *,
    peak_frequency: float,
    fmax: float,
    fmin: float | None = None,
    modes: int | str | Sequence[int | str] | None = None,
    components: str | Sequence[str] | None = None,
    group_velocities: Sequence[float] | Sequence[Sequence[float]] | None = None,
    min_correlation: float = 0.7,
    max_delay: float | None = None,
    spacing: Spacing = None,
    source_type: str | None = None,
    correlations: bool | None = None,
    point_sources: bool | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Return the travel-time misfit of a section, and its derivatives by the adjoint method.

    Parameters
    ----------
    earth
        ``vp``, ``vs`` and ``density`` on (depth, x), or its path. NaN is filled from nearby.
    observed
        Shot gathers or correlations along the section's line, or their path.
    peak_frequency
        Of the Ricker wavelet (Hz) that stands for the source, and peaks at time 0.
    fmax, fmin
        Where the filter on both sets of traces halves them (Hz).
    modes
        The windows: 0 for the fundamental mode, and 1 for all higher ones. By default both.
    components
        Of "Z", "X" (along the line) and "P". By default Z and X, as far as there are any.
    group_velocities
        The slowest and the fastest (m/s) for each window. By default from the observed traces.
    min_correlation, max_delay
        Windows beyond these are rejected. By default the delay may be half a period (s).
    spacing
        Of the grid (m), or "auto" for the coarsest. By default the model's own cells are used.
    source_type, correlations, point_sources
        "Z", "X" or "P"; whether the gathers are correlations; and whether their waves spread in
        three dimensions. By default, what the gathers say of themselves.
    backend
        "auto", "cpu" or "cuda".
    client
        A `distributed.Client` whose workers each take a source.

    Returns
    -------
    The section with ``misfit``, half the sum of the squared delays (s²), and with ``kernel_vs``,
    ``kernel_vp`` and ``kernel_density``, its derivatives by the logarithm of each cell's value.
    ``delay``, ``correlation`` and ``accepted`` describe each window.
    """
    band = {"fmax": fmax, "fmin": fmin, "modes": modes, "components": components}
    rules = {"min_correlation": min_correlation, "max_delay": max_delay}
    grid = {
        "group_velocities": group_velocities,
        "spacing": "model" if spacing is None else spacing,
    }
    reading = Reading(source_type, correlations, point_sources)
    plan = Plan.of(earth, observed, peak_frequency, [Stage.of(band | rules | grid)], reading)
    vs = plan.section.model.vs[:, 0]
    problem = plan.problem(0, vs)
    problem.report_silence()
    with Runner.of(backend, client=client) as runner:
        problem.check(found := problem.evaluate(vs, runner))
    return gradient_section(plan.section, problem, found, plan.settings())


def adjoint_tomography(
    earth: EarthLike,
    observed: GathersLike,
    *,
    peak_frequency: float,
    stages: StagesLike,
    vs_bounds: Sequence[float] = (10.0, 5000.0),
    min_vp_vs_ratio: float = MIN_VP_VS_RATIO,
    source_type: str | None = None,
    correlations: bool | None = None,
    point_sources: bool | None = None,
    checkpoint: PathLike | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Refine a section's vs until it explains the travel times. vp and density are kept.

    Parameters
    ----------
    earth, observed, peak_frequency, source_type, correlations, point_sources, backend, client
        As for `traveltime_gradient`.
    stages
        A TOML file, or a list with a dict or a bare fmax for each stage. The keys are those of
        `traveltime_gradient` from ``fmax`` to ``spacing``, which is "auto" by default here;
        ``iterations`` (10); and ``smoothing``, a Gaussian's standard deviations (m) in x and depth.
    vs_bounds, min_vp_vs_ratio
        What vs (m/s) is kept within.
    checkpoint
        A folder to save each iteration in. The same call then carries on from the last one.

    Returns
    -------
    The Earth model, with ``misfit`` by iteration, ``vs_stage`` by stage, the kernels of the start,
    and the last stage's delays. Where ``illumination`` is near 0, vs is still that of the start.
    """
    bounds = Bounds.of(vs_bounds, min_vp_vs_ratio)
    reading = Reading(source_type, correlations, point_sources)
    plan = Plan.of(earth, observed, peak_frequency, read_stages(stages), reading)
    plan.check()
    inversion, runner = Inversion(plan, bounds), Runner.of(backend, client=client)
    with runner, runner.saving_steps_in(checkpoint, "tomography", inversion.identity):
        return inversion.run(runner)
