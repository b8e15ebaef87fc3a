"""The solver's grid: even sideways, and finest at the seabed, where Scholte waves live.

Normal stresses lie at the centres of cells, and each velocity on the faces that it crosses. Face i
is on the low side of centre i. The sea surface and a flat seabed are faces.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ifdg_gpu.backend.loops.waves import HALO
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.simulation.solver.model import Model

X, Z, Y = range(3)
"""The axes, numbered so that a plane has the first two."""
HIGHEST_TO_PEAK = 2.5
"""Where the spectrum of a Ricker wavelet has fallen to 3 %."""
FEWEST_POINTS, USUAL_POINTS = 5.0, 6.0
"""A wavelength at that frequency."""
EDGE_CELLS = {2: 20, 3: 14}
"""Across an absorbing edge, by the number of axes."""

_SCHOLTE_TO_SHEAR = 0.87  # the slowest wave that the cells must resolve
# Cells at the seabed are this share of the usual height, and grow by this much each.
_AT_SEABED, _GROWTH = 0.4, 0.1
_MOST_CELLS_ALONG = 200_000


@dataclass(frozen=True, eq=False)
class Mesh:
    """Its axes include the absorbing edges, at the sides and the bottom."""

    x: Axis
    y: Axis | None
    faces: HostArray
    """Depths (m), one more than there are cells."""

    @property
    def axes(self) -> int:
        return 2 if self.y is None else 3

    @property
    def edge(self) -> int:
        return EDGE_CELLS[self.axes]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.faces) - 1, 1 if self.y is None else self.y.size, self.x.size

    @property
    def halos(self) -> tuple[int, int, int]:
        return HALO, HALO * (self.axes - 2), HALO

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return tuple(size + 2 * halo for size, halo in zip(self.shape, self.halos, strict=True))

    @property
    def inside(self) -> tuple[slice, ...]:
        return tuple(slice(h, h + size) for size, h in zip(self.shape, self.halos, strict=True))

    @property
    def centres(self) -> HostArray:
        return np.asarray((self.faces[1:] + self.faces[:-1]) / 2)

    def along(self, axis: int) -> Axis:
        lateral = self.x if axis == X else self.y
        assert lateral is not None
        return lateral

    def heights(self, at_faces: bool) -> HostArray:
        """Return the height (m) that each centre or face stands for."""
        return np.diff(self.centres, prepend=0) if at_faces else np.diff(self.faces)

    @property
    def footprint(self) -> float:
        """Of a cell: its area, or in a plane its width."""
        return self.x.step * (1 if self.y is None else self.y.step)

    def flat_index(self, field: int, z: HostArray, y: HostArray, x: HostArray) -> HostArray:
        (top, rim, side), (planes, lines, length) = self.halos, self.padded_shape
        return np.asarray(((field * planes + z + top) * lines + y + rim) * length + x + side)

    def normal_stress(self, axis: int) -> int:
        """Return the number of a field. Velocities come first, under their axes' numbers."""
        return self.axes + axis

    def shear_stress(self, one: int, other: int) -> int:
        return 2 * self.axes + one + other - 1

    @property
    def field_count(self) -> int:
        return self.axes * (self.axes + 3) // 2

    @property
    def strip_cells(self) -> int:
        """In all absorbing edges, with the corners counted for each."""
        nz, ny, nx = self.shape
        return self.edge * (2 * nz * ny + ny * nx + 2 * nz * nx * (self.axes - 2))


def shortest_wavelength(model: Model, peak_frequency: float) -> float:
    """In m."""
    slowest = _SCHOLTE_TO_SHEAR * float(model.slowest_by_depth().min())
    return slowest / (HIGHEST_TO_PEAK * peak_frequency)


def make_mesh(
    model: Model, spacing: float | None, extent: HostArray, height: float | None = None
) -> Mesh:
    """Return a mesh with the model's own cells, or else with cells `spacing` (m) wide.

    `extent` holds the lowest and the highest x, and in three dimensions y (m). Where waves are
    slowest, cells are as high as they are wide, or `height` (m).
    """
    lateral: list[Axis | None] = [None, None]
    edge, own = EDGE_CELLS[len(extent) + 1], [model.x, model.y]
    usual = spacing or min(axis.step for axis in own if axis is not None)
    for n, (low, high) in enumerate(extent):
        step = usual if spacing or (axis := own[n]) is None else axis.step
        if (count := math.ceil((high - low) / step - 1e-3) + 1) > _MOST_CELLS_ALONG:
            raise InputError(
                f"The grid would have {count:,} cells along {'xy'[n]}. Give a wider spacing."
            )
        lateral[n] = Axis(low - edge * step, step, count + 2 * edge)
    slowest = model.slowest_by_depth()
    growth = slowest / slowest.min()
    heights = (height or usual) * growth
    if spacing is None:
        # In steps, so that a slight change of the model leaves the mesh as it is.
        heights = np.minimum(usual * 2 ** np.floor(np.log2(growth)), np.diff(model.faces))
    assert lateral[0] is not None
    return Mesh(lateral[0], lateral[1], _graded_faces(model, heights, edge))


def _graded_faces(model: Model, tallest: HostArray, edge: int) -> HostArray:
    """Return faces that follow the `tallest` heights (m) smoothly, with one on the seabed."""
    shallowest, deepest, bottom = model.seabed.min(), model.seabed.max(), model.faces[-1]
    by_seabed = (model.faces[1:] >= shallowest) & (model.faces[:-1] <= deepest)
    finest, seabed = _AT_SEABED * tallest[by_seabed].min(), float(np.median(model.seabed))
    if 0 < seabed < 4 * finest:
        finest = seabed / math.ceil(seabed / finest)
    if (count := math.ceil(2 * bottom / min(finest, tallest.min()))) > _MOST_CELLS_ALONG:
        raise InputError(
            f"The grid would need cells {finest:.3g} m high, to a depth of {bottom:g} m. "
            "Give a wider spacing."
        )
    depth = np.linspace(0, bottom, count + 1)
    height = tallest[np.searchsorted(model.faces[1:-1], depth)]
    height[(depth > shallowest - 2 * finest) & (depth < deepest + 2 * finest)] = finest
    height = np.minimum.accumulate(height - _GROWTH * depth) + _GROWTH * depth
    height = np.minimum.accumulate((height + _GROWTH * depth)[::-1])[::-1] - _GROWTH * depth
    cells = cumulative_trapezoid(1 / height, depth, initial=0)
    if (in_water := np.interp(seabed, depth, cells)) > 0:
        cells *= max(round(in_water), 1) / in_water
    faces = CubicSpline(cells, depth)(np.arange(math.floor(cells[-1]) + 1))
    if seabed > 0:
        faces[np.abs(faces - seabed).argmin()] = seabed
    last = faces[-1] - faces[-2] if len(faces) > 1 else finest
    return np.concatenate([faces, faces[-1] + last * np.arange(1, edge + 2)])
