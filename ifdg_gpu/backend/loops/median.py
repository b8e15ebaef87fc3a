"""The median filter."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import median as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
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


def box_mean(backend: Backend, image: Array, size: int) -> Array:
    """Return the mean over an odd size x size nodes, with zeros beyond the edges."""
    mean = backend.xp.empty(image.shape, np.float32)
    if backend.launch:
        rows, threads = backend.xp.empty(image.shape, np.float32), image.shape[::-1]
        backend.launch("mean_along", threads, ROW_BLOCK, image, rows, *image.shape, size, False)
        backend.launch("mean_along", threads, ROW_BLOCK, rows, mean, *image.shape, size, True)
    else:
        backend.call(cpu.box_mean, image, size, mean)
    return mean
