"""One gather at the paper's sampling: the engine, plain NumPy, and merely reading.

python -m bench.speed [--nodes 400] [--place disk|cache] [--repeats 3] [--scratch DIR]
"""

from functools import partial

import numpy as np

from bench.baseline import baseline
from bench.harness import evict, measure, merely_read, reads_of_the_engine, scratch, start
from bench.paper_survey import FREQUENCIES, TORUS, engine, paper_survey
from bench.release import compare
from ifdg_gpu import open_gathers, save_gathers

TIME = -70 + 0.004 * np.arange(35_000)
GIVEN = {"frequencies": FREQUENCIES, "torus": TORUS, "side": "causal"}
"""As the baseline has them."""


def write_rsf(store, header):
    """With time slowest, as the paper's authors hold their gathers."""
    gather = open_gathers(store).isel(source=0)
    step = gather.amplitude.encoding["preferred_chunks"]["time"]
    with (binary := header.with_name(f"{header.name}@")).open("wb") as stream:
        for low in range(0, len(TIME), step):
            values = gather.amplitude[..., low : low + step].values
            np.stack([row.T for row in values], axis=1).tofile(stream)
    lines = [
        f"source_x={float(gather.source_x)} source_y={float(gather.source_y)} in={binary.name}"
    ]
    for n, axis in enumerate((gather.x, gather.y, gather.time), 1):
        sampling = f"o{n}={float(axis[0])} d{n}={float(axis[1] - axis[0]):.9g}"
        lines.append(f"n{n}={axis.size} {sampling} label{n}={axis.name}")
    header.write_text("\n".join(lines))
    return binary


def read_file(path):
    with path.open("rb", buffering=0) as stream:
        buffer = bytearray(8_000_000)
        while stream.readinto(buffer):
            pass


def main():
    arguments = start(__doc__, nodes=400, repeats=3, place="disk")
    gathers = paper_survey(arguments.nodes, 1, TIME, noise=0.01)

    def timed(files, function, *given, **options):
        if arguments.place == "disk":
            evict(files)
        seconds, peak, errors[function, str(options)] = measure(function, *given, **options)
        return seconds, peak

    with scratch(arguments.scratch, 2 * gathers.amplitude.nbytes) as folder:
        save_gathers(gathers, store := folder / "gather.zarr")
        *reads, needed = reads_of_the_engine(store, **GIVEN, preset="paper")
        print(f"{gathers.amplitude.nbytes / 1e9:.1f} GB; the torus needs {needed / 1e9:.2f} GB")
        run, errors = partial(timed, store, engine, store), {}
        compare(
            arguments.repeats,
            numpy=partial(timed, store, baseline, store),
            reading=partial(timed, store, merely_read, store, *reads),
            paper=partial(run, **GIVEN, preset="paper"),
            paper_with_automatic_torus=partial(run, **GIVEN | {"torus": "auto"}, preset="paper"),
            robust=partial(run, **GIVEN),
            defaults=partial(run, frequencies=FREQUENCIES),
        )
        own = (f"{error:.2f}" for (function, _), error in errors.items() if function != merely_read)
        print(f"  Median errors: {', '.join(own)} %")
        seconds, peak = timed(store, save_gathers, store, folder / "decimated.zarr", fmax=0.8)
        print(f"Decimating: {seconds:.1f} s, peak {peak / 1e9:.2f} GB")

        print("As RSF, with time slowest")
        binary = write_rsf(store, header := folder / "gather.rsf")
        run = partial(timed, binary, engine, header)
        compare(
            arguments.repeats,
            reading=partial(timed, binary, read_file, binary),
            paper=partial(run, **GIVEN, preset="paper"),
            defaults=partial(run, frequencies=FREQUENCIES),
        )


if __name__ == "__main__":
    main()
