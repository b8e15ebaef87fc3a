"""Beams: power over slowness and azimuth, or over time for a line."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ifdg_gpu.plot.style import colours, frequency_unit

_COLUMNS = 4


def beam_figure(beams: xr.Dataset) -> Figure:
    count, is_line, hertz = beams.sizes["frequency"], "time" in beams.dims, frequency_unit(beams)
    columns = 1 if is_line else min(count, _COLUMNS)
    rows, slowness = math.ceil(count / columns), 1e3 * beams["slowness"].values
    size = (11, 0.6 + 3 * rows) if is_line else (4.8 * columns, 0.5 + 4 * rows)
    figure = Figure(figsize=size, layout="constrained")
    for index, frequency in enumerate(beams["frequency"].values):
        axes = figure.add_subplot(rows, columns, index + 1, polar=not is_line)
        power = beams["power"].values[index]
        style = {"cmap": colours("magma"), "vmin": 0, "vmax": np.nan_to_num(power).max() or 1}
        if is_line:
            drawn = axes.pcolormesh(beams["time"].values, slowness, power.T, **style)
            axes.set_ylabel("slowness (s/km)")
        else:
            drawn = axes.pcolormesh(np.radians(beams["azimuth"].values), slowness, power, **style)
            axes.set(theta_zero_location="N", theta_direction=-1, ylim=(0, slowness[-1]))
            axes.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
            axes.tick_params(axis="y", colors="white")
            axes.grid(alpha=0.3)
        axes.set_title(f"{frequency / hertz.size:.3g} {hertz.name}")
        figure.colorbar(drawn, label="share of the power", shrink=1 if is_line else 0.7)
    if is_line:
        figure.suptitle(f"Positive slowness: from azimuth {beams.attrs['line_azimuth']:.0f}°")
    else:
        figure.suptitle("Where waves come from, and slowness (s/km)")
    return figure


def describe_beams(beams: xr.Dataset) -> dict[str, str]:
    """Return the strongest wave at each frequency."""
    mean = beams["power"].fillna(0)
    mean = mean.mean("time") if "time" in beams.dims else mean
    facts = {}
    for power in mean:
        peak = power.isel(power.argmax(power.dims))
        slowness, title = float(peak["slowness"]), f"At {float(peak['frequency']):g} Hz"
        if "azimuth" in beams.dims:
            direction = f"from azimuth {float(peak['azimuth']):.0f}"
        else:
            direction = (
                f"along the line, from {beams.attrs['line_azimuth'] + 180 * (slowness < 0):.0f}"
            )
        wave = f"{1 / abs(slowness):.0f} m/s {direction} degrees" if slowness else "no moveout"
        facts[title] = f"{wave}, with {float(peak):.0%} of the power" if peak > 0 else "no power"
    return facts
