"""From traces to the spectra of their windows."""

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import windows as cpu
from ifdg_gpu.backend.cuda.launch import ROW_BLOCK
from ifdg_gpu.datasets.arrays import Array

PHASE_TABLE_STRIDE = cpu.PHASE_TABLE_STRIDE
# Decimated windows are only a warp or two long.
_WINDOW_BLOCK = 32, 8


def extract_windows(
    backend: Backend,
    traces: Array,
    rows: Array,
    first: Array,
    flat: Array,
    taper: float,
    length: int,
) -> Array:
    """Cut `length` samples from trace `rows[i]`, from `first[i]` on, and apply the mask.

    The mask is 1 from `flat[i, 0]` to `flat[i, 1]`, in samples after `first[i]`, and falls
    to 0 as a cosine over `taper` samples outside that. Where it is 0, and past the end of
    the trace, the result is 0 whatever the trace holds.
    """
    windows = backend.xp.empty((len(rows), length), np.float32)
    if backend.launch:
        # A thread takes several samples of a long window, to spread the cost of looking it up.
        threads, sizes = (min(length, 256), len(rows)), (traces.shape[1], len(rows), length)
        arrays = traces, rows, first, flat, windows
        backend.launch("extract_windows", threads, _WINDOW_BLOCK, *arrays, *sizes, 1 / taper)
    else:
        # Numba compiles anew for writable and read-only arrays; one kind is enough.
        traces = traces.view()
        traces.flags.writeable = False
        backend.call(cpu.extract_windows, traces, rows, first, flat, np.float32(1 / taper), windows)
    return windows


def add_shifted(
    backend: Backend,
    spectra: Array,
    nodes: Array,
    parts: Array,
    delay: Array,
    coarse: Array,
    fine: Array,
) -> None:
    """Add window i's spectrum, delayed by `delay[i]` samples, to `spectra[:, nodes[i]]`.

    Rows 2f and 2f + 1 of `parts` hold the real and imaginary parts at frequency f. The phase
    factor of a delay d is `coarse[f, d // PHASE_TABLE_STRIDE] * fine[f, d % ...]`.
    """
    arrays = spectra, nodes, parts, delay, coarse, fine
    if backend.launch:
        sizes = *spectra.shape, len(nodes), coarse.shape[1], PHASE_TABLE_STRIDE
        backend.launch("add_shifted", (len(nodes), len(spectra)), ROW_BLOCK, *arrays, *sizes)
    else:
        backend.call(cpu.add_shifted, *arrays)
