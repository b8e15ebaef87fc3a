"""Checking a survey, and choosing the grid and the sampling to simulate it with."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.backend.machine import available_memory
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.io.files.places import PathLike, is_paths
from ifdg_gpu.io.results import open_earth
from ifdg_gpu.simulation.solver.materials import Materials
from ifdg_gpu.simulation.solver.mesh import (
    FEWEST_POINTS,
    HIGHEST_TO_PEAK,
    USUAL_POINTS,
    Mesh,
    make_mesh,
    shortest_wavelength,
)
from ifdg_gpu.simulation.solver.model import Model, standardise_earth
from ifdg_gpu.simulation.solver.points import seabed_at

EarthLike: TypeAlias = xr.Dataset | PathLike
Spacing: TypeAlias = float | Literal["auto"] | None

_LEAD = 1.5
"""Periods before its peak at which a Ricker wavelet is 1e-8 of it."""
_USUAL_SAMPLES, _FEWEST_SAMPLES = 14, 8
# Round a survey, along an axis that the model does not have.
_MARGIN_IN_CELLS = 30
# The least that a run takes for each cell of a model that is used as it is, and that reading takes.
_LEAST_BYTES_A_CELL, _BYTES_TO_READ_A_CELL = 70, 40


@dataclass(frozen=True, eq=False)
class Survey:
    model: Model
    mesh: Mesh
    sources: HostArray
    receivers: HostArray
    """Rows of (x, y, depth) in m."""
    peak_frequency: float
    interval: float
    """Between samples (s)."""
    attrs: dict[str, Any]
    """What the model says of its place on the Earth."""

    @property
    def materials(self) -> Materials:
        return Materials(self.model, self.mesh)

    @property
    def lead(self) -> int:
        """The samples of the wavelet before its peak."""
        return self.samples_in(_LEAD / self.peak_frequency)

    def samples_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.interval - 1e-9)

    def wavelet(self) -> HostArray:
        """Return a zero-phase Ricker wavelet, as a column."""
        time = self.interval * np.arange(-self.lead, self.lead + 1)[:, None]
        square = (np.pi * self.peak_frequency * time) ** 2
        return np.asarray((1 - 2 * square) * np.exp(-square))

    @property
    def extent(self) -> HostArray:
        """The lowest and the highest x, y and depth (m) short of the absorbing edges."""
        edge, axes = self.mesh.edge, (self.mesh.x, self.mesh.y)
        sides = [(0, 0) if a is None else (a.values[edge], a.values[-1 - edge]) for a in axes]
        return np.array([*sides, (0, self.model.faces[-1])])

    def placed(self, rows: HostArray, what: str) -> HostArray:
        """Return rows of (x, y, depth) with NaN depths on the seabed, if all are in the model."""
        low, high = self.extent.T
        slack = np.array([0.5001 * self.mesh.x.step] * 2 + [0])
        for n in np.flatnonzero(((rows < low - slack) | (rows > high + slack)).any(axis=1)):
            names = ("x", "y", "depth") if self.mesh.y else ("x", None, "depth")
            at, within = zip(
                *(
                    (f"{name} = {value:.8g}", f"{name} from {a:.8g} to {b:.8g}")
                    for name, value, a, b in zip(names, rows[n], low, high, strict=True)
                    if name
                ),
                strict=True,
            )
            raise InputError(
                f"{what} {n}, at {', '.join(at)} m, is outside the model, which has "
                f"{', '.join(within)} m."
            )
        depth = np.where(np.isnan(rows[:, 2]), seabed_at(self.materials, rows), rows[:, 2])
        return np.column_stack([rows[:, :2], depth])

    def settings(self) -> dict[str, Any]:
        return {
            "peak_frequency": self.peak_frequency,
            "sample_interval": self.interval,
            "spacing": self.mesh.x.step,
            "cells": list(self.mesh.shape),
        }


def checked_rows(given: ArrayLike, name: str, axes: int | None) -> HostArray:
    """Return rows of (x, [y], depth) as rows of (x, y, depth)."""
    try:
        rows = np.array(given, np.float64, ndmin=2)
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    allowed = (2, 3) if axes is None else (axes,)
    is_table = rows.ndim == 2 and len(rows) and rows.shape[1] in allowed
    if not (is_table and np.isfinite(rows[:, :-1]).all() and not np.isinf(rows).any()):
        form = {2: "(x, depth), as the model is 2-D", 3: "(x, y, depth), as the model is 3-D"}
        raise InputError(f"{name} must be rows of {form.get(axes or 0, '(x, [y], depth)')}, in m.")
    return np.insert(rows, 1, 0, axis=1) if rows.shape[1] == 2 else rows


def check_memory(size: float, free: int | None = None, where: str = "this machine") -> None:
    if size > (free := available_memory() if free is None else free):
        raise InputError(
            f"The simulation needs {format_size(size)} of memory, and {where} has "
            f"{format_size(free)} free. Give a wider spacing, a smaller model, or fewer traces."
        )


def plan_survey(
    earth: EarthLike,
    sources: ArrayLike,
    receivers: ArrayLike,
    peak_frequency: float,
    spacing: Spacing,
    sample_interval: float | None,
) -> Survey:
    peak = positive(peak_frequency, "peak_frequency", "Hz")
    interval = _sample_interval(sample_interval, peak)
    spacing = spacing if spacing is None or spacing == "auto" else positive(spacing, "spacing", "m")
    earth = standardise_earth(open_earth(earth) if is_paths(earth) else earth)  # type: ignore[arg-type]
    bytes_a_cell = _BYTES_TO_READ_A_CELL if spacing else _LEAST_BYTES_A_CELL
    check_memory(bytes_a_cell * math.prod(earth.sizes.values()))
    model = Model.of(earth)
    shots = checked_rows(sources, "sources", 3 if model.y else None)
    axes = np.shape(np.atleast_2d(sources))[1]
    stations = checked_rows(receivers, "receivers", axes)

    shortest = shortest_wavelength(model, peak)
    if spacing == "auto" or (spacing is None and model.x is None and model.y is None):
        spacing = float(shortest / USUAL_POINTS)
    assert not isinstance(spacing, str)
    margin = _MARGIN_IN_CELLS * (spacing or min(axis.step for axis in (model.x, model.y) if axis))
    places = np.vstack([shots, stations]).T
    extent = [
        (own.low, own.high) if own else (values.min() - margin, values.max() + margin)
        for own, values in zip((model.x, model.y)[: axes - 1], places, strict=False)
    ]
    mesh = make_mesh(model, spacing, np.array(extent))
    check_memory(_LEAST_BYTES_A_CELL / 2 * math.prod(mesh.shape))
    _check_points_a_wavelength(mesh, shortest, peak)
    attrs = {name: earth.attrs[name] for name in ("crs",) if name in earth.attrs}
    survey = Survey(model, mesh, shots, stations, peak, interval, attrs)
    shots[:], stations[:] = survey.placed(shots, "Source"), survey.placed(stations, "Receiver")
    return survey


def _sample_interval(given: float | None, peak_frequency: float) -> float:
    if given is None:
        longest = 1 / (_USUAL_SAMPLES * peak_frequency)
        choices = 10.0 ** math.floor(math.log10(longest)) * np.array([1, 1.25, 2, 2.5, 4, 5, 8])
        return float(f"{choices[choices <= longest * (1 + 1e-9)].max():.3g}")
    if positive(given, "sample_interval", "s") > (
        longest := 1 / (_FEWEST_SAMPLES * peak_frequency)
    ):
        raise InputError(
            f"sample_interval is {given:g} s, which would alias. Give up to {longest:.3g} s."
        )
    return float(given)


def _check_points_a_wavelength(mesh: Mesh, shortest: float, peak: float) -> None:
    """Cells are never too tall for their depth unless they are also too wide."""
    points = shortest / max(axis.step for axis in (mesh.x, mesh.y) if axis)
    if round(points, 1) < FEWEST_POINTS:
        warn(
            f"The grid has {points:.1f} points a wavelength at {HIGHEST_TO_PEAK * peak:.3g} Hz, "
            f"the top of the band, and {FEWEST_POINTS:g} are needed. Waves will be distorted. Give "
            f'a spacing of "auto" or up to {shortest / FEWEST_POINTS:.3g} m, or a peak '
            f"frequency of up to {peak * points / FEWEST_POINTS:.3g} Hz."
        )
