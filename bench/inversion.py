"""Time and memory of `ifdg invert` on a cube in which every column differs.

python -m bench.inversion
"""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from bench.harness import measure, scratch, start
from ifdg_gpu import modal_velocity
from ifdg_gpu.cli import main as ifdg

FACES = 7e3 * np.linspace(0, 1, 31) ** 1.5


def earth_fields(nodes):
    """Smooth random maps: vs at the seabed, its gradient, the water depth, and the top of salt."""
    noise = gaussian_filter(
        np.random.default_rng(0).standard_normal((4, nodes, nodes)), (0, 12, 12)
    )
    a, b, c, d = noise / noise.std(axis=(1, 2), keepdims=True)
    return (
        900 * np.exp(0.15 * a),
        0.25 * np.exp(0.2 * b),
        900 + 120 * c,
        500 + 6e3 * np.exp(-1.2 * d),
    )


def write_inputs(folder, nodes, band):
    first, gradient, water, salt = earth_fields(nodes)
    depth, velocity = (FACES[1:] + FACES[:-1]) / 2, np.empty((len(band), nodes, nodes), np.float32)
    for y in range(nodes):
        vs = first[y, :, None] + gradient[y, :, None] * depth
        vs = np.pad(np.where(depth > salt[y, :, None], np.maximum(vs, 2500), vs), ((0, 0), (1, 0)))
        thickness = np.column_stack([water[y], np.tile(np.diff(FACES), (nodes, 1))])
        rock = np.maximum(1.9 * vs, 1500), vs, np.where(vs > 0, 2200, 1000)
        velocity[:, y] = modal_velocity(thickness, *rock, frequencies=band).phase_velocity[:, 0].T
    velocity *= 1 + 0.003 * np.random.default_rng(1).standard_normal(velocity.shape, np.float32)
    axes = {"y": 150.0 * np.arange(nodes), "x": 150.0 * np.arange(nodes)}
    maps = xr.DataArray(velocity, {"frequency": band} | axes)
    cube = xr.Dataset({"phase_velocity": maps, "phase_velocity_std": 0.003 * maps})
    cube.assign(water_depth=(("y", "x"), water)).to_zarr(folder / "cube.zarr", consolidated=False)


def invert(folder):
    cube, earth = str(folder / "cube.zarr"), str(folder / "earth.zarr")
    try:
        ifdg(["invert", cube, "--water-depth", cube, "-o", earth, "--backend", "cpu"])
    except SystemExit as end:
        return end.code


def main():
    arguments = start(__doc__, nodes=400, frequencies=80)
    with scratch(arguments.scratch, 1e9) as folder:
        write_inputs(folder, arguments.nodes, np.linspace(0.23, 0.8, arguments.frequencies))
        run = measure(invert, folder)
        earth = xr.open_zarr(folder / "earth.zarr").isel(x=slice(None, None, 4)).load()
    first, gradient, water, salt = (field[:, ::4] for field in earth_fields(arguments.nodes))
    below = earth.depth.values[:, None, None] - water
    error = np.abs(earth.vs.values / (first + gradient * np.maximum(below, 0)) - 1)
    error = error[(below > 300) & (below < 2200) & (salt > 5e3)]
    print(
        f"{arguments.nodes} x {arguments.nodes} columns at {arguments.frequencies} frequencies: "
        f"{run.seconds:.0f} s, peak {run.peak_bytes / 1e9:.2f} GB.\nAway from salt, 0.3 to 2.2 km "
        f"down: median error {np.nanmedian(error):.1%}, "
        f"95th percentile {np.nanpercentile(error, 95):.1%}"
    )


if __name__ == "__main__":
    main()
