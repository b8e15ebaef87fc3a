"""`correlate` against ObsPy pair by pair, and its memory as the records grow.

python -m bench.correlation [--scratch DIR]
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import obspy
import scipy.signal
from obspy.signal.cross_correlation import correlate as obspy_correlate

from bench.harness import measure, scratch, start
from ifdg_gpu import correlate, open_records
from ifdg_gpu.backend.machine import usable_cores
from tests.support.format_files import miniseed, station_table
from tests.support.noise_fields import white

STATIONS, SOURCES, RATE = 200, range(0, 200, 10), 10
WINDOW, LAGS = 4000, 2000


def write_records(folder, hours):
    folder.mkdir()
    for n in range(STATIONS):
        counts = (1000 * white(hours * 3600 * RATE, seed=n)).astype(np.int32)
        miniseed(folder / f"{n}.mseed", (f"S{n:03}", "BHZ", counts, RATE, 0))
    station_table(folder, {f"S{n:03}": (100 * (n % 20), 100 * (n // 20)) for n in range(STATIONS)})


def engine(folder):
    records = open_records(folder, stations=folder / "stations.csv")
    options = {"sources": SOURCES, "normalisation": "none", "backend": "cpu"}
    gathers = correlate(records, max_lag=LAGS / RATE, window=WINDOW / RATE, **options)
    return gathers.amplitude.values.reshape(len(SOURCES), STATIONS, -1)


def pair_by_pair(folder):
    """Each window is prepared once, and all cores are used."""
    traces = np.array([obspy.read(folder / f"{n}.mseed")[0].data for n in range(STATIONS)], "f4")
    cuts = np.lib.stride_tricks.sliding_window_view(traces, WINDOW, axis=1)[:, :: WINDOW // 2]
    windows = scipy.signal.detrend(cuts) * scipy.signal.windows.tukey(WINDOW, 0.1).astype("f4")

    def pair(source, receiver):
        both = zip(windows[receiver], windows[source], strict=True)
        return np.mean([obspy_correlate(*two, LAGS, False, None, "fft") for two in both], axis=0)

    with ThreadPoolExecutor(usable_cores()) as pool:
        gathers = pool.map(lambda source: [pair(source, n) for n in range(STATIONS)], SOURCES)
        return np.array(list(gathers)) / WINDOW


def main():
    with scratch(start(__doc__).scratch, 1e9) as folder:
        for hours in (2, 12, 36):
            write_records(records := folder / f"{hours}", hours)
            run = measure(engine, records)
            print(f"{hours} h of miniSEED: {run.seconds:.1f} s, peak {run.peak_bytes / 1e9:.2f} GB")
            if hours == 2:
                plain = measure(pair_by_pair, records)
                gap = np.abs(run.result - plain.result).max() / np.abs(plain.result).max()
                print(
                    f"  ObsPy: {plain.seconds:.1f} s, {plain.seconds / run.seconds:.0f} x as long; "
                    f"largest difference {gap:.0e} of the peak"
                )


if __name__ == "__main__":
    main()
