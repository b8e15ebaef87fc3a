"""The paper's whole survey, decimated, against the release and against merely reading.

python -m bench.survey [--nodes 400] [--repeats 3] [--scratch DIR]
"""

from functools import partial

import numpy as np

from bench.harness import measure, merely_read, reads_of_the_engine, scratch, start
from bench.paper_survey import paper_survey
from bench.release import accuracy, call, command, compare
from ifdg_gpu import open_gathers, save_gathers

BAND = {"fmin": 0.23, "fmax": 0.8}
TIME = 0.312 * np.arange(-224, 225)
"""What save_gathers keeps of 4 ms samples for fmax = 0.8 Hz."""


def main():
    arguments = start(__doc__, nodes=400, repeats=3)
    gathers = paper_survey(arguments.nodes, 49, TIME, noise=0.02)
    with scratch(arguments.scratch, 1.3 * gathers.amplitude.nbytes) as folder:
        save_gathers(gathers, store := folder / "survey.zarr")
        print(f"49 gathers, {gathers.amplitude.nbytes / 1e9:.1f} GB, 80 frequencies")
        for side in ("release", "checkout"):  # compiling is no part of it
            call(side, store, 1, **BAND)
        run = partial(call, store=store, **BAND)
        compare(
            arguments.repeats,
            release=partial(run, "release"),
            causal=partial(run, "checkout", side="causal"),
            defaults=partial(run, "checkout"),
        )
        print(*(f"  {side}: {accuracy(side, store)}" for side in ("release", "checkout")), sep="\n")
        for side in ("causal", "both"):
            *reads, size = reads_of_the_engine(store, **BAND, side=side)
            seconds = measure(merely_read, store, *reads).seconds
            print(f"  Merely reading the {size / 1e9:.1f} GB for side {side}: {seconds:.1f} s")
        seconds, peak = run("checkout", count=5, memory="400MB")
        print(f"5 gathers in 400 MB: {seconds:.1f} s, peak {peak / 1e9:.2f} GB")

        save_gathers(open_gathers(store).isel(source=slice(12)), twelve := folder / "twelve.zarr")
        words = ["run", twelve, "-o", folder / "cube.zarr", "--overwrite", "--backend", "cpu"]
        words += [f"--{name}={value}" for name, value in BAND.items()]
        print("12 gathers, as a whole command")
        compare(
            arguments.repeats,
            release=partial(command, "release", *words),
            causal=partial(command, "checkout", *words, "--side", "causal"),
            defaults=partial(command, "checkout", *words),
        )


if __name__ == "__main__":
    main()
