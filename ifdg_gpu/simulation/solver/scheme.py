"""Everything that a run shares with others in the same model: its coefficients and time step."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.sparse

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.simulation.solver.edges import (
    FOURTH_ORDER,
    absorption_table,
    softness_by_depth,
    stencil_table,
)
from ifdg_gpu.simulation.solver.materials import ARRAY_AXIS, Materials, with_neighbour
from ifdg_gpu.simulation.solver.mesh import Mesh, Z

IMPEDANCE = 1.5e6
"""Stresses are held in units of this (kg/m2/s) times those of velocity, to be of like size."""
_SHARE_OF_STABLE_STEP = 0.95  # room for rounding


@dataclass(frozen=True, eq=False)
class Scheme:
    materials: Materials
    interval: float
    """Between the samples of sources and receivers (s)."""
    substeps: int
    """Time steps to a sample."""
    medium: HostArray
    stencils: HostArray
    profiles: HostArray
    """`advance_wave` documents these three."""
    slip: tuple[scipy.sparse.coo_array, scipy.sparse.coo_array]
    """What to add to the velocities from the stresses, and the reverse, along the seabed."""

    @property
    def mesh(self) -> Mesh:
        return self.materials.mesh

    @property
    def time_step(self) -> float:
        """In s."""
        return self.interval / self.substeps


def make_scheme(materials: Materials, peak_frequency: float, interval: float) -> Scheme:
    mesh = materials.mesh
    medium = np.zeros((mesh.field_count + 2 - mesh.axes, *mesh.padded_shape), np.float32)
    planes = medium[:, *mesh.inside]
    density, modulus, compliance = materials.density(), materials.modulus(), materials.compliance()
    for axis in range(mesh.axes):
        planes[axis] = IMPEDANCE / with_neighbour(density, axis)
    planes[mesh.axes + 1] = 2 / IMPEDANCE / compliance
    planes[mesh.axes] = modulus / IMPEDANCE - planes[mesh.axes + 1]
    for one, other in itertools.combinations(range(mesh.axes), 2):
        plane = planes[mesh.axes + one + other + 1]
        plane[:] = 1 / IMPEDANCE / with_neighbour(with_neighbour(compliance, one), other)
        if Z in (one, other):
            plane[0] = 0  # on land, the surface is free of shear too
    longest = _SHARE_OF_STABLE_STEP * _stable_step(mesh, planes, modulus)
    substeps = math.ceil(interval / longest)
    medium *= np.float32(interval / substeps / mesh.x.step)
    fastest = math.sqrt((modulus / density).max())
    softness = softness_by_depth(1 / np.sqrt(compliance * density), mesh.centres)
    profiles = absorption_table(mesh, fastest, softness, peak_frequency, interval / substeps)
    tables = medium, stencil_table(mesh), profiles
    return Scheme(materials, interval, substeps, *tables, _slip_terms(mesh, medium))


def _stable_step(mesh: Mesh, planes: HostArray, modulus: HostArray) -> float:
    """Return the limit (s) for each cell's modulus with the lightest of its faces."""
    rate = np.zeros(mesh.shape, np.float32)
    for axis in range(mesh.axes):
        size = mesh.heights(False)[:, None, None] if axis == Z else mesh.along(axis).step
        lightest = scipy.ndimage.maximum_filter1d(planes[axis], 2, ARRAY_AXIS[axis], origin=-1)
        rate += lightest / np.float32(IMPEDANCE * size**2)
    return 2 / float(np.abs(FOURTH_ORDER).sum()) / math.sqrt((rate * modulus).max())


def _slip_terms(
    mesh: Mesh, medium: HostArray
) -> tuple[scipy.sparse.coo_array, scipy.sparse.coo_array]:
    """Keep the stencils of shear from reaching across the seabed, where the water slips.

    A fourth-order difference is the plain one less a 24th of the second difference of plain ones.
    Those that span the seabed are taken out again. The forces get the transposed terms, which
    keeps the energy conserved and the scheme reciprocal.
    """
    factors, size = medium.reshape(len(medium), -1), medium[0].size
    stresses, velocities, to_stress, to_velocity = [], [], [], []
    for axis, moving in itertools.permutations(range(mesh.axes), 2):
        shear, place = mesh.axes + axis + moving + 1, ARRAY_AXIS[axis]
        is_solid = np.moveaxis(medium[shear][mesh.inside] > 0, place, 0)
        stride = math.prod(mesh.padded_shape[place + 1 :])
        spacing = np.full(len(is_solid), 0.0 if axis == Z else mesh.along(axis).step)
        at_faces, at_centres = (mesh.heights(f) if axis == Z else spacing for f in (True, False))
        for side in (-1, 1):
            found = is_solid & ~np.roll(is_solid, -side, 0)
            found[: 2 if side < 0 else 0] = found[len(found) - (side > 0) :] = False
            where = np.nonzero(np.moveaxis(found, 0, place))
            cell, face = mesh.flat_index(0, *where), where[place]
            for shift, sign in ((side, 1), (side - 1, -1)):
                weight = sign * mesh.x.step / 24
                stresses.append(mesh.shear_stress(axis, moving) * size + cell)
                velocities.append(moving * size + cell + shift * stride)
                to_stress.append(factors[shear, cell] * weight / at_faces[face])
                to_velocity.append(
                    -factors.ravel()[velocities[-1]] * weight / at_centres[face + shift]
                )
    stress = np.concatenate(stresses)
    velocity = np.concatenate(velocities)
    shape = (mesh.field_count * size,) * 2
    return (
        scipy.sparse.coo_array((np.concatenate(to_velocity), (velocity, stress)), shape),
        scipy.sparse.coo_array((np.concatenate(to_stress), (stress, velocity)), shape),
    )
