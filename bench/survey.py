"""The paper's whole survey, decimated, with default settings: time and peak memory.

python -m bench.survey [--nodes 400] [--scratch DIR]
"""

import numpy as np

from bench.harness import evict, measure, scratch, start
from bench.paper_survey import engine, paper_survey
from ifdg_gpu import open_gathers, save_gathers

TIME = 0.312 * np.arange(-224, 225)
"""What save_gathers keeps of 4 ms samples for fmax = 0.8 Hz."""


def first_gathers(store, count, **settings):
    return engine(open_gathers(store).isel(source=slice(count)), fmin=0.23, fmax=0.8, **settings)


def main():
    arguments = start(__doc__, nodes=400)
    gathers = paper_survey(arguments.nodes, 49, TIME, noise=0.02)
    with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
        store = folder / "survey.zarr"
        save_gathers(gathers, store)
        print(f"{gathers.amplitude.nbytes / 1e9:.1f} GB, read from disk, 80 frequencies")
        idle = measure(len, ()).peak_bytes
        print(f"The interpreter and libraries alone: {idle / 1e9:.2f} GB")
        quickest = {"method": "spectral", "side": "causal"}
        runs = (5, {}), (49, {}), (49, {"side": "causal"}), (49, quickest), (5, {"memory": "400MB"})
        for count, settings in runs:
            evict(store)
            run = measure(first_gathers, store, count, **settings)
            print(
                f"{count} gathers, {settings or 'defaults'}: {run.seconds:.1f} s, "
                f"peak {run.peak_bytes / 1e9:.2f} GB, median error {run.result:.2f} %"
            )


if __name__ == "__main__":
    main()
