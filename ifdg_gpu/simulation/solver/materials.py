"""The Earth model averaged onto the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.simulation.solver.mesh import Mesh
from ifdg_gpu.simulation.solver.model import Model

ARRAY_AXIS = 2, 0, 1
"""Where the axes x, z and y lie in an array."""


def _overlaps(old: HostArray, new: HostArray) -> scipy.sparse.csr_array:
    """Return the share (new, old) of each new cell in each old one. The old ends run on."""
    cuts = np.union1d(new, old[1:-1].clip(new[0], new[-1]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    rows, columns = np.searchsorted(new[1:-1], middles), np.searchsorted(old[1:-1], middles)
    shares = np.diff(cuts) / np.diff(new)[rows]
    return scipy.sparse.csr_array((shares, (rows, columns)), (len(new) - 1, len(old) - 1))


def _sideways(old: Axis | None, new: Axis | None) -> scipy.sparse.csr_array:
    """Return the weights that average onto wider cells, or interpolate onto narrower ones."""
    if old is None or new is None:
        return scipy.sparse.csr_array(np.ones((1 if new is None else new.size, 1)))
    if new.step > old.step:
        return _overlaps(*(a.start + a.step * (np.arange(a.size + 1) - 0.5) for a in (old, new)))
    place = old.index_of(new.values).round(9).clip(0, old.size - 1)
    low, rows = np.minimum(place.astype(np.int64), old.size - 2), np.tile(np.arange(new.size), 2)
    entries = np.append(low + 1 - place, place - low), (rows, np.append(low, low + 1))
    return scipy.sparse.csr_array(entries, (new.size, old.size))


def _along(matrix: scipy.sparse.sparray, values: HostArray, axis: int) -> HostArray:
    moved = np.moveaxis(values, axis, 0)
    product: HostArray = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def with_neighbour(values: HostArray, axis: int) -> HostArray:
    """Return, at each face along a mesh's axis, the mean of the two cells beside it."""
    place = ARRAY_AXIS[axis]
    before = np.maximum(np.arange(values.shape[place]) - 1, 0)
    return np.asarray((values + values.take(before, place)) / 2)


def from_neighbours(values: HostArray, axis: int) -> HostArray:
    """The transpose of `with_neighbour`."""
    halves = np.moveaxis(values, ARRAY_AXIS[axis], 0) / 2
    total = halves.copy()
    total[:-1] += halves[1:]
    total[0] += halves[0]
    return np.moveaxis(total, 0, ARRAY_AXIS[axis])


@dataclass(frozen=True, eq=False)
class Materials:
    """Density is averaged, and so are the reciprocals of the moduli. Water and solid never mix."""

    model: Model
    mesh: Mesh

    @cached_property
    def _weights(self) -> list[scipy.sparse.csr_array]:
        model, mesh = self.model, self.mesh
        return [
            _overlaps(model.faces, mesh.faces),
            _sideways(model.y, mesh.y),
            _sideways(model.x, mesh.x),
        ]

    def _onto_mesh(self, values: HostArray, first_axis: int = 0) -> HostArray:
        """An axis of length 1 stays so."""
        for axis, weights in enumerate(self._weights[first_axis:]):
            if values.shape[axis] > 1:
                values = _along(weights.astype(values.dtype), values, axis)
        return values

    @cached_property
    def seabed(self) -> HostArray:
        """The model's own depth of it (m), on the mesh's (y, x)."""
        return np.broadcast_to(self._onto_mesh(self.model.seabed, 1), self.mesh.shape[1:])

    @cached_property
    def water_cells(self) -> HostArray:
        """In each column, whose seabed is moved to the nearest face."""
        return np.searchsorted(self.mesh.centres, self.seabed)

    @cached_property
    def is_solid(self) -> HostArray:
        return np.asarray(np.arange(self.mesh.shape[0])[:, None, None] >= self.water_cells)

    def _averaged(self, values: HostArray, in_water: float | None = None) -> HostArray:
        """Each medium is continued across the seabed before it is averaged."""
        rows, first = np.arange(len(values))[:, None, None], self.model.water_cells
        values = np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, *first.shape)))
        solid = self._onto_mesh(
            np.take_along_axis(values, np.maximum(rows, first), 0).astype(np.float32)
        )
        if in_water is not None:
            return np.where(self.is_solid, solid, np.float32(in_water))
        # Beside a shore, the water is that of the deepest column.
        deepest = np.unravel_index(first.argmax(), first.shape)
        water = np.take_along_axis(values, np.minimum(rows, np.maximum(first - 1, 0)), 0)
        water = np.where(first > 0, water, water[:, deepest[0], deepest[1], None, None])
        return np.where(self.is_solid, solid, self._onto_mesh(water.astype(np.float32)))

    def onto_model(self, values: HostArray) -> HostArray:
        """The transpose of the averaging, for a model that varies along all of the mesh's axes."""
        first, total = self.model.water_cells, np.zeros(self.model.vs.shape)
        rows, *columns = np.indices(total.shape)
        deepest = np.unravel_index(first.argmax(), first.shape)
        wet = [np.where(first > 0, own, other) for own, other in zip(columns, deepest, strict=True)]
        origins = (
            (self.is_solid, (np.maximum(rows, first), *columns)),
            (~self.is_solid, (np.minimum(rows, np.maximum(first[*wet] - 1, 0)), *wet)),
        )
        for is_taken, origin in origins:
            part = np.where(is_taken, values, 0)
            for axis, weights in enumerate(self._weights):
                part = _along(weights.T, part, axis)
            cells = np.ravel_multi_index(np.broadcast_arrays(*origin), total.shape)
            np.add.at(total.reshape(-1), cells, part)
        return total

    def density(self) -> HostArray:
        """In kg/m3, on the mesh's (z, y, x)."""
        return self._averaged(self.model.density)

    def modulus(self) -> HostArray:
        """Of P waves (Pa)."""
        return 1 / self._averaged(1 / (self.model.density * self.model.vp**2))

    def compliance(self) -> HostArray:
        """One over the rigidity (1/Pa), which is infinite in water."""
        model = self.model
        return self._averaged(1 / (model.density * np.maximum(model.vs, 1e-3) ** 2), np.inf)
