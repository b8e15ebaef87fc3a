"""The datasets that tomography returns."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.earth import EARTH_VARIABLES, ELASTIC
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.tomography.problem import Evaluation, Problem
from ifdg_gpu.tomography.section import Section
from ifdg_gpu.tomography.state import State

_MOST_TRACES_KEPT = 16
_METRES, _SECONDS = {"units": "m"}, {"units": "s"}
_MISFIT = {"units": "s2", "long_name": "half the sum of the squared delays that are accepted"}


def _section(
    section: Section,
    vs: HostArray,
    kernels: Iterable[HostArray],
    illumination: HostArray,
    made: Mapping[str, Any],
) -> xr.Dataset:
    model, dims = section.model, ("depth", section.axis)
    values = zip(ELASTIC, (model.vp[:, 0], vs, model.density[:, 0]), strict=True)
    variables: dict[str, Any] = {name: (dims, v, EARTH_VARIABLES[name]) for name, v in values}
    variables["water_depth"] = section.axis, model.seabed[0], EARTH_VARIABLES["water_depth"]
    for name, kernel in zip(ELASTIC, kernels, strict=True):
        attrs = {"units": "s2", "long_name": f"derivative of the misfit by a cell's ln {name}"}
        variables[f"kernel_{name}"] = dims, kernel, attrs
    attrs = {"units": "1", "long_name": "shear energy of the forward and adjoint waves"}
    density = illumination / np.diff(model.faces)[:, None]
    variables["illumination"] = dims, density / (density.max() or 1), attrs
    coords = section.coords | {"depth": ("depth", model.depth, _METRES)}
    return xr.Dataset(variables, coords, section.attrs | dict(made))


def _fit(problem: Problem, found: Evaluation) -> xr.Dataset:
    """Return the delays of all windows, and some traces of one source."""
    job, dims = problem.job, ("source", "component", "mode", "receiver")
    target, x = job.targets[problem.shown], job.survey.receivers[:, 0]
    usable = np.flatnonzero(target.windows.is_usable.any(axis=(0, 1)))
    usable = usable[np.argsort(x[usable])]
    kept = usable[np.unique(np.linspace(0, len(usable) - 1, _MOST_TRACES_KEPT).round().astype(int))]
    times = job.band.times(target.windows.end)
    traces = "component", "trace", "time"

    def normalised(gather: HostArray) -> HostArray:
        picked = gather[:, kept, : len(times)]
        return np.asarray(picked / np.maximum(np.abs(picked).max(axis=2, keepdims=True), 1e-37))

    variables = {
        "delay": (dims, found.delays.measured, _SECONDS),
        "correlation": (dims, found.delays.correlation, {"units": "1"}),
        "accepted": (dims, np.isfinite(found.delays.counted)),
        "observed_trace": (traces, normalised(target.traces)),
        "synthetic_trace": (traces, normalised(found.synthetic)),
        "window": (("mode", *traces[1:]), target.windows.shapes(times)[:, kept].astype("f4")),
    }
    coords = {
        "component": list(job.components),
        "mode": list(problem.stage.modes),
        "source_x": ("source", job.survey.sources[:, 0], _METRES),
        "receiver_x": ("receiver", x, _METRES),
        "trace_source": ("trace", np.full(len(kept), problem.shown)),
        "trace_receiver": ("trace", kept),
        "time": ("time", times, _SECONDS),
    }
    return xr.Dataset(variables, coords)


def gradient_section(
    section: Section, problem: Problem, found: Evaluation, settings: Mapping[str, Any]
) -> xr.Dataset:
    made = provenance(found.backends, {**settings, "stages": [problem.settings()]})
    vs, kernels = section.model.vs[:, 0], found.kernels.values()
    earth = _section(section, vs, kernels, found.illumination, made)
    return earth.assign(_fit(problem, found).data_vars).assign(misfit=((), found.misfit, _MISFIT))


def inverted_section(
    section: Section, problem: Problem, found: Evaluation, state: State, settings: Mapping[str, Any]
) -> xr.Dataset:
    made = provenance("+".join(state.backends), {**settings, "stages": state.stages})
    earth = _section(section, state.vs(), state.first_kernels, state.illumination, made)
    stage, misfit, count = map(np.array, zip(*state.history, strict=True))
    dims, speed = earth["vs"].dims, {"units": "m/s"}
    history = {
        "vs_start": (dims, state.models[0], speed),
        "vs_stage": (("stage", *dims), state.models[1:], speed),
        "misfit": ("iteration", misfit, _MISFIT),
        "window_count": ("iteration", count, {"units": "1"}),
    }
    coords = {
        "stage": np.arange(len(state.stages)) + 1,
        "fmax": ("stage", [each["fmax"] for each in state.stages], {"units": "Hz"}),
        "iteration_stage": ("iteration", stage + 1),
    }
    return earth.assign(_fit(problem, found).data_vars).assign(history).assign_coords(coords)
