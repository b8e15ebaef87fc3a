"""One gather at the paper's sampling: the engine, plain NumPy, and merely reading.

python -m bench.speed [--nodes 400] [--scratch DIR]
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import scipy.ndimage

from bench.harness import evict, measure, print_hardware, scratch
from bench.paper_survey import FREQUENCIES, engine, median_error, paper_survey
from ifdg_gpu import Torus, open_gathers, save_gathers
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings
from tests.wavefields import SPACING

TIME = -70 + 0.004 * np.arange(35_000)
TORUS = Torus(830, 830, 5, -5, 1)


def baseline(store):
    """The paper's workflow in float32 NumPy and SciPy on all cores, with the engine's reader."""
    gather = open_gathers(store).isel(source=0)
    offsets = np.hypot(gather.y - gather.source_y, gather.x - gather.source_x).values
    arrival, time = (offsets / 830).astype(np.float32), TIME.astype(np.float32)
    side, count = gather.amplitude.encoding["preferred_chunks"]["x"], len(offsets)
    spectra = np.empty((len(FREQUENCIES), count, count), np.complex64)

    def transform(corner):
        y, x = (slice(start, start + side) for start in corner)
        for row, traces in enumerate(gather.amplitude[y, x].values, y.start):
            ramp = np.clip(6 - np.abs(time - arrival[row, x, None]), 0, 1)
            masked = traces * (0.5 - 0.5 * np.cos(np.float32(np.pi) * ramp))
            spectra[:, row, x] = scipy.fft.rfft(masked)[:, 33:113].T

    k = (2 * np.pi * np.fft.fftfreq(count, SPACING)).astype(np.float32)

    def velocity(field, frequency):
        laplacian = scipy.fft.ifft2(-(k[:, None] ** 2 + k**2) * scipy.fft.fft2(field))
        sloth = -(laplacian / field).real / (2 * np.pi * frequency) ** 2
        return scipy.ndimage.median_filter(np.maximum(sloth, 1e-12) ** -0.5, 5)

    starts = range(0, count, side)
    with ThreadPoolExecutor(usable_cores() + 1) as pool:
        list(pool.map(transform, [(y, x) for y in starts for x in starts]))
        return median_error(np.array(list(pool.map(velocity, spectra, FREQUENCIES))))


def reads_of_the_engine(store):
    plan = make_plan(open_gathers(store), Settings(frequencies=FREQUENCIES, torus=TORUS))
    windows = plan.survey.windows(plan.survey.shots[0], slice(None))
    tiles = plan.tiling.tiles(windows.first, windows.stop)
    boxes = [(0, tile.y, tile.x, run) for tile in tiles for run in tile.runs]
    return boxes, plan.budget.readers, plan.bytes_to_read


def merely_read(store, boxes, readers):
    amplitude = open_gathers(store).amplitude.variable
    with ThreadPoolExecutor(readers) as pool:
        return sum(pool.map(lambda box: amplitude[box].values.size, boxes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=400, help="nodes a side")
    parser.add_argument("--scratch", default=tempfile.gettempdir())
    arguments = parser.parse_args()
    print_hardware()
    gathers = paper_survey(arguments.nodes, 1, TIME, noise=0.01)
    with scratch(arguments.scratch, gathers.amplitude.nbytes) as folder:
        store = folder / "gather.zarr"
        save_gathers(gathers, store)
        boxes, readers, needed = reads_of_the_engine(store)
        print(f"{gathers.amplitude.nbytes / 1e9:.1f} GB; the torus needs {needed / 1e9:.2f} GB")

        def timed(cached, function, *more, repeats=3, **options):
            runs = []
            for _ in range(repeats):
                merely_read(store, boxes, readers) if cached else evict(store)
                runs.append(measure(function, store, *more, **options))
            return sorted(runs, key=lambda run: run.seconds)[repeats // 2]

        plain = timed(False, baseline, repeats=1)
        print(
            f"NumPy baseline, from disk: {plain.seconds:.1f} s, median error {plain.result:.2f} %"
        )
        for cached, place in ((False, "from disk"), (True, "from the page cache")):
            reading = timed(cached, merely_read, boxes, readers)
            print(f"Merely reading, {place}: {reading.seconds:.2f} s")
            for preset in ("paper", "robust"):
                run = timed(cached, engine, frequencies=FREQUENCIES, torus=TORUS, preset=preset)
                faster = "" if cached else f"{plain.seconds / run.seconds:.1f} x the baseline, "
                print(
                    f"  {preset}: {run.seconds:.2f} s, {faster}"
                    f"{run.seconds / reading.seconds:.2f} x reading, "
                    f"peak {run.peak_bytes / 1e9:.2f} GB, median error {run.result:.2f} %"
                )
        run = timed(False, engine, frequencies=FREQUENCIES, repeats=1)
        print(
            f"Automatic torus, from disk: {run.seconds:.2f} s, peak {run.peak_bytes / 1e9:.2f} GB"
        )
        run = timed(False, save_gathers, folder / "decimated.zarr", fmax=0.8, repeats=1)
        print(
            f"Decimating, from disk: {run.seconds:.1f} s, peak {run.peak_bytes / 1e9:.2f} GB "
            f"(extrapolated to 49 gathers: {49 * run.seconds / 60:.0f} min)"
        )


if __name__ == "__main__":
    main()
