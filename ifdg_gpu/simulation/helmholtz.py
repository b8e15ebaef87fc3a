"""Membrane waves from point sources, by finite differences.

The operator is the compact nine-point one, of fourth order. It has nothing in common with the
Fourier Laplacian of the estimator, so that one can test the other.
"""

from functools import cache

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ifdg_gpu.datasets.arrays import HostArray

_ABSORBING_NODES = 12
_ABSORPTION = 12.0  # the natural log of the loss of a wave that crosses the layer twice


def solve_helmholtz(wavenumber: HostArray, spacing: float, sources: HostArray) -> HostArray:
    """Return the outgoing field of each source on (source, y, x).

    In a uniform medium that is the Hankel function H0 of the second kind.

    Parameters
    ----------
    wavenumber
        On (y, x), in rad/m, with a negative imaginary part for loss. The medium
        continues beyond the edges.
    spacing
        Between nodes (m).
    sources
        Rows of node indices (y, x).
    """
    kh = np.pad(wavenumber * spacing, _ABSORBING_NODES, mode="edge")
    ny, nx = kh.shape
    along_y, along_x = (_second_difference(size, float(np.median(kh.real))) for size in kh.shape)
    five_point = scipy.sparse.kronsum(along_x, along_y)
    averaging = scipy.sparse.eye_array(ny * nx) + five_point / 12
    operator = five_point + scipy.sparse.kron(along_y, along_x) / 6
    operator += averaging @ scipy.sparse.diags_array(kh.ravel() ** 2)

    forces = np.zeros((ny * nx, len(sources)), np.complex64)
    nodes = np.ravel_multi_index(tuple((sources + _ABSORBING_NODES).T), kh.shape)
    forces[nodes, np.arange(len(sources))] = -4j
    # The pattern is symmetric, and keeping it so halves the fill of the factors.
    order = _dissected(ny, nx)
    factors = scipy.sparse.linalg.splu(
        scipy.sparse.csr_array(operator, dtype=np.complex64)[order].tocsc()[:, order],
        permc_spec="NATURAL",
        diag_pivot_thresh=0.001,
        options={"SymmetricMode": True},
    )
    fields = factors.solve((averaging @ forces).astype(np.complex64)[order])
    fields = fields[np.argsort(order)].T.reshape(-1, ny, nx)
    inside = slice(_ABSORBING_NODES, -_ABSORBING_NODES)
    return np.asarray(fields[:, inside, inside], np.complex64)


@cache
def _dissected(ny: int, nx: int) -> HostArray:
    """Order the nodes so that each half of a rectangle comes before the line that parts them."""

    def order(nodes: HostArray) -> list[HostArray]:
        nodes = nodes if len(nodes) >= nodes.shape[1] else nodes.T
        if (middle := len(nodes) // 2) < 2:
            return [nodes.ravel()]
        return [*order(nodes[:middle]), *order(nodes[middle + 1 :]), nodes[middle]]

    return np.concatenate(order(np.arange(ny * nx).reshape(ny, nx)))


def _second_difference(size: int, kh: float) -> "scipy.sparse.csr_array":
    """Return d²/dx² for unit spacing, in a coordinate that turns complex in the edge layers."""

    def inverse_stretch(place: HostArray) -> "scipy.sparse.dia_array":
        depth = np.maximum(np.abs(place - (size - 1) / 2) - (size - 1) / 2 + _ABSORBING_NODES, 0)
        loss = 1.5 * _ABSORPTION * depth**2 / _ABSORBING_NODES**3
        return scipy.sparse.diags_array(1 / (1 - 1j * loss / kh))

    difference = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size))
    nodes, midpoints = np.arange(size), np.arange(size + 1) - 0.5
    second = -inverse_stretch(nodes) @ difference.T @ inverse_stretch(midpoints) @ difference
    return scipy.sparse.csr_array(second)
