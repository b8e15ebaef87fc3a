"""The paper's salt model through local dispersion curves, gathers, the engine and inversion.

python -m bench.salt_model SALT_MODEL.npz [--output bench-output]

The model is that of github.com/padesh/OBN-Seismic-Interferometry-dataset, as an array
material(depth, y, x) that indexes vp, vs and density.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from disba import PhaseDispersion
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import distance_transform_edt, map_coordinates

from ifdg_gpu import invert_shear_velocity, phase_velocity
from ifdg_gpu.datasets.axes import Axis, Grid
from ifdg_gpu.plot.cube import comparison_figure, pick_frequencies
from ifdg_gpu.plot.earth import section_comparison_figure
from ifdg_gpu.plot.style import png
from ifdg_gpu.simulation.membrane import membrane_gathers

# The background column by disba 0.7.0 with a root step of 0.5 m/s: m/s by Hz.
BACKGROUND = {0.2: 1227.4, 0.23: 1156.8, 0.3: 1056.3, 0.4: 988.6, 0.5: 955.3}
BACKGROUND |= {0.6: 936.0, 0.7: 923.2, 0.8: 914.1}
FIGURE_10 = [0.33, 0.45, 0.61, 0.7, 0.8]
FOR_INVERSION = np.arange(250, 800, 25) / 1e3
BODIES = {"P1": (25e3, 26e3), "P2": (56e3, 26e3), "P3": (55e3, 55e3), "P4": (25e3, 58e3)}
GRID = Grid(Axis(12e3, 150.0, 400), Axis(12e3, 150.0, 400))
TIME = Axis(-90.0, 0.3125, 577)
SOURCES = np.array([(y, x) for y in (50, 200, 350) for x in (50, 150, 250, 350)])
SALT = 23


def local_velocities(model):
    """Return a function from frequency to the map of each column's fundamental Scholte mode."""
    material = model["material"]
    columns, index = np.unique(material.reshape(len(material), -1).T, axis=0, return_inverse=True)
    frequencies, thickness = np.geomspace(0.03, 1.7, 48), np.gradient(model["depth"]) / 1e3
    curves = []
    for column in columns:
        tops = np.flatnonzero(np.diff(column, prepend=-1))
        layers = (model[name][column[tops]] / 1e3 for name in ("vp", "vs", "density"))
        solver = PhaseDispersion(np.add.reduceat(thickness, tops), *layers, dc=0.0005)
        curves.append(1e3 * solver(1 / frequencies[::-1]).velocity[::-1])
    curve = PchipInterpolator(frequencies, curves, axis=1)

    def velocity(frequency):
        at = np.clip(frequency, frequencies[0], frequencies[-1])
        return on_nodes(model, curve(at)[index].reshape(material.shape[1:]))

    return velocity


def on_nodes(model, image):
    axes = (("y", GRID.y), ("x", GRID.x))
    places = [np.interp(axis.values, model[n], np.arange(len(model[n]))) for n, axis in axes]
    return map_coordinates(image, np.meshgrid(*places, indexing="ij"), order=1)


def report_inversion(model, cube, clear, output):
    """A top is where vs first exceeds the mean of the background's and the salt's."""
    earth = invert_shear_velocity(cube, water_depth=800)
    axes = {name: model[name] for name in ("depth", "y", "x")}
    truth = xr.DataArray(model["vs"][model["material"]], axes)
    background = truth[4:, 0, 0].drop_vars(["x", "y"])
    shallow = earth.vs.sel(depth=slice(900, 2800))
    error = 100 * (shallow / background.interp(depth=shallow.depth) - 1).values[:, clear]
    low, middle, high = np.nanpercentile(error, [2.5, 50, 97.5], axis=1)
    print(
        f"vs of the background to 2 km below the seabed: medians by depth {middle.min():+.1f} to "
        f"{middle.max():+.1f} %; 95 % of columns within {low.min():+.1f} to {high.max():+.1f} %"
    )
    usual = earth.vs.median(("x", "y"))
    excess = (earth.vs / usual - 1).sel(depth=slice(1500, 3000)).mean("depth")
    print(f"Excess of vs, 1.5 to 3 km: up to {np.nanmax(excess.values[clear]):.0%} away from salt")
    for name, (x, y) in BODIES.items():
        near = {"x": slice(x - 7e3, x + 7e3), "y": slice(y - 7e3, y + 7e3)}
        peak = excess.sel(near).isel(excess.sel(near).argmax(...))
        is_salt = truth.sel(near) == model["vs"][SALT]
        crest = is_salt.sel(depth=is_salt.any(("x", "y")).idxmax())
        gap = np.hypot(crest.x - peak.x, crest.y - peak.y).T.where(crest).min()
        column = earth.vs.sel(x=peak.x, y=peak.y)
        tops = [
            float(
                column.depth.where(column > usual + share * (2500 - usual))
                .sel(depth=slice(900, None))
                .min()
            )
            for share in (0.5, 0.25)
        ]
        print(
            f"  {name}: excess {float(peak):.0%}, {float(gap):.0f} m from its crest; "
            f"top at {tops[0]:.0f} m (a quarter of the contrast at {tops[1]:.0f} m), "
            f"truly {float(crest.depth) - 100:.0f} m"
        )
    truth = truth.sel(depth=earth.depth + 1, x=earth.x, y=earth.y, method="nearest")
    truth = truth.assign_coords(depth=earth.depth, x=earth.x, y=earth.y)
    figure = section_comparison_figure(earth.vs, truth, (56.4e3, 26.5e3))
    (output / "salt_sections.png").write_bytes(png(figure))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--output", type=Path, default=Path("bench-output"))
    arguments = parser.parse_args()
    model = dict(np.load(arguments.model))
    velocity = local_velocities(model)
    gathers = membrane_gathers(velocity, GRID, SOURCES, TIME, peak_frequency=0.35)
    cube = phase_velocity(gathers, frequencies=sorted({*BACKGROUND, *FIGURE_10, *FOR_INVERSION}))
    maps = [velocity(frequency) for frequency in cube.frequency.values]
    truth = xr.DataArray(np.array(maps), cube.phase_velocity.coords, cube.phase_velocity.dims)

    shallow = model["material"][model["depth"] < 6e3] == SALT
    clear = on_nodes(model, 300 * distance_transform_edt(~shallow.any(axis=0))) > 3e3
    print("Background: the median 3 km or more from shallow salt, against the reference")
    for frequency, expected in BACKGROUND.items():
        found = np.nanmedian(cube.phase_velocity.sel(frequency=frequency).values[clear])
        print(f"  {frequency:.2f} Hz  {found:7.1f}  {expected:7.1f}  {found / expected - 1:+.2%}")

    print(f"Contrast of each body in %, recovered (true), at {FIGURE_10} Hz")
    for name, (x, y) in BODIES.items():
        near = {"x": slice(x - 7e3, x + 7e3), "y": slice(y - 7e3, y + 7e3)}
        found, true = (
            100 * (maps.sel(near).quantile(0.998, ("x", "y")) / maps.median(("x", "y")) - 1).values
            for maps in (
                cube.phase_velocity.sel(frequency=FIGURE_10),
                truth.sel(frequency=FIGURE_10),
            )
        )
        print(f"  {name}", *(f"{a:5.1f} ({b:4.1f})" for a, b in zip(found, true, strict=True)))
    arguments.output.mkdir(parents=True, exist_ok=True)
    report_inversion(model, cube, clear, arguments.output)
    ceiling = 1.05 * truth.median(("x", "y"))
    cube["phase_velocity"] = cube.phase_velocity.clip(max=ceiling)
    figure = comparison_figure(pick_frequencies(cube, FIGURE_10), truth.clip(max=ceiling))
    figure.suptitle("Phase velocity (m/s), clipped at 5 % above the background")
    (arguments.output / "salt_model.png").write_bytes(png(figure))


if __name__ == "__main__":
    main()
