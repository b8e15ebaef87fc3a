"""What travel times are sensitive to, in the background of Pandey et al. (2026).

python -m bench.kernels [--output bench-output]
"""

import logging
from pathlib import Path

import numpy as np

from bench.harness import start
from bench.salt_tomography import PEAK, salt_model
from ifdg_gpu import simulate_shots, traveltime_gradient
from ifdg_gpu.plot.style import png
from ifdg_gpu.plot.tomography import FIGURES

SOURCE, RECEIVER = 42e3, 86e3
GROUP_VELOCITIES = [(600, 700), (800, 1400)]


def main():
    output = Path(start(__doc__, output="bench-output").output)
    output.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    earth = salt_model("short")[1]
    survey = {"sources": [(SOURCE, 810)], "receivers": [(RECEIVER, 810)], "components": "ZX"}
    shot = simulate_shots(earth, **survey, peak_frequency=PEAK, duration=100)
    # Against its own records made late, a model's gradient is the kernel of the travel time.
    late = shot.assign_coords(time=shot.time + 0.2)
    print("Mode         Band (Hz)     vs over vp, and density   Depth of half and 90 % (km)")
    for mode, component in (("fundamental", "Z"), ("higher", "X")):
        for fmin, fmax in ((0.1, 0.2), (0.2, 0.3), (0.3, 0.45)):
            found = traveltime_gradient(
                earth,
                late,
                peak_frequency=PEAK,
                fmin=fmin,
                fmax=fmax,
                modes=mode,
                components=component,
                group_velocities=GROUP_VELOCITIES,
            )
            path = found.sel(x=slice(SOURCE + 8e3, RECEIVER - 8e3), depth=slice(800, None))
            vs, vp, density = (abs(path[f"kernel_{n}"].sum("x")) for n in ("vs", "vp", "density"))
            half, most = np.interp([0.5, 0.9], vs.cumsum() / vs.sum(), path.depth - 800) / 1e3
            print(
                f"{mode:12} {fmin:4.2f} to {fmax:4.2f}  {vs.sum() / vp.sum():8.1f} "
                f"{vs.sum() / density.sum():8.1f} {half:14.1f} {most:6.1f}",
                flush=True,
            )
            (output / f"kernels-{mode}-{fmax}.png").write_bytes(png(FIGURES["kernels"](found)))


if __name__ == "__main__":
    main()
