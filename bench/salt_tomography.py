"""The salt experiment of Pandey et al. (2026), from their starting models and from one of our own.

python -m bench.salt_tomography [--starts C,A,own] [--size short|full] [--output bench-output]
"""

import logging
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.ndimage
import xarray as xr

from bench.harness import start
from ifdg_gpu import (
    DataWarning,
    adjoint_tomography,
    invert_shear_velocity,
    open_gathers,
    phase_velocity,
    save_gathers,
    simulate_shots,
    traveltime_gradient,
)
from ifdg_gpu.io.exports.writing import write_result
from ifdg_gpu.io.tables.config import read_toml
from ifdg_gpu.plot.style import png
from ifdg_gpu.plot.tomography import FIGURES
from ifdg_gpu.simulation.survey_file import read_simulation

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"
PEAK, SALT_VS = 0.25, 2500
SHORT = slice(32e3, 96e3)
SHORT_SOURCES = 1e3 * np.array([36, 45, 53, 60, 68, 75, 83, 92])
INTERMEDIATE = slice(3e3, 5.5e3)


def salt_model(size):
    """Return the true model, its background, and the survey's sources and receivers."""
    job, earth = read_simulation(EXAMPLES / "salt-survey.toml")
    sources, receivers = (rows[:, ::2] for rows in (job.survey.sources, job.survey.receivers))
    if size == "short":
        earth, sources = earth.sel(x=SHORT), np.column_stack([SHORT_SOURCES, sources[:8, 1]])
        receivers = receivers[(receivers[:, 0] > 35.5e3) & (receivers[:, 0] < 92.5e3)]
    background = earth.isel(x=0, drop=True).broadcast_like(earth.x)
    true = earth.copy()
    # Its edges are blurred over two of the paper's cells.
    for name in ("vp", "vs", "density"):
        salt = (earth[name] - background[name]).transpose("depth", "x")
        blurred = salt.copy(data=scipy.ndimage.gaussian_filter(salt.values, (2, 4)))
        true[name] = background[name] + blurred.where(earth.depth > 1000, 0)
    return true, background, sources, receivers


def own_start(observed):
    """Gradiometry needs an area. Repeated sideways, each gather is a plane wave across one."""
    line = observed.amplitude.sel(component="Z").swap_dims(station="x").drop_vars("y")
    offset = abs(line.x - line.source_x)
    window = np.exp(-(((line.time - offset / 640) / (6 + offset / 4000)) ** 4))
    frequency = xr.DataArray(hertz := np.arange(0.1, 0.45, 0.02), {"frequency": hertz})
    spectra = xr.dot(line * window, np.exp(-2j * np.pi * frequency * line.time), dim="time")
    spectra = spectra.where(offset > 6e3).drop_vars(["source_x", "source_y", "receiver_depth"])
    y = 400.0 * np.arange(-32, 33)
    cube = phase_velocity(spectra.expand_dims(y=y).rename("amplitude"))
    return invert_shear_velocity(cube.isel(y=[32]), water_depth=800, smoothing=800)


def salt_error(vs, true):
    """Return the median and the 5 and 95 % points of the error (%) well inside the salt."""
    core = true.vs.sel(depth=INTERMEDIATE)
    error = 100 * (vs.interp_like(core) / core - 1).where(abs(core - SALT_VS) < 25)
    middle, low, high = error.quantile([0.5, 0.05, 0.95]).values
    near = float((abs(error) <= 10).sum() / error.count())
    return (
        f"median {middle:+.1f} %, 5 to 95 % from {low:+.0f} to {high:+.0f}; {near:.0%} within 10 %"
    )


def misfit(earth, observed, fmax):
    """Of all windows, so that no model gains by having some rejected."""
    found = traveltime_gradient(earth, observed, peak_frequency=PEAK, fmax=fmax, spacing="auto")
    return float((found.delay**2).sum() / 2), float(found.accepted.sum() / found.delay.count())


def main():
    arguments = start(__doc__, starts="C,A,own", size="short", output="bench-output")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DataWarning)
    (output := Path(arguments.output)).mkdir(parents=True, exist_ok=True)
    true, background, sources, receivers = salt_model(arguments.size)
    if not (store := output / f"salt-{arguments.size}.zarr").exists():
        started, duration = time.perf_counter(), {"short": 115, "full": 170}[arguments.size]
        survey = {"sources": sources, "receivers": receivers, "components": "ZX", "spacing": 50}
        save_gathers(simulate_shots(true, **survey, peak_frequency=PEAK, duration=duration), store)
        print(f"Observed data, with cells 50 m wide: {time.perf_counter() - started:.0f} s")
    observed, config = open_gathers(store).load(), read_toml(EXAMPLES / "salt-tomography.toml")
    starts = {
        "C": lambda: true.assign(vs=background.vs),
        "A": lambda: background,
        "own": lambda: own_start(observed),
    }
    for name in arguments.starts.split(","):
        first, started = starts[name](), time.perf_counter()
        last = adjoint_tomography(first, observed, **config)
        seconds, steps = time.perf_counter() - started, last.misfit.size - last.stage.size
        print(f"Model {name}: {steps} steps in {seconds:.0f} s")
        print(f"  salt at the start: {salt_error(last.vs_start, true)}")
        print(f"  after 12 stages:   {salt_error(last.vs_stage.sel(stage=12), true)}")
        print(f"  salt at the end:   {salt_error(last.vs, true)}")
        for fmax in (0.1, 0.2, 0.45):
            (before, taken), (after, kept) = (misfit(m, observed, fmax) for m in (first, last))
            print(
                f"  to {fmax:g} Hz: misfit {before:.4g} to {after:.4g} s2, down "
                f"{1 - after / before:.2%}; accepted {taken:.0%} and {kept:.0%}",
                flush=True,
            )
        write_result(last, output / f"salt-{name}.zarr")
        for kind, draw in FIGURES.items():
            (output / f"salt-{name}-{kind}.png").write_bytes(png(draw(last)))


if __name__ == "__main__":
    main()
