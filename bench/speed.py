"""One gather at the paper's sampling: the engine, plain NumPy, and merely reading.

python -m bench.speed [--nodes 400] [--scratch DIR]
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bench.baseline import baseline
from bench.harness import evict, measure, scratch, start
from bench.paper_survey import FREQUENCIES, TORUS, engine, paper_survey
from ifdg_gpu import open_gathers, save_gathers
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings

TIME = -70 + 0.004 * np.arange(35_000)
GIVEN = {"frequencies": FREQUENCIES, "torus": TORUS, "side": "causal"}
"""As the baseline has them."""


def reads_of_the_engine(store):
    plan = make_plan(open_gathers(store), Settings(**GIVEN, preset="paper"), Runner.of("cpu"))
    (survey, budget), boxes = (plan.parts[0].stack.survey, plan.parts[0].budget), []
    for windows in map(survey.windows, survey.shots):
        tiles = survey.tiling(budget.block_bytes).tiles(windows.first, windows.stop)
        boxes += [(0, tile.y, tile.x, run) for tile in tiles for run in tile.runs]
    return boxes, budget.readers, plan.bytes_to_read


def merely_read(store, boxes, readers):
    amplitude = open_gathers(store).amplitude.variable
    with ThreadPoolExecutor(readers) as pool:
        return sum(pool.map(lambda box: amplitude[box].values.size, boxes))


def main():
    arguments = start(__doc__, nodes=400)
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
                run = timed(cached, engine, **GIVEN, preset=preset)
                faster = "" if cached else f"{plain.seconds / run.seconds:.1f} x the baseline, "
                print(
                    f"  {preset}: {run.seconds:.2f} s, {faster}"
                    f"{run.seconds / reading.seconds:.2f} x reading, "
                    f"peak {run.peak_bytes / 1e9:.2f} GB, median error {run.result:.2f} %"
                )
        run = timed(False, engine, frequencies=FREQUENCIES, repeats=1)
        print(
            f"Automatic torus and both sides, from disk: {run.seconds:.2f} s, "
            f"peak {run.peak_bytes / 1e9:.2f} GB"
        )
        run = timed(False, save_gathers, folder / "decimated.zarr", fmax=0.8, repeats=1)
        print(
            f"Decimating, from disk: {run.seconds:.1f} s, peak {run.peak_bytes / 1e9:.2f} GB "
            f"(extrapolated to 49 gathers: {49 * run.seconds / 60:.0f} min)"
        )


if __name__ == "__main__":
    main()
