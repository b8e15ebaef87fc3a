"""The paper's workflow as one would first write it, in float32 NumPy or CuPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import scipy.ndimage

from bench.paper_survey import FREQUENCIES, median_error
from ifdg_gpu import open_gathers
from ifdg_gpu.backend.machine import usable_cores
from tests.support.wavefields import SPACING


def baseline(store, xp=np, fft=scipy.fft, ndimage=scipy.ndimage):
    """Mask whole traces, FFT them, and take the FFT Laplacian; return the median error (%).

    It uses all cores and the engine's reader, on one gather with a record of 140 s.
    """
    gather = open_gathers(store).isel(source=0)
    offsets = np.hypot(gather.y - gather.source_y, gather.x - gather.source_x).values
    arrival, time = (xp.asarray(a.astype(np.float32)) for a in (offsets / 830, gather.time.values))
    side, count = gather.amplitude.encoding["preferred_chunks"]["x"], len(offsets)
    spectra = xp.empty((len(FREQUENCIES), count, count), np.complex64)
    # The CPU does best on one row of nodes, which stays in its cache; a GPU on all at once.
    rows = 1 if xp is np else side

    def transform(corner):
        y, x = (slice(start, start + side) for start in corner)
        traces = xp.asarray(gather.amplitude[y, x].values)
        for low in range(0, len(traces), rows):
            nodes = slice(y.start + low, y.start + low + rows), x
            ramp = xp.clip(6 - xp.abs(time - arrival[nodes][..., None]), 0, 1)
            masked = traces[low : low + rows] * (0.5 - 0.5 * xp.cos(np.float32(np.pi) * ramp))
            spectra[:, *nodes] = fft.rfft(masked)[..., 33:113].transpose(2, 0, 1)

    k = xp.asarray((2 * np.pi * np.fft.fftfreq(count, SPACING)).astype(np.float32))

    def velocity(field, frequency):
        laplacian = fft.ifft2(-(k[:, None] ** 2 + k**2) * fft.fft2(field))
        sloth = -(laplacian / field).real / (2 * np.pi * frequency) ** 2
        image = ndimage.median_filter(xp.maximum(sloth, 1e-12) ** -0.5, 5)
        return image if xp is np else image.get()

    starts = range(0, count, side)
    with ThreadPoolExecutor(usable_cores() + 1) as pool:
        list(pool.map(transform, [(y, x) for y in starts for x in starts]))
        return median_error(np.array(list(pool.map(velocity, spectra, FREQUENCIES))))
