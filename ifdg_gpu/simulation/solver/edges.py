"""The tables of derivatives and of absorption along each axis."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.simulation.solver.mesh import Mesh, Z

FOURTH_ORDER = np.array([1, -27, 27, -1]) / 24

# The edges are perfectly matched layers, whose loss grows as the cube of the depth into them. In
# theory the fastest wave comes back weaker by this many e-foldings.
_E_FOLDINGS = 8.0
# Their frequency shift, in peak frequencies, which keeps slow oscillations from growing.
_SHIFT = 1.0
# A soft layer on a stiff one guides waves whose energy runs backward, which matched layers
# amplify. There a sponge, this strong beside the loss, is laid over them. It reflects a little,
# so it sets in only between these contrasts of vs.
_SPONGE, _CONTRASTS = 0.12, (3.2, 5.5)


def stencil_table(mesh: Mesh) -> HostArray:
    """Return the `stencils` of `advance_wave`, in units of the cells' width along x."""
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
    for weights, heights in zip(
        table[Z], (at_centres, at_faces, at_faces, at_centres), strict=True
    ):
        weights[:count] *= mesh.x.step / heights[:, None]
    return table.astype(np.float32)


def absorption_table(
    mesh: Mesh, fastest: float, softness: HostArray, peak_frequency: float, step: float
) -> HostArray:
    """Return the `profiles` of `advance_wave`, for a speed (m/s) and a time step (s)."""
    table, width = np.zeros((mesh.axes, 5, max(mesh.shape))), mesh.edge
    for axis, rows in enumerate(table):
        count = mesh.shape[0] if axis == Z else mesh.along(axis).size
        size = mesh.heights(False)[-1] if axis == Z else mesh.along(axis).step
        greatest = 2 * fastest * _E_FOLDINGS / (width * size)
        for at_face in (1, 0):
            place = np.arange(count) + 0.5 - 0.5 * at_face
            depth = (
                np.maximum(place - (count - width), 0 if axis == Z else width - place).clip(0)
                / width
            )
            loss, shift = greatest * depth**3, 2 * np.pi * _SHIFT * peak_frequency * (1.05 - depth)
            decay = np.exp(-(loss + shift) * step)
            rows[2 * at_face, :count] = loss / (loss + shift) * (decay - 1)
            rows[2 * at_face + 1, :count] = decay
        rows[4, :count] = np.exp(-_SPONGE * greatest * depth**4 * step)
    table[Z, 4, : len(softness)] = softness
    return table.astype(np.float32)


def softness_by_depth(vs: HostArray, depth: HostArray) -> HostArray:
    """Return the share of the sponge that each depth (m) of the mesh's vs (z, y, x) gets.

    A layer's base is sharp if vs is much higher at three times its depth below the seabed.
    """
    sides = [vs[:, :, 0], vs[:, :, -1], *([vs[:, 0], vs[:, -1]] if vs.shape[1] > 1 else [])]
    rim = np.hstack(sides)
    below = depth[:, None] - depth[np.argmax(rim > 0, axis=0)]
    deeper = np.searchsorted(depth, depth[:, None] + 2 * below.clip(0)) + 1
    beneath = np.take_along_axis(rim, np.minimum(deeper, len(depth) - 1), 0)
    solid = np.where(rim > 0, rim, np.inf)
    on_base = np.maximum.accumulate((beneath / solid)[::-1], axis=0)[::-1] * (rim > 0)
    walls = np.minimum(np.maximum.accumulate(rim), np.maximum.accumulate(rim[::-1])[::-1])
    # A buried channel reflects on both sides.
    return np.asarray(
        np.interp(np.maximum(on_base, (walls / solid) ** 2).max(1), _CONTRASTS, (0, 1))
    )
