"""Importing an RSF cube of time slices, against reading it, both from disk.

python -m bench.importing [--samples 35000] [--scratch DIR]
"""

import os
import shutil

import numpy as np

from bench.harness import evict, measure, scratch, start
from ifdg_gpu import save_gathers

SIDE = 400


def write_cube(folder, samples):
    folder.mkdir()
    (folder / "cube.rsf").write_text(
        f"n1={SIDE} d1=0.15 label1=X unit1=km n2={SIDE} d2=0.15 label2=Y unit2=km sx=30 sy=30\n"
        f"n3={samples} o3={-0.002 * samples} d3=0.004 label3=t unit3=s in=cube.rsf@\n"
    )
    noise = np.random.default_rng(0).standard_normal(SIDE**2 + samples, np.float32)
    with (folder / "cube.rsf@").open("wb") as stream:
        for n in range(samples):
            stream.write(noise[n : n + SIDE**2].data)
        os.fsync(stream.fileno())


def merely_read(folder):
    buffer = bytearray(8_000_000)
    with (folder / "cube.rsf@").open("rb", buffering=0) as stream:
        return sum(iter(lambda: stream.readinto(buffer), 0))


def main():
    arguments = start(__doc__, samples=35_000)
    with scratch(arguments.scratch, 8 * SIDE**2 * arguments.samples) as folder:
        write_cube(cube := folder / "in", arguments.samples)
        evict(cube)
        reading = measure(merely_read, cube)
        print(f"Merely reading {reading.result / 1e9:.1f} GB: {reading.seconds:.1f} s")
        for fmax in (0.8, None):
            evict(cube)
            run = measure(save_gathers, cube, folder / "out.zarr", fmax=fmax)
            print(
                f"Importing with fmax={fmax}: {run.seconds:.1f} s, "
                f"{run.seconds / reading.seconds:.2f} x reading, peak {run.peak_bytes / 1e9:.2f} GB"
            )
            shutil.rmtree(folder / "out.zarr")


if __name__ == "__main__":
    main()
