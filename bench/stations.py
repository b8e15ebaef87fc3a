"""Scattered stations, with default settings: time, and how it grows.

python -m bench.stations [--stations 4000] [--factor 10] [--scratch DIR]
"""

import math

import numpy as np

from bench.harness import evict, measure, scratch, start
from bench.paper_survey import LazyCorrelations
from ifdg_gpu import phase_velocity, save_gathers
from tests.support.field_arrays import at_stations, scattered
from tests.support.wavefields import relative_error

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


def run(store):
    cube = phase_velocity(store, frequencies=FREQUENCIES, backend="cpu")
    error = abs(relative_error(cube))
    return 100 * float(error.median()), 100 * float(error.notnull().mean())


def main():
    arguments = start(__doc__, stations=4000, factor=10)
    count, first = arguments.stations, None
    for stations, faulty in ((count, False), (count, True), (arguments.factor * count, False)):
        gathers = survey(stations, faulty)
        with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
            save_gathers(gathers, store := folder / "survey.zarr")
            evict(store)
            done = measure(run, store)
        first = first or done.seconds
        print(
            f"{stations} stations{', with bad nodes' * faulty}: {done.seconds:.1f} s "
            f"({done.seconds / first:.1f} x), peak {done.peak_bytes / 1e9:.2f} GB, "
            "median error {:.2f} %, {:.0f} % mapped".format(*done.result)
        )


if __name__ == "__main__":
    main()
