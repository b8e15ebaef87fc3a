"""Small jobs as whole commands, against the release: a second run, and the demo with no cache.

python -m bench.start_up [--repeats 3] [--scratch DIR]
"""

import tempfile
from functools import partial

from bench.harness import scratch, start
from bench.release import command, compare
from ifdg_gpu import save_gathers
from tests.support.wavefields import correlations, with_noise

SIDES = "release", "checkout"


def main():
    arguments = start(__doc__, repeats=3)
    with scratch(arguments.scratch, 1e9) as folder:
        save_gathers(with_noise(correlations(), 0.01), store := folder / "gathers.zarr")
        words = "run", store, "-o", folder / "cube.zarr", "--overwrite", "--frequencies=0.4,0.5,0.6"
        runs = {side: partial(command, side, *words, "--backend=cpu") for side in SIDES}
        for run in runs.values():
            run()
        print("Three gathers of 64 x 72 nodes at three frequencies")
        compare(3 * arguments.repeats, **runs)

        def demo(side):
            own = tempfile.mkdtemp(dir=folder)
            return command(side, "demo", own, "--backend=cpu", NUMBA_CACHE_DIR=f"{own}-cache")

        print("The demo, with nothing compiled")
        compare(arguments.repeats, **{side: partial(demo, side) for side in SIDES})


if __name__ == "__main__":
    main()
