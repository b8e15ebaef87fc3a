"""Mapping two independent stacks alike, to see how much of a map is noise."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.gathers import Geometry, select_component
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import Plan
from ifdg_gpu.gradiometry.windowing.traces import Kept
from ifdg_gpu.io.gathers.reciprocity import pair_reader

_MEDIAN_TO_STD = 1.4826  # of the size of a normal deviate


def plan_for_half(plan: Plan, gathers: xr.Dataset, name: str, runner: Runner) -> Plan:
    """Return the whole stack's plan with a half's samples.

    The windows, the statics and the smoothing stay the whole stack's, so only noise differs.
    """
    half = select_component(gathers.assign(amplitude=gathers[name]), plan.component)
    reader, statics, parts = pair_reader(half, Geometry.of(half)), None, []
    for part in plan.parts:
        tuned = runner.aside().prepare(part.stack, part.budget, partial(part.stack.tuned, statics))
        statics, survey = tuned.statics, replace(tuned.survey, reader=reader, kept=Kept())
        parts.append(part._replace(stack=replace(tuned, survey=survey)))
    return replace(plan, parts=parts)


class Agreement(NamedTuple):
    """At each frequency, over the nodes that all three cubes have. The first three are shares."""

    measured: HostArray
    """The whole stack's noise, which is half the halves' difference."""
    expected: HostArray
    """The same, from the halves' own error bars."""
    total: HostArray
    """The whole stack's error bar."""
    ratio: float
    """The difference over its expected size, in all."""

    @property
    def gain_from_doubling(self) -> float:
        """Return by what share twice the records would lower a typical error."""
        noise = np.nanmedian(np.minimum(self.measured / self.total, 1) ** 2)
        return float(1 - np.sqrt(1 - noise / 2))


def agreement(cube: xr.Dataset, first: xr.Dataset, second: xr.Dataset) -> Agreement | None:
    """Compare the first mode, a map at a time. None if the halves have no value in common."""
    cube, first, second = (own.isel(mode=0, missing_dims="ignore") for own in (cube, first, second))
    rows, scores = np.full((3, cube.sizes["frequency"]), np.nan), []
    for n in range(cube.sizes["frequency"]):
        whole, a, b = (own.isel(frequency=n) for own in (cube, first, second))
        noise = np.hypot(a["phase_velocity_noise"].values, b["phase_velocity_noise"].values)
        miss = np.abs(a["phase_velocity"].values - b["phase_velocity"].values)
        sizes = np.array([_MEDIAN_TO_STD * miss / 2, noise / 2, whole["phase_velocity_std"].values])
        sizes = (sizes / whole["phase_velocity"].values).reshape(3, -1)
        if (sizes := sizes[:, np.isfinite(sizes).all(axis=0) & (sizes[1] > 0)]).size:
            rows[:, n] = np.median(sizes, axis=1)
            scores.append(np.median(sizes[0] / sizes[1]))
    return Agreement(*rows, float(np.median(scores))) if scores else None  # type: ignore[call-arg]
