"""The CPU backend: NumPy, SciPy and the Numba loops.

Every call runs on one core and releases the GIL. Cores are filled by running many calls at once,
which keeps each one's data in that core's cache.
"""

from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from ifdg_gpu.backend import (
    cpu_carrier_kernels,
    cpu_kernels,
    cpu_mode_search,
    cpu_mode_shapes,
    cpu_station_kernels,
    cpu_wave_kernels,
)
from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.backend.sorting_network import lower_half_network
from ifdg_gpu.datasets.arrays import Array, HostArray


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    batch_bytes = 3_000_000
    # A padded map, its transform, the filtered pair, and the FFT's own scratch space.
    copies_of_a_map = 5

    def __init__(self, reason: str | None = None, compiled: bool = True) -> None:
        """`reason` is why no GPU is used. Loops that are not `compiled` suit only tiny arrays."""
        self.threads, self._reason = usable_cores(), reason
        loops = vars(cpu_kernels) | vars(cpu_station_kernels) | vars(cpu_carrier_kernels)
        loops |= vars(cpu_mode_search) | vars(cpu_mode_shapes) | vars(cpu_wave_kernels)
        if not compiled:
            loops = {name: getattr(loop, "py_func", loop) for name, loop in loops.items()}
        self._loops: Any = SimpleNamespace(**loops)

    def describe(self) -> str:
        return "cpu" if self._reason is None else f"cpu, because {self._reason}"

    def session(self) -> AbstractContextManager[object]:
        # BLAS threads of their own would fight ours for the same cores.
        return cast(AbstractContextManager[object], threadpool_limits(1, user_api="blas"))

    def upload(self, array: HostArray) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> HostArray:
        return np.asarray(array)

    def streamed(self, block: Array) -> AbstractContextManager[Array]:
        return nullcontext(block)

    def fft2(self, maps: Array) -> Array:
        return scipy.fft.fft2(maps, overwrite_x=True)

    def ifft2(self, maps: Array) -> Array:
        return scipy.fft.ifft2(maps, overwrite_x=True)

    def rfft(self, traces: Array, size: int) -> Array:
        return scipy.fft.rfft(traces, size)

    def irfft(self, spectra: Array, size: int) -> Array:
        return scipy.fft.irfft(spectra, size)

    def box_mean(self, image: Array, size: int) -> Array:
        mean = np.empty_like(image)
        self._loops.box_mean(image, size, mean)
        return mean

    def extract_windows(
        self, traces: Array, rows: Array, first: Array, flat: Array, taper: float, length: int
    ) -> Array:
        windows = np.empty((len(rows), length), np.float32)
        # Numba compiles anew for writable and read-only arrays; one kind is enough.
        traces = traces.view()
        traces.flags.writeable = False
        self._loops.extract_windows(traces, rows, first, flat, np.float32(1 / taper), windows)
        return windows

    def add_shifted(
        self, spectra: Array, nodes: Array, parts: Array, delay: Array, coarse: Array, fine: Array
    ) -> None:
        self._loops.add_shifted(spectra, nodes, parts, delay, coarse, fine)

    def ring_power(self, maps: Array, cells: Array, bounds: Array) -> Array:
        power = np.empty((len(maps), len(bounds) - 1), np.float32)
        self._loops.ring_power(maps, cells, bounds, power)
        return power

    def filter_and_differentiate(self, maps: Array, ky: Array, kx: Array, shapes: Array) -> Array:
        pair = np.empty((2, *maps.shape), np.complex64)
        # As real numbers, with each kx twice, the rows are plain vectors.
        self._loops.filter_and_differentiate(
            maps.view(np.float32), ky, np.repeat(kx, 2), shapes, pair.view(np.float32)
        )
        return pair

    def stack_ratios(
        self, stack: Array, pair: Array, weight: Array, clearance: Array, rules: Array, equal: bool
    ) -> None:
        self._loops.stack_ratios(stack, pair.view(np.float32), weight, clearance, rules, equal)

    def nan_median(self, image: Array, size: int) -> Array:
        (ny, nx), strip = image.shape, cpu_kernels.MEDIAN_STRIP
        width = nx + size - 1
        median = np.empty(-(-ny * width // strip) * strip, np.float32)
        padded = np.zeros(median.size + size * width, np.float32)
        padded[: (ny + size - 1) * width] = np.pad(image, size // 2, mode="symmetric").ravel()
        self._loops.nan_median(padded, width, size, lower_half_network(size * size), median)
        return median[: ny * width].reshape(ny, width)[:, :nx].copy()

    def shift_phase(self, maps: Array, scale: Array, lengths: Array, rates: Array) -> Array:
        shifted = np.empty_like(maps)
        parts = maps.view(np.float32), scale, lengths, rates, shifted.view(np.float32)
        self._loops.shift_phase(*parts)
        return shifted

    def sparse_product(self, maps: Array, bounds: Array, columns: Array, weights: Array) -> Array:
        product = np.empty((len(maps), len(bounds) - 1), np.complex64)
        self._loops.sparse_product(maps, bounds, columns, weights, product)
        return product

    def carrier_ratios(
        self, field: Array, members: Array, stencils: Array, rays: Array, rules: Array
    ) -> Array:
        ratios = np.empty((len(field), 4, field.shape[1]), np.float32)
        self._loops.carrier_ratios(field, members, stencils, rays, rules, ratios)
        return ratios

    def add_covariances(self, sums: Array, samples: Array, members: Array, weight: Array) -> None:
        self._loops.add_covariances(sums, samples, members, weight)

    def bessel_misfit(
        self, covariance: Array, places: Array, metrics: Array, damping: Array, table: Array
    ) -> Array:
        misfit = np.empty_like(metrics)
        self._loops.bessel_misfit(covariance, places, metrics, damping, table, misfit)
        return misfit

    def mode_counts(self, layers: Array, omega: Array, velocity: Array, love: bool) -> Array:
        counts = self._loops.mode_counts(layers, omega, velocity, love)
        return counts.reshape(len(layers), len(omega), velocity.shape[1])

    def modal_roots(self, layers: Array, tasks: Array, tolerance: float, love: bool) -> Array:
        return self._loops.modal_roots(layers, tasks, tolerance, love)

    def modal_sensitivities(self, layers: Array, omega: Array, roots: Array, love: bool) -> Array:
        return self._loops.modal_sensitivities(layers, omega, roots, love)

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
        self._loops.advance_wave(
            wave, medium, memory, stencils, profiles, width, stress, top, bottom
        )

    def add_sparse(
        self,
        target: Array,
        rows: Array,
        bounds: Array,
        columns: Array,
        weights: Array,
        source: Array,
    ) -> None:
        self._loops.add_sparse(target, rows, bounds, columns, weights, source)
