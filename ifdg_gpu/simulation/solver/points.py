"""Sources and receivers between the nodes. A source is the transpose of a receiver."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse
from scipy.ndimage import map_coordinates

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.simulation.solver.materials import Materials
from ifdg_gpu.simulation.solver.mesh import Mesh, X, Y, Z
from ifdg_gpu.simulation.solver.scheme import IMPEDANCE, Scheme

AXIS_OF = {"X": X, "Y": Y, "Z": Z}
_TAPS = 4
# In the model's cells. A hydrophone this near below the seabed is taken to be on it, because
# where the seabed lies between two samples is a matter of convention.
_ON_THE_SEABED = 0.75


@dataclass(frozen=True)
class Channels:
    """Components at places. Channel n is component n // len(places), at place n % len(places)."""

    places: HostArray
    """Rows of (x, y, depth) in m."""
    components: str
    """P is pressure, or as a source the injection of volume. X, Y and Z are velocity, or force."""
    BYTES: ClassVar[int] = 8000
    """What working out the weights of one channel can take."""

    def __len__(self) -> int:
        return len(self.places) * len(self.components)


class Taps(NamedTuple):
    """Interpolation weights, with an entry for each node of each channel."""

    channel: HostArray
    node: HostArray
    weight: HostArray
    volume: HostArray
    """That the node stands for."""


def lagrange(nodes: HostArray, place: HostArray, is_used: HostArray | bool = True) -> HostArray:
    """Return the weights (..., node) of the polynomial through those nodes that are used."""
    is_used = np.broadcast_to(is_used, nodes.shape)
    weights = is_used.astype(np.float64)
    for n in range(nodes.shape[-1]):
        other = nodes[..., n, None]
        counts = is_used[..., n, None] & (nodes != other)
        weights *= np.where(
            counts, (place[..., None] - other) / np.where(counts, nodes - other, 1), 1
        )
    return weights


def seabed_at(materials: Materials, places: HostArray) -> HostArray:
    """Return the model's water depth (m) at rows of (x, y, ...)."""
    mesh = materials.mesh
    y = 0 * places[:, 1] if mesh.y is None else mesh.y.index_of(places[:, 1])
    return np.asarray(
        map_coordinates(materials.seabed, [y, mesh.x.index_of(places[:, 0])], order=1)
    )


def _sideways(
    materials: Materials, places: HostArray, axis: int, at_faces: bool
) -> tuple[HostArray, HostArray]:
    if axis >= materials.mesh.axes:
        return np.zeros((len(places), 1), np.int64), np.ones((len(places), 1))
    place = materials.mesh.along(axis).index_of(places[:, axis // 2]) + 0.5 * at_faces
    nodes = np.floor(place).astype(np.int64)[:, None] + np.arange(_TAPS) - 1
    return nodes, lagrange(nodes, place.round(9))


class _Column(NamedTuple):
    """Where places lie in the columns of nodes round them."""

    depth: HostArray
    in_water: HostArray
    floor: HostArray
    """The number of the face that is the seabed."""


def _in_columns(
    materials: Materials, places: HostArray, y: HostArray, x: HostArray, axis: int | None
) -> _Column:
    faces, seabed, depth = materials.model.faces, seabed_at(materials, places), places[:, 2]
    cell = np.diff(faces)[np.searchsorted(faces[1:-1], seabed)]
    # A horizontal velocity lies between two columns, and is in one medium only where both are.
    both = materials.water_cells[y, x], materials.water_cells[y - (axis == Y), x - (axis == X)]
    in_water = depth < seabed + cell * (_ON_THE_SEABED if axis is None else -1e-3)
    in_water &= np.minimum(*both) > 0
    floor = np.where(in_water, np.minimum(*both), np.maximum(*both))
    # Where the stepped seabed is not the true one, a place near it moves with it.
    stepped, nearness = materials.mesh.faces[floor], np.clip(2 - abs(depth - seabed) / cell, 0, 1)
    depth = depth + (stepped - seabed) * nearness * np.minimum(depth / np.maximum(seabed, 1e-9), 1)
    depth = np.where(in_water, np.minimum(depth, stepped), np.maximum(depth, stepped))
    return _Column(depth, in_water, floor)


def _downward(mesh: Mesh, column: _Column, axis: int | None) -> tuple[HostArray, HostArray]:
    """Fields jump or kink at the seabed, so only nodes on a place's own side of it are used."""
    levels = mesh.faces[:-1] if axis == Z else mesh.centres
    # Pressure has an image above the surface, which makes it 0 there.
    images = 2 if axis is None else 0
    levels, floor = np.append(-levels[:images][::-1], levels), column.floor + images
    first = np.where(column.in_water, 0, floor)
    last = np.where(column.in_water, floor - (axis != Z), len(levels) - 1)
    start = np.minimum(np.searchsorted(levels, column.depth) - _TAPS // 2, last - _TAPS + 1)
    z = np.maximum(start, first)[:, None] + np.arange(_TAPS)
    weights, is_image = lagrange(levels[z], column.depth, z <= last[:, None]), z < images
    return np.where(is_image, images - 1 - z, z - images), np.where(is_image, -weights, weights)


def _taps(materials: Materials, places: HostArray, component: str) -> Taps:
    mesh, axis = materials.mesh, AXIS_OF.get(component)
    (ys, y_weights), (xs, x_weights) = (_sideways(materials, places, a, a == axis) for a in (Y, X))
    channel, j, i = np.nonzero(y_weights[:, :, None] * x_weights[:, None])
    y, x = ys[channel, j], xs[channel, i]
    zs, weights = _downward(mesh, _in_columns(materials, places[channel], y, x, axis), axis)
    weights *= (y_weights[channel, j] * x_weights[channel, i])[:, None]
    entry, tap = np.nonzero(np.abs(weights) > 1e-9)
    z = zs[entry, tap]
    node = mesh.flat_index(0, z, y[entry], x[entry])
    volume = mesh.footprint * mesh.heights(axis == Z)
    return Taps(channel[entry], node, weights[entry, tap], volume[z])


def _matrices(scheme: Scheme, channels: Channels, as_source: bool) -> list[scipy.sparse.coo_array]:
    """Return the parts (channel, state) for the velocities and for the stresses."""
    mesh, size = scheme.mesh, scheme.medium[0].size
    medium, nothing = scheme.medium.reshape(len(scheme.medium), -1), (np.zeros(0, np.int64),) * 3
    velocities: list[tuple[HostArray, ...]] = [nothing]
    stresses: list[tuple[HostArray, ...]] = [nothing]
    for number, component in enumerate(channels.components):
        channel, node, weight, volume = _taps(scheme.materials, channels.places, component)
        channel, per_volume = channel + number * len(channels.places), mesh.x.step / volume
        if (axis := AXIS_OF.get(component)) is not None:
            gain = medium[axis, node] * per_volume / IMPEDANCE if as_source else 1
            velocities.append((weight * gain, channel, axis * size + node))
            continue
        bulk = medium[mesh.axes, node] + medium[mesh.axes + 1, node] / mesh.axes
        gain = bulk * per_volume if as_source else IMPEDANCE / mesh.axes
        for axis in range(mesh.axes):
            stresses.append((-weight * gain, channel, mesh.normal_stress(axis) * size + node))
    joined = (map(np.concatenate, zip(*part, strict=True)) for part in (velocities, stresses))
    shape = len(channels), mesh.field_count * size
    return [scipy.sparse.coo_array((weights, tuple(where)), shape) for weights, *where in joined]


def sampling(scheme: Scheme, channels: Channels) -> list[scipy.sparse.coo_array]:
    """Return what turns the state into velocities (m/s), and into pressures (Pa)."""
    return _matrices(scheme, channels, as_source=False)


def injection(scheme: Scheme, channels: Channels) -> list[scipy.sparse.coo_array]:
    """Return what one time step of forces (N), and of volume rates (m3/s), adds to the state."""
    return [matrix.T for matrix in _matrices(scheme, channels, as_source=True)]
