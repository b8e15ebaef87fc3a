"""The tables of derivatives and of absorption along each axis."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.simulation.solver.mesh import Mesh, Z

FOURTH_ORDER = np.array([1, -27, 27, -1]) / 24

# In theory a wave of the greatest speed comes back from a matched layer weaker by this many
# e-foldings. The sponge that is laid over it stops the slow growth of guided waves, which such
# layers amplify when their energy runs backward.
E_FOLDINGS, POWER = 7.0, 3
SPONGE, SPONGE_POWER = 0.1, 4
SHIFT = 0.3


def stencil_table(mesh: Mesh) -> HostArray:
    """Return the `stencils` of `Backend.advance_wave`, in units of the cells' width along x."""
    table = np.zeros((mesh.axes, 4, max(mesh.shape), 4))
    for axis in range(mesh.axes):
        table[axis] = FOURTH_ORDER * (1 if axis == Z else mesh.x.step / mesh.along(axis).step)
    # Above the surface, velocities are the mirror image of those below, and stresses minus that.
    shear, normal, across, down = table[Z]
    shear[0, 2] -= shear[0, 0]
    down[0, 2] += down[0, 0]
    for weights, sign in ((normal, -1), (across, 1)):
        weights[0, 2:] += sign * weights[0, 1::-1]
        weights[1, 1] += sign * weights[1, 0]
    count = mesh.shape[0]
    at_faces, at_centres = mesh.heights(True), mesh.heights(False)
    at_faces[0] *= 2  # with its image
    for weights, heights in zip(table[Z], (at_centres, at_faces, at_faces, at_centres), strict=True):
        weights[:count] *= mesh.x.step / heights[:, None]
    return table.astype(np.float32)


def absorption_table(mesh: Mesh, fastest: float, peak_frequency: float, step: float) -> HostArray:
    """Return the `profiles` of `Backend.advance_wave`, for a speed (m/s) and a time step (s)."""
    table, width = np.zeros((mesh.axes, 5, max(mesh.shape))), mesh.edge
    for axis, rows in enumerate(table):
        count = mesh.shape[0] if axis == Z else mesh.along(axis).size
        size = mesh.heights(False)[-1] if axis == Z else mesh.along(axis).step
        greatest = (POWER + 1) * fastest * E_FOLDINGS / (2 * width * size)
        for at_face in (1, 0):
            place = np.arange(count) + 0.5 - 0.5 * at_face
            depth = np.maximum(place - (count - width), 0 if axis == Z else width - place).clip(0) / width
            loss, shift = greatest * depth**POWER, SHIFT * np.pi * peak_frequency * (1.05 - depth)
            decay = np.exp(-(loss + shift) * step)
            rows[2 * at_face, :count] = loss / (loss + shift) * (decay - 1)
            rows[2 * at_face + 1, :count] = decay
        rows[4, :count] = np.exp(-SPONGE * greatest * depth**SPONGE_POWER * step)
    return table.astype(np.float32)
