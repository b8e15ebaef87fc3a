"""One gather on the GPU path, the CPU path and plain CuPy, from the page cache.

python -m bench.gpu [--nodes 200] [--step 0.004] [--scratch DIR]
"""

import argparse
import tempfile
import time
from functools import partial
from importlib import import_module

import numpy as np

from bench.baseline import baseline
from bench.harness import print_hardware, scratch
from bench.paper_survey import FREQUENCIES, TORUS, engine, paper_survey
from ifdg_gpu import InputError, save_gathers
from ifdg_gpu.backend import select_backend


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=200, help="nodes a side")
    parser.add_argument("--step", type=float, default=0.004, help="sampling (s); divides 140")
    parser.add_argument("--repeats", type=int, default=3, help="the best counts")
    parser.add_argument("--scratch", default=tempfile.gettempdir())
    arguments = parser.parse_args(words)
    try:
        device = select_backend("cuda").describe()
    except InputError as error:
        raise SystemExit(str(error)) from None
    print_hardware()
    print(device)
    lags = -70 + arguments.step * np.arange(round(140 / arguments.step))
    gathers = paper_survey(arguments.nodes, 1, lags, noise=0.01)
    cupy = [import_module(name) for name in ("cupy", "cupyx.scipy.fft", "cupyx.scipy.ndimage")]
    with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
        save_gathers(gathers, store := folder / "gather.zarr")
        run = partial(engine, store, frequencies=FREQUENCIES, torus=TORUS, preset="paper")
        contenders = {
            "CUDA path": partial(run, backend="cuda"),
            "CPU path": partial(run, backend="cpu"),
            "Plain CuPy": partial(baseline, store, *cupy),
        }
        best = {}
        for name, contender in contenders.items():
            best[name] = np.inf
            # Each ends by fetching its maps, so the device has finished when the clock stops.
            for _ in range(arguments.repeats):
                started, error = time.perf_counter(), contender()
                best[name] = min(best[name], time.perf_counter() - started)
            print(
                f"{name}: {best[name]:.2f} s, {best[name] / best['CUDA path']:.2f} x the time of "
                f"the CUDA path, median error {error:.2f} %"
            )


if __name__ == "__main__":
    main()
