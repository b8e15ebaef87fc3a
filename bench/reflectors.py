"""Both reflection methods on the survey of Carrière and Gerstoft, with records from the solver.

python -m bench.reflectors [--output bench-output]
"""

import logging
import time
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr

from bench.harness import start
from ifdg_gpu import reflectivity_image, simulate_shots
from ifdg_gpu.plot.reflectivity import FIGURES
from ifdg_gpu.plot.style import png
from ifdg_gpu.simulation import air_gun
from tests.support import air_gun_surveys as paper

PEAK, CELL, GUN_DEPTH = 28.0, 2.0, 6.0
VS = [600, 650, 800, 1000]
DENSITY = [1600, 1950, 1350, 1900]  # the third layer is light enough for a negative reflection


def one_shot():
    """Over flat layers, one shot's offsets make up the whole survey."""
    depth = np.arange(CELL / 2, 1500, CELL)
    layer = np.searchsorted(air_gun.WATER_DEPTH + np.cumsum([0, *air_gun.THICKNESS]), depth)
    columns = {"vp": [1500, *air_gun.VP], "vs": [0, *VS], "density": [1030, *DENSITY]}
    earth = xr.Dataset(
        {name: ("depth", np.array(values, float)[layer]) for name, values in columns.items()},
        {"depth": depth, "x": np.arange(-100, 2950, CELL)},
    )
    return simulate_shots(
        earth,
        sources=[(0, GUN_DEPTH)],
        receivers=[(x, np.nan) for x in np.arange(0, 2901, 25.0)],
        source_type="P",
        components="PZ",
        peak_frequency=PEAK,
        duration=3,
        sample_interval=air_gun.INTERVAL / 2,
    )


def survey_of(shot):
    """Add the bubble, sample at 5 ms, and lay the traces out as the paper's 221 shots."""
    traces = shot.amplitude.isel(source=0).transpose("component", "station", "time")
    frequency = scipy.fft.rfftfreq(size := 2 * traces.time.size, air_gun.INTERVAL / 2)
    late = np.exp(-2j * np.pi * frequency * 0.12)
    bubble = 1 + np.exp(-((frequency / 45) ** 2)) * (0.7 * late + 0.3 * late**2)
    fired = scipy.fft.irfft(scipy.fft.rfft(traces.values, size) * bubble * (frequency < 100))
    traces = traces.copy(data=fired[..., : size // 2]).isel(time=slice(0, None, 2))
    places = xr.DataArray(air_gun.SHOTS, dims="source")
    sensors = xr.DataArray(air_gun.SENSORS, dims="sensor")
    offset = (abs(places - sensors) / 25).round().astype(int)
    amplitude = traces.reset_coords(drop=True).isel(station=offset).rename(sensor="station")
    coords = {"x": ("station", air_gun.SENSORS), "y": ("station", 0 * air_gun.SENSORS)}
    coords |= {"source_x": places, "source_y": 0 * places, "source_depth": 0 * places + GUN_DEPTH}
    return xr.Dataset({"amplitude": amplitude.transpose("source", ...)}, coords)


def main():
    output = Path(start(__doc__, output="bench-output").output)
    output.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    started = time.perf_counter()
    clean = survey_of(one_shot())
    print(f"Simulated in {time.perf_counter() - started:.0f} s")
    gain = xr.DataArray([1, 3], dims="component")
    hard = paper.with_distant_survey(clean.assign(amplitude=clean.amplitude * gain))
    for title, gathers in (("clean", clean), ("gain-and-distant-survey", hard)):
        sections = []
        for name, data, choice in (
            ("updown", gathers, {"method": "updown"}),
            ("interferometry of P", gathers, {}),
            ("interferometry of Z", gathers, {"component": "Z"}),
            *[("sliding windows", paper.as_records(gathers), {})] * (gathers is clean),
        ):
            started = time.perf_counter()
            sections.append(section := reflectivity_image(data, **air_gun.MODEL, **choice))
            seconds = time.perf_counter() - started
            times, values = paper.picks(section.sel(x=slice(0, 250)))
            errors, is_right = 1e3 * (times - air_gun.TIMES), values * air_gun.COEFFICIENTS > 0
            print(
                f"{title}, {name}: {seconds:.1f} s; worst errors {abs(errors).max(axis=0).round()} "
                f"ms; right polarity in {is_right.sum()} of {is_right.size} picks"
            )
        for kind, draw in FIGURES.items():
            (output / f"reflectors-{title}-{kind}.png").write_bytes(png(draw(sections)))


if __name__ == "__main__":
    main()
