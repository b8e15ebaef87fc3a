"""Bytes and flops of one gather of the paper's survey, counted from the plan. Reads no samples.

python -m bench.cost_model
"""

import math

import numpy as np

from bench.paper_survey import FREQUENCIES, TORUS, paper_survey
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import padded_shape
from ifdg_gpu.gradiometry.windowing.transform import WindowTransform
from ifdg_gpu.gradiometry.windowing.windows import longest_window, sample_windows
from ifdg_gpu.io.gathers.streaming_layout import chunk_shape

SAMPLINGS = {"4 ms": 0.004 * np.arange(-17_500, 17_500), "312 ms": 0.312 * np.arange(-224, 225)}


def main():
    for title, time in SAMPLINGS.items():
        gathers = paper_survey(400, 49, time, noise=0)
        geometry, sizes = Geometry.of(gathers), gathers.amplitude.sizes
        grid = geometry.nodes
        chunks = chunk_shape(sizes, 4)
        tiling, read, sent, nodes = Tiling(grid.shape, chunks, len(time), 2_000_000), 0, 0, 0
        for source in range(49):
            windows = sample_windows(TORUS, geometry.offsets(source), geometry.time, grid.shape)
            nodes += np.count_nonzero(windows.stop > windows.first) / 49
            for tile in tiling.tiles(windows.first, windows.stop):
                box = tile.y, tile.x, slice(tile.runs[0].start, tile.runs[-1].stop)
                read += 4 * tile.fetched_values / 49
                sent += 4 * math.prod(part.stop - part.start for part in box) / 49
        length = longest_window(TORUS, 0, geometry.time)
        transform = WindowTransform(CpuBackend(), geometry.time, FREQUENCIES, length)
        products = sum(m.size for m in (transform._project, transform._expand) if m is not None)
        if transform._condense is not None:
            products += length * transform._condense.shape[1]
        cells = math.prod(padded_shape(grid, periodic=False))
        ffts = 4 * len(FREQUENCIES) * 5 * cells * math.log2(cells)
        print(
            f"{title}: stored {gathers.amplitude.nbytes / 49e9:.3g} GB, read {read / 1e9:.3g} GB, "
            f"sent {sent / 1e9:.3g} GB, transform {2 * products * nodes / 1e9:.2g} Gflop, "
            f"FFTs {ffts / 1e9:.2g} Gflop"
        )


if __name__ == "__main__":
    main()
