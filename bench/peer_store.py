"""`ifdg run` on NoisePy's stacks of all pairs, a file for each, as the array grows.

python -m bench.peer_store [--kind asdf|numpy|zarr] [--scratch DIR]
"""

from contextlib import suppress

import numpy as np
import xarray as xr

from bench.harness import measure, scratch, start
from ifdg_gpu.cli import main as ifdg
from tests.support import peer_files


def run(folder, output):
    with suppress(SystemExit):
        ifdg(["run", str(folder), "-o", str(output), "--backend", "cpu"])


def main():
    arguments, seconds = start(__doc__, kind="asdf"), []
    for count in (100, 300):
        with scratch(arguments.scratch, 1e9) as folder:
            peer_files.write_even_noise(
                folder / "STACK", count, getattr(peer_files, f"noisepy_{arguments.kind}")
            )
            cost = measure(run, folder / "STACK", folder / "cube.zarr")
            found = xr.open_zarr(folder / "cube.zarr", chunks=None).phase_velocity
            error = 100 * (found / peer_files.even_noise_velocity(found.frequency) - 1)
            seconds.append(cost.seconds)
            print(
                f"{count} stations, {count * (count + 1) // 2:,} pairs: {cost.seconds:.1f} s "
                f"({seconds[-1] / seconds[0]:.1f} x), peak {cost.peak_bytes / 1e9:.2f} GB; "
                f"{float(found.frequency[0]):.2f} to {float(found.frequency[-1]):.2f} Hz, "
                f"{float(found.notnull().mean()):.0%} mapped, RMS error "
                f"{float(np.sqrt((error**2).mean())):.2f} %"
            )


if __name__ == "__main__":
    main()
