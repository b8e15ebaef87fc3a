"""`ifdg run` on NoisePy's stacks of all pairs, a file for each, as the array grows.

python -m bench.peer_store [--kind asdf|numpy|zarr] [--scratch DIR]
"""

from contextlib import suppress

import numpy as np
import pyproj
import scipy.special
import xarray as xr

from bench.harness import measure, scratch, start
from ifdg_gpu.cli import main as ifdg
from tests.support import peer_files

SPACING, STEP, LAGS = 400.0, 0.1, 1201


def velocity(frequency):
    return 540 + 760 * np.exp(-frequency / 0.19)


def write_store(folder, count, kind):
    """The correlations of an even noise field are J0(kr). A finite stack leaves 3 % of noise."""
    random, hertz = np.random.default_rng(0), np.fft.rfftfreq(LAGS, STEP)
    rows = np.array(np.divmod(np.arange(count), int(count**0.5))).T
    nodes = SPACING * (rows + random.uniform(-0.3, 0.3, rows.shape))
    names = [f"XX.N{n:03d}" for n in range(count)]
    degrees = np.transpose(
        pyproj.Proj("EPSG:32632")(*(nodes + np.array([5e5, 5e6])).T, inverse=True)
    )
    band = np.sin(np.pi * np.clip((hertz - 0.1) / 0.8, 0, 1)) ** 2
    for first in range(count):
        offsets = np.hypot(*(nodes[first:] - nodes[first]).T)[:, None]
        spectra = scipy.special.j0(2 * np.pi * hertz * offsets / velocity(hertz))
        spectra = spectra + 0.03 * random.normal(size=(*spectra.shape, 2)) @ [1, 1j]
        traces = np.fft.fftshift(np.fft.irfft(band * spectra, LAGS), axes=1)
        traces[:, LAGS // 2] = 0  # as NoisePy leaves it
        pairs = {
            (names[first], name, "ZZ"): t for name, t in zip(names[first:], traces, strict=True)
        }
        getattr(peer_files, f"noisepy_{kind}")(
            folder, STEP, pairs, dict(zip(names, degrees, strict=True))
        )


def run(folder, output):
    with suppress(SystemExit):
        ifdg(["run", str(folder), "-o", str(output), "--backend", "cpu"])


def main():
    arguments, seconds = start(__doc__, kind="asdf"), []
    for count in (100, 300):
        with scratch(arguments.scratch, 1e9) as folder:
            write_store(folder / "STACK", count, arguments.kind)
            cost = measure(run, folder / "STACK", folder / "cube.zarr")
            found = xr.open_zarr(folder / "cube.zarr", chunks=None).phase_velocity
            error = 100 * (found / velocity(found.frequency) - 1)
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
