"""The CUDA backend: CuPy, cuFFT, cuBLAS and the RawKernels.

All threads queue their work on one stream, so whatever the host orders is ordered on the device
too. Only the copies of blocks have a stream of their own.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

from ifdg_gpu.backend.base import HALO, PHASE_TABLE_STRIDE, Backend
from ifdg_gpu.backend.cuda_launch import Launcher
from ifdg_gpu.backend.cuda_staging import Staging
from ifdg_gpu.datasets.arrays import Array, HostArray

_ROW_BLOCK = 256, 1
# Decimated windows are only a warp or two long.
_WINDOW_BLOCK = 32, 8
# A thread inverts a whole matrix, so small blocks spread few nodes over many multiprocessors.
_MATRIX_BLOCK = 64, 1
# Neighbouring rows share the values of their stencils through the cache.
_WAVE_BLOCK = 32, 8
# The rows that kernels/modes.cu keeps for each layer.
_NOTES_OF_A_LAYER = 12
# These two must match the shared arrays of their kernels.
_RING_BLOCK = 64, 1
_MEDIAN_BLOCK = 32, 8
# How cuFFT, cuBLAS, the runtime and the driver each say that memory ran out.
_OUT_OF_MEMORY = ("ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY")


class CudaBackend(Backend):
    name = "cuda"
    threads = 1
    batch_bytes = 64_000_000
    # cuFFT keeps a work area as large as the data for each shape of batch.
    copies_of_a_map = 10

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self._device = cupy, device
        self._fft, self._ndimage = (import_module(f"cupyx.scipy.{n}") for n in ("fft", "ndimage"))
        with cupy.cuda.Device(device):
            self._stream = cupy.cuda.Stream(non_blocking=True)
            self._staging = Staging(cupy, self._stream)
        self._launch = Launcher(cupy)

    def describe(self) -> str:
        title = self.xp.cuda.runtime.getDeviceProperties(self._device)["name"].decode()
        return f"cuda ({title})"

    @contextmanager
    def session(self) -> Iterator[None]:
        with self.xp.cuda.Device(self._device) as device:
            device.synchronize()  # the caller's streams may still be writing the input
            with self._stream:
                try:
                    yield
                finally:
                    self.release()

    def enter_thread(self) -> None:
        self.xp.cuda.Device(self._device).use()
        self._stream.use()

    def synchronize(self) -> None:
        self._stream.synchronize()

    def release(self) -> None:
        self.synchronize()
        self._staging.release()
        self.xp.get_default_memory_pool().free_all_blocks()
        self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def free_device_memory(self) -> int:
        with self.xp.cuda.Device(self._device):
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return int(min(free, (pool.get_limit() or np.inf) - pool.used_bytes()))

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError) or any(mark in str(error) for mark in _OUT_OF_MEMORY)

    def upload(self, array: HostArray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> HostArray:
        return np.asarray(array.get())

    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        if isinstance(block, self.xp.ndarray):
            return nullcontext(block)
        return self._staging.streamed(block)

    def fft2(self, maps: Array) -> Array:
        return self._fft.fft2(maps, overwrite_x=True)

    def ifft2(self, maps: Array) -> Array:
        return self._fft.ifft2(maps, overwrite_x=True)

    def rfft(self, traces: Array, size: int) -> Array:
        return self._fft.rfft(traces, size)

    def irfft(self, spectra: Array, size: int) -> Array:
        return self._fft.irfft(spectra, size)

    def box_mean(self, image: Array, size: int) -> Array:
        return self._ndimage.uniform_filter(image, size, mode="constant")

    def extract_windows(
        self, traces: Array, rows: Array, first: Array, flat: Array, taper: float, length: int
    ) -> Array:
        windows = self.xp.empty((len(rows), length), np.float32)
        arguments = (
            traces,
            rows,
            first,
            flat,
            windows,
            traces.shape[1],
            len(rows),
            length,
            1 / taper,
        )
        # A thread takes several samples of a long window, to spread the cost of looking it up.
        self._launch("extract_windows", (min(length, 256), len(rows)), _WINDOW_BLOCK, *arguments)
        return windows

    def add_shifted(
        self, spectra: Array, nodes: Array, parts: Array, delay: Array, coarse: Array, fine: Array
    ) -> None:
        arrays = spectra, nodes, parts, delay, coarse, fine
        sizes = *spectra.shape, len(nodes), coarse.shape[1], PHASE_TABLE_STRIDE
        self._launch("add_shifted", (len(nodes), len(spectra)), _ROW_BLOCK, *arrays, *sizes)

    def ring_power(self, maps: Array, cells: Array, bounds: Array) -> Array:
        rings = len(bounds) - 1
        power = self.xp.empty((len(maps), rings), np.float32)
        arguments = maps, cells, bounds, power, *maps.shape, rings
        self._launch("ring_power", (rings * _RING_BLOCK[0], len(maps)), _RING_BLOCK, *arguments)
        return power

    def filter_and_differentiate(self, maps: Array, ky: Array, kx: Array, shapes: Array) -> Array:
        pair = self.xp.empty((2, *maps.shape), np.complex64)
        threads, arguments = (ky.size * kx.size, len(maps)), (maps, ky, kx, shapes, pair)
        self._launch("filter_and_differentiate", threads, _ROW_BLOCK, *arguments, *maps.shape)
        return pair

    def stack_ratios(
        self, stack: Array, pair: Array, weight: Array, clearance: Array, rules: Array, equal: bool
    ) -> None:
        arrays = stack, pair, weight, clearance, rules
        sizes = *stack.shape, *pair.shape[2:]
        self._launch("stack_ratios", (weight.size, len(stack)), _ROW_BLOCK, *arrays, *sizes, equal)

    def nan_median(self, image: Array, size: int) -> Array:
        median = self.xp.empty(image.shape, np.float32)
        ny, nx = image.shape
        self._launch("nan_median", (nx, ny), _MEDIAN_BLOCK, image, median, ny, nx, size)
        return median

    def shift_phase(self, maps: Array, scale: Array, lengths: Array, rates: Array) -> Array:
        shifted = self.xp.empty(maps.shape, np.complex64)
        arguments = maps, scale, lengths, rates, shifted, *maps.shape
        self._launch("shift_phase", maps.shape[::-1], _ROW_BLOCK, *arguments)
        return shifted

    def sparse_product(self, maps: Array, bounds: Array, columns: Array, weights: Array) -> Array:
        rows = len(bounds) - 1
        product = self.xp.empty((len(maps), rows), np.complex64)
        arguments = maps, bounds, columns, weights, product, *maps.shape, rows
        self._launch("sparse_product", (rows, len(maps)), _ROW_BLOCK, *arguments)
        return product

    def carrier_ratios(
        self, field: Array, members: Array, stencils: Array, rays: Array, rules: Array
    ) -> Array:
        ratios = self.xp.empty((len(field), 4, field.shape[1]), np.float32)
        arguments = field, members, stencils, rays, rules, ratios, len(field), *members.shape
        self._launch("carrier_ratios", field.shape[::-1], _ROW_BLOCK, *arguments)
        return ratios

    def add_covariances(self, sums: Array, samples: Array, members: Array, weight: Array) -> None:
        count, nodes = members.shape
        arguments = sums, samples, members, weight, *samples.shape, count, nodes
        self._launch("add_covariances", (nodes, count), _ROW_BLOCK, *arguments)

    def bessel_misfit(
        self, covariance: Array, places: Array, metrics: Array, damping: Array, table: Array
    ) -> Array:
        trials, (count, nodes) = len(metrics), places.shape[1:]
        misfit = self.xp.empty(metrics.shape, np.float32)
        # Trials run side by side as far as their matrices fit in one batch.
        rows = len(covariance) + count
        lanes = int(np.clip(self.batch_bytes // max(4 * rows * nodes, 1), 1, trials))
        scratch = self.xp.empty((lanes, rows, nodes), np.float32)
        arrays = covariance, places, metrics, damping, table, scratch, misfit
        sizes = trials, lanes, count, nodes, len(table)
        self._launch("bessel_misfit", (nodes, lanes), _MATRIX_BLOCK, *arrays, *sizes)
        return misfit

    def mode_counts(self, layers: Array, omega: Array, velocity: Array, love: bool) -> Array:
        counts = self.xp.empty((len(layers), len(omega), velocity.shape[1]), np.int64)
        sizes = len(layers), layers.shape[2], *counts.shape[1:]
        arguments = layers, omega, velocity, counts, *sizes, love
        self._launch("mode_counts", (counts.size, 1), _MATRIX_BLOCK, *arguments)
        return counts

    def modal_roots(self, layers: Array, tasks: Array, tolerance: float, love: bool) -> Array:
        roots = self.xp.empty((len(layers), tasks.shape[2]), np.float64)
        sizes = len(layers), layers.shape[2], tasks.shape[2]
        arguments = layers, tasks, roots, *sizes, tolerance, love
        self._launch("modal_roots", (roots.size, 1), _MATRIX_BLOCK, *arguments)
        return roots

    def modal_sensitivities(self, layers: Array, omega: Array, roots: Array, love: bool) -> Array:
        columns, _, count = layers.shape
        found = self.xp.empty((columns, 4, count, len(omega)), np.float64)
        scratch = self.xp.empty((count, _NOTES_OF_A_LAYER, roots.size), np.float64)
        arguments = layers, omega, roots, scratch, found, columns, count, len(omega), love
        self._launch("modal_sensitivities", (roots.size, 1), _MATRIX_BLOCK, *arguments)
        return found

    def advance_wave(
        self,
        wave: Array,
        medium: Array,
        memory: Array,
        stencils: Array,
        profiles: Array,
        width: int,
        stress: bool,
        top: int,
        bottom: int,
    ) -> None:
        axes, (_, planes, lines, length) = len(stencils), wave.shape
        cells = planes - 2 * HALO, lines - 2 * HALO * (axes - 2), length - 2 * HALO
        arrays = wave, medium, memory, stencils, profiles
        sizes = *cells, width, profiles.shape[2], memory.shape[2], top, bottom, axes
        threads = cells[2], (bottom - top) * cells[1]
        self._launch("advance_wave", threads, _WAVE_BLOCK, *arrays, *sizes, stress)

    def add_sparse(
        self,
        target: Array,
        rows: Array,
        bounds: Array,
        columns: Array,
        weights: Array,
        source: Array,
    ) -> None:
        arguments = target, rows, bounds, columns, weights, source, len(rows)
        self._launch("add_sparse", (len(rows), 1), _ROW_BLOCK, *arguments)
