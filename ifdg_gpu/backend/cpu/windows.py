"""Cutting windows out of traces, and adding their spectra, in Numba."""

import numpy as np

from ifdg_gpu.backend.cpu.compiling import HALF, ONE, ZERO, compiled, half_sine
from ifdg_gpu.datasets.arrays import HostArray

PHASE_TABLE_STRIDE = 128
"""Samples between the entries of a coarse phase table; see `add_shifted`."""
# A shorter flat part is quicker to mask with the rest than to copy.
_SHORTEST_COPY = 64


@compiled
def extract_windows(
    traces: HostArray,
    rows: HostArray,
    first: HostArray,
    flat: HostArray,
    inverse_taper: np.float32,
    windows: HostArray,
) -> None:
    for i in range(len(rows)):
        samples = traces[rows[i], first[i] :]
        window = windows[i]
        count = min(len(window), len(samples))
        begin, end = flat[i, 0], flat[i, 1]
        # Most of a long window is flat, and is only copied.
        rise = min(max(int(begin) + 1, 0), count)
        fall = min(max(int(end), rise), count)
        if fall - rise < _SHORTEST_COPY:
            rise = fall = count
        source, target = samples[rise:fall], window[rise:fall]
        for j in range(fall - rise):
            target[j] = source[j]
        for low, high in ((0, rise), (fall, count)):
            source, target = samples[low:high], window[low:high]
            for j in range(high - low):
                place = np.float32(np.int32(low + j))
                ramp = min(place - begin, end - place) * inverse_taper + ONE
                mask = HALF + half_sine(min(max(ramp, ZERO), ONE) - HALF)
                value = source[j] * mask
                target[j] = value if ramp > ZERO else ZERO
        window[count:] = ZERO


@compiled
def add_shifted(
    spectra: HostArray,
    nodes: HostArray,
    parts: HostArray,
    delay: HostArray,
    coarse: HostArray,
    fine: HostArray,
) -> None:
    stride = np.uint64(PHASE_TABLE_STRIDE)
    for f in range(len(spectra)):
        spectrum, real, imag = spectra[f], parts[2 * f], parts[2 * f + 1]
        coarse_phase, fine_phase = coarse[f], fine[f]
        for i in range(len(nodes)):
            # Unsigned indices spare the test for counting from the end.
            d = np.uint64(delay[i])
            phase = coarse_phase[d // stride] * fine_phase[d % stride]
            spectrum[np.uint64(nodes[i])] += np.complex64(complex(real[i], imag[i])) * phase
