"""Deciding whether a faster wave that the array shows is the first overtone."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.errors import DataWarning, InputError
from ifdg_gpu.datasets.results import ResultInMemory
from ifdg_gpu.dispersion.inversion.pipeline import run_inversion
from ifdg_gpu.dispersion.inversion.plan import plan_inversion
from ifdg_gpu.dispersion.inversion.settings import InversionSettings
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import Plan

# An array's mean curves are about this good, and one Earth must fit both to a few times that.
_ERROR, _WORST_MISS, _FEWEST_FREQUENCIES = 0.01, 0.025, 4


def has_overtone(plan: Plan, inversion: InversionSettings) -> bool:
    """A wave that no layered Earth explains with the slowest one would only spoil the model."""
    modes, settings = plan.findings.waves.modes[:2], plan.settings
    if (
        len(modes) < 2
        or not plan.findings.has_carrier
        or settings.fan
        or not settings.may_use_carrier
    ):
        return False
    if len(modes[1].frequencies) < _FEWEST_FREQUENCIES:
        return False
    names = ("easting", "northing") if "easting" in plan.coordinates else "xy"
    centre = {
        axis: float(plan.coordinates[name].mean()) for axis, name in zip("xy", names, strict=True)
    }
    curves = []
    for mode in modes:
        velocity = 2 * np.pi * mode.frequencies / mode.wavenumbers
        values = {"phase_velocity": velocity, "phase_velocity_std": _ERROR * velocity}
        coords = {"frequency": mode.frequencies, **centre}
        curves.append(
            xr.Dataset({name: ("frequency", own) for name, own in values.items()}, coords)
        )
    single = replace(
        inversion, method="linearised", modes=None, points=None, stride=1, smoothing=0, depths=None
    )
    with (
        suppress(InputError),
        warnings.catch_warnings(action="ignore", category=DataWarning),
        Runner.of("cpu") as runner,
    ):
        trial = plan_inversion(curves, single, runner)
        earth = run_inversion(trial, ResultInMemory(trial.coordinates), runner)
        miss = abs(earth["velocity_residual"] / earth["predicted_velocity"])
        return bool((miss.median("frequency") < _WORST_MISS).all())
    return False
