"""The loops of the wavenumber domain, in Numba."""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import HALF, ZERO, compiled
from ifdg_gpu.datasets.arrays import HostArray


@compiled
def ring_power(maps: HostArray, cells: HostArray, bounds: HostArray, power: HostArray) -> None:
    # The map is squared in order first, so that the jumps round each ring stay in the cache.
    squares = np.empty(maps.shape[1], np.float32)
    for m in range(len(maps)):
        values = maps[m]
        for j in range(len(squares)):
            squares[j] = values[j].real * values[j].real + values[j].imag * values[j].imag
        for ring in range(len(bounds) - 1):
            total = 0.0
            for cell in cells[bounds[ring] : bounds[ring + 1]]:
                total += squares[np.uint64(cell)]
            power[m, ring] = total


@compiled
def filter_and_differentiate(
    maps: HostArray, ky: HostArray, kx: HostArray, shapes: HostArray, pair: HostArray
) -> None:
    kx2 = kx * kx
    gain, gauss_x = np.empty_like(kx), np.empty_like(kx)
    for m in range(len(maps)):
        spread, inverse_k02, order = HALF * shapes[m, 0] ** 2, shapes[m, 1], int(shapes[m, 2])
        for j in range(len(kx)):
            # Flushing the far tail to zero keeps subnormal numbers out of the inverse FFT.
            gauss_x[j] = np.exp(-spread * kx2[j]) if spread * kx2[j] < 30 else ZERO
        for i in range(len(ky)):
            ky2 = ky[i] * ky[i]
            gauss_y = np.exp(-spread * ky2) if spread * ky2 < 30 else ZERO
            for j in range(len(kx)):
                gain[j] = gauss_x[j] * gauss_y
            for _ in range(order):
                for j in range(len(kx)):
                    gain[j] *= (kx2[j] + ky2) * inverse_k02
            row, field, laplacian = maps[m, i], pair[0, m, i], pair[1, m, i]
            for j in range(len(kx)):
                value = row[j] * gain[j]
                field[j] = value
                laplacian[j] = -(kx2[j] + ky2) * value
