"""`ifdg correlate` on miniSEED at 250 Hz, against the release and against merely decoding.

python -m bench.raw_records [--repeats 3] [--scratch DIR]
"""

from functools import partial

import numpy as np
import obspy
import scipy.signal
import xarray as xr

from bench.harness import measure, scratch, start
from bench.release import command, compare
from tests.support.format_files import miniseed, station_table

STATIONS, RATE, HOURS = 64, 250, 6
BAND = "--fmin 0.1 --fmax 1 --window 1200s --max-lag 100s --backend cpu --overwrite"


def write_records(folder, part):
    """Write so many more hours of a red wave that crosses the array, and of white noise."""
    random, count = np.random.default_rng(part), HOURS * 3600 * RATE
    wave = 30 * scipy.signal.lfilter([1], [1, -0.99], random.standard_normal(count + 20_000))
    for n in range(STATIONS):
        counts = wave[200 * n :][:count] + 100 * random.standard_normal(count, np.float32) + 5e4
        trace = f"S{n:03}", "HHZ", counts.astype(np.int32), RATE, part * HOURS * 3600
        miniseed(folder / f"{n}-{part}.mseed", trace)


def decode(folder):
    return sum(len(obspy.read(file)[0]) for file in folder.iterdir())


def main():
    arguments = start(__doc__, repeats=3)
    with scratch(arguments.scratch, 8e9) as folder:
        (records := folder / "records").mkdir()
        write_records(records, 0)
        places = {f"S{n:03}": (400 * (n % 8), 400 * (n // 8)) for n in range(STATIONS)}
        words = "correlate", records, "--stations", station_table(folder, places), *BAND.split()
        sides = "release", "checkout"
        runs = {
            side: partial(command, side, *words, "-o", folder / f"{side}.zarr") for side in sides
        }
        print(f"{STATIONS} stations for {HOURS} h, as a whole command")
        compare(arguments.repeats, **runs, obspy_on_one_core=lambda: measure(decode, records)[:2])
        old, new = (xr.open_zarr(folder / f"{side}.zarr").amplitude.values for side in sides)
        gap = np.max(np.abs(new - old).max(axis=-1) / np.abs(old).max(axis=-1))
        print(f"  Largest difference: {gap:.0e} of a trace's peak")
        for part in range(1, 10):
            write_records(records, part)
        print("Ten times as long")
        compare(1, **runs)


if __name__ == "__main__":
    main()
