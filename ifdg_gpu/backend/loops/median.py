"""The median filter."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import median as cpu
from ifdg_gpu.datasets.arrays import Array

# It must match the kernel's shared array.
_TILE = 32, 8


def nan_median(backend: Backend, image: Array, size: int) -> Array:
    """Return the median of the numbers among size x size nodes, with mirrored edges.

    A NaN stays NaN.
    """
    ny, nx = image.shape
    if backend.launch:
        median = backend.xp.empty(image.shape, np.float32)
        backend.launch("nan_median", (nx, ny), _TILE, image, median, ny, nx, size)
        return median
    width, strip = nx + size - 1, cpu.MEDIAN_STRIP
    median = np.empty(-(-ny * width // strip) * strip, np.float32)
    padded = np.zeros(median.size + size * width, np.float32)
    padded[: (ny + size - 1) * width] = np.pad(image, size // 2, mode="symmetric").ravel()
    backend.call(cpu.nan_median, padded, width, size, cpu.lower_half_network(size * size), median)
    return median[: ny * width].reshape(ny, width)[:, :nx].copy()
