"""Maps in the wavenumber domain."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import wavenumbers as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

# It must match the kernel's shared array.
_RING_BLOCK = 64, 1


def ring_power(backend: Backend, maps: Array, cells: Array, bounds: Array) -> Array:
    """Return, for each flat map and ring r, the sum of |map|² over its cells.

    Ring r has the cells `cells[bounds[r]:bounds[r + 1]]`.
    """
    rings = len(bounds) - 1
    power = backend.xp.empty((len(maps), rings), np.float32)
    if backend.launch:
        threads, arrays = (rings * _RING_BLOCK[0], len(maps)), (maps, cells, bounds, power)
        backend.launch("ring_power", threads, _RING_BLOCK, *arrays, *maps.shape, rings)
    else:
        backend.call(cpu.ring_power, maps, cells, bounds, power)
    return power


def filter_and_differentiate(
    backend: Backend, maps: Array, ky: Array, kx: Array, shapes: Array
) -> Array:
    """Return G·map and -k²·G·map, as an array (2, map, y, x) in the wavenumber domain.

    With row (sigma, 1 / k0², order) of `shapes`, G = (k² / k0²)^order exp(-k² sigma² / 2).
    """
    pair = backend.xp.empty((2, *maps.shape), np.complex64)
    if backend.launch:
        threads, arrays = (ky.size * kx.size, len(maps)), (maps, ky, kx, shapes, pair)
        backend.launch("filter_and_differentiate", threads, ROW_BLOCK, *arrays, *maps.shape)
    else:  # as real numbers, with each kx twice, the rows are plain vectors
        arrays = maps.view(np.float32), ky, np.repeat(kx, 2), shapes, pair.view(np.float32)
        backend.call(cpu.filter_and_differentiate, *arrays)
    return pair
