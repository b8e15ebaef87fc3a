"""Gradiometry against full physics: simulated noise correlations over a salt pinnacle.

python -m bench.pinnacle [--output bench-output]
"""

import time
from pathlib import Path

import numpy as np
import xarray as xr

from bench.harness import start
from ifdg_gpu import modal_velocity, save_gathers, simulate_correlations
from ifdg_gpu.cli import main as ifdg
from ifdg_gpu.plot.cube import maps_figure, pick_frequencies
from ifdg_gpu.plot.style import png
from ifdg_gpu.simulation.builders import Layer, Salt, Seabed, build_earth

SIDE, SPACING = 24e3, 200.0
SEDIMENT = Layer(0, (1800, 1050, 2250), (0.38, 0.22, 0))
PINNACLE = Salt(13e3, 11.4e3, top=1600, base=6000, radius=1000, base_radius=1800)
AXES = {"depth": np.arange(50.0, 6500, 100)} | dict.fromkeys("yx", np.arange(0, SIDE + 1, SPACING))


def simulate(store):
    nodes = np.arange(4e3, SIDE - 4e3 + 1, SPACING)
    started = time.perf_counter()
    gathers = simulate_correlations(
        build_earth(AXES, Seabed(800), [SEDIMENT], [PINNACLE]),
        sources=[(x, y, 810) for x in nodes[[5, -6]] for y in nodes[[5, -6]]],
        receivers=[(x, y, 810) for y in nodes for x in nodes],
        peak_frequency=0.3,
        max_lag=32,
        duration=40,
        components="ZZ",
        spacing=SPACING,
    )
    print(f"Simulated in {time.perf_counter() - started:.0f} s")
    save_gathers(gathers, store)


def main():
    output = Path(start(__doc__, output="bench-output").output)
    output.mkdir(parents=True, exist_ok=True)
    if not (store := output / "pinnacle.zarr").exists():
        simulate(store)
    try:
        ifdg(["run", str(store), "-o", str(output / "cube.zarr"), "--overwrite"])
    except SystemExit as end:
        if end.code:
            raise
    cube = xr.load_dataset(output / "cube.zarr", engine="zarr")
    column = build_earth(AXES | {"x": np.zeros(1), "y": np.zeros(1)}, Seabed(800), [SEDIMENT])
    layers = (column[name].values.ravel() for name in ("vp", "vs", "density"))
    expected = modal_velocity(np.full(len(AXES["depth"]), 100), *layers, frequencies=cube.frequency)
    excess = 100 * (cube.phase_velocity / expected.phase_velocity[0] - 1)
    distance = np.hypot(cube.x - PINNACLE.x, cube.y - PINNACLE.y)
    print("Hz     mapped  background: median, 5 and 95 %   pinnacle: peak, and its distance")
    for image in excess:
        if (far := image.where(distance > 4e3)).notnull().any():
            median, low, high = far.quantile([0.5, 0.05, 0.95]).values
            peak = image.argmax(...)
            print(
                f"{float(image.frequency):.3f}  {float(image.notnull().mean()):5.0%}  "
                f"{median:+6.1f} {low:+6.1f} {high:+6.1f} %   "
                f"{float(image[peak]):+6.1f} % {float(distance[peak]):6.0f} m"
            )
    (output / "pinnacle.png").write_bytes(png(maps_figure(pick_frequencies(cube, None))))


if __name__ == "__main__":
    main()
