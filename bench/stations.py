"""Scattered stations, with default settings: time against the release, and how it grows.

python -m bench.stations [--stations 4000] [--factor 10] [--repeats 3] [--scratch DIR]
"""

import math
from functools import partial

import numpy as np

from bench.harness import scratch, start
from bench.paper_survey import LazyCorrelations
from bench.release import accuracy, call, compare
from ifdg_gpu import save_gathers
from tests.support.field_arrays import at_stations, scattered

FREQUENCIES = np.linspace(0.25, 0.8, 40)
TIME = 0.3125 * np.arange(-224, 225)


def survey(count, faulty):
    """49 gathers with 2 % noise, on a 250 m grid whose nodes are scattered by 60 m."""
    positions = scattered(math.isqrt(count - 1) + 1)[:count]
    places = np.indices((7, 7)).reshape(2, -1).T
    sources = positions.max(axis=0) * (places + 1) / 8
    random, factors = np.random.default_rng(0), np.ones(count)
    if faulty:
        kinds = random.choice([0, -1, 1], count, p=[0.03, 0.005, 0.965])
        factors = kinds * (1 + 0.1 * random.standard_normal(count))
    lazy = LazyCorrelations(positions, sources, TIME, 0.02, factors).variable()
    return at_stations(lazy, positions, sources, time=TIME)


def main():
    arguments = start(__doc__, stations=4000, factor=10, repeats=3)
    count, first = arguments.stations, None
    for stations, faulty in ((count, False), (count, True), (arguments.factor * count, False)):
        gathers, sides = survey(stations, faulty), ["release"] * (first is None) + ["checkout"]
        with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
            save_gathers(gathers, store := folder / "survey.zarr")
            print(f"{stations} stations{', with bad nodes' * faulty}")
            for side in sides:  # compiling is no part of it
                call(side, store, 3, frequencies=[0.5])
            runs = {s: partial(call, s, store, frequencies=FREQUENCIES.tolist()) for s in sides}
            seconds = compare(arguments.repeats, **runs)["checkout"]
            first = first or seconds
            print(f"  {seconds / first:.1f} x the first; {accuracy('checkout', store)}")


if __name__ == "__main__":
    main()
