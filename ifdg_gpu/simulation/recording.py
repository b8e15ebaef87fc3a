"""From the solver's records to gathers, with snapshots of the wavefield."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import component_coordinate
from ifdg_gpu.datasets.layout import arrange
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.simulation.solver.mesh import Z
from ifdg_gpu.simulation.survey import Survey
from ifdg_gpu.simulation.tasks import Solver

_MOST_SNAPSHOTS = 100
_METRES = {"units": "m"}

Traces = tuple[HostArray, list[HostArray]]
"""A task's records on (component, receiver, sample), and its snapshots."""


def snapshot_samples(times: Sequence[float] | HostArray, lags: HostArray) -> tuple[int, ...]:
    """Return the samples nearest to these times (s), among the `lags` of a record."""
    wanted = np.ravel(times)
    is_list = wanted.dtype.kind in "iuf" and wanted.size <= _MOST_SNAPSHOTS
    if not is_list or not ((wanted >= lags[0]) & (wanted <= lags[-1])).all():
        raise InputError(
            f"snapshots must list up to {_MOST_SNAPSHOTS} times from {lags[0]:g} to {lags[-1]:g} s."
        )
    return tuple(sorted({int(np.abs(lags - time).argmin()) for time in wanted}))


@dataclass
class Camera:
    """Counts a run's samples, and keeps the vertical velocity in the x-z plane of a place."""

    solver: Solver
    samples: Sequence[int] = ()
    north: float = 0.0
    pictures: list[HostArray] = field(default_factory=list)

    def __call__(self, sample: int, wave: Array, unit: float) -> None:
        self.solver.tick()
        if sample in self.samples:
            backend, mesh = self.solver.propagator.backend, self.solver.propagator.scheme.mesh
            line = 0 if mesh.y is None else round((self.north - mesh.y.start) / mesh.y.step)
            plane = wave[(Z, *mesh.inside)][: -mesh.edge, line, mesh.edge : -mesh.edge]
            self.pictures.append(np.float32(unit) * backend.download(plane.copy()))


def make_gathers(
    survey: Survey,
    amplitude: HostArray,
    components: Sequence[str],
    lags: HostArray,
    backends: set[str],
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """`amplitude` is on (source, component, receiver, sample)."""
    layout = arrange(survey.receivers[:, :2])
    is_hole, dims = layout.receivers < 0, ("source", "component", *layout.dims, "time")
    if np.array_equal(layout.receivers.ravel(), np.arange(len(survey.receivers))):
        amplitude = amplitude.reshape(*amplitude.shape[:2], *is_hole.shape, -1)
    else:
        amplitude = amplitude[:, :, layout.receivers]
        amplitude[:, :, is_hole] = np.nan
    gathers = layout.with_sources(survey.sources[:, :2]).assign(amplitude=(dims, amplitude))
    depths = np.where(is_hole, np.nan, survey.receivers[layout.receivers, 2])
    gathers = (gathers.isel(component=0) if len(components) == 1 else gathers).assign_coords(
        time=("time", lags, {"units": "s"}),
        source_depth=("source", survey.sources[:, 2], _METRES),
        receiver_depth=(layout.dims, depths, _METRES),
        **component_coordinate(components),
    )
    made = provenance(backends, survey.settings() | dict(settings))
    return gathers.assign_attrs(survey.attrs | made)


def with_snapshots(
    gathers: xr.Dataset, survey: Survey, samples: Sequence[int], pictures: HostArray | None
) -> xr.Dataset:
    if pictures is None:
        return gathers
    mesh, inner = survey.mesh, slice(survey.mesh.edge, -survey.mesh.edge)
    line = 0 if mesh.y is None else round((survey.sources[0, 1] - mesh.y.start) / mesh.y.step)
    coords = {
        "snapshot_time": ("snapshot_time", gathers["time"].values[list(samples)], {"units": "s"}),
        "snapshot_depth": ("snapshot_depth", mesh.faces[: -mesh.edge - 1], _METRES),
        "snapshot_x": ("snapshot_x", mesh.x.values[inner], _METRES),
    }
    return gathers.assign_coords(coords).assign(
        snapshot=(tuple(coords), pictures, {"long_name": "vertical velocity"}),
        snapshot_seabed=("snapshot_x", np.array(survey.materials.seabed[line, inner]), _METRES),
    )
