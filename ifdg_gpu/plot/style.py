"""What the figures share: display units, colours and rendering."""

import io
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ifdg_gpu.datasets.arrays import HostArray

VELOCITY_LABEL = "phase velocity (m/s)"


class Unit(NamedTuple):
    name: str
    size: float
    """In SI."""

    def text(self, value: float) -> str:
        return f"{value / self.size:.6g} {self.name}"


def length_unit(dataset: xr.Dataset | xr.DataArray) -> Unit:
    span = max(np.ptp(dataset["x"].values), np.ptp(dataset["y"].values))
    return Unit("km", 1e3) if span >= 3e3 else Unit("m", 1) if span >= 2 else Unit("mm", 1e-3)


def frequency_unit(cube: xr.Dataset) -> Unit:
    return Unit("kHz", 1e3) if cube["frequency"].values.max() >= 2e3 else Unit("Hz", 1)


def time_unit(span: float) -> Unit:
    return Unit("s", 1) if span >= 1 else Unit("ms", 1e-3) if span >= 1e-3 else Unit("µs", 1e-6)


def colours(name: str) -> Any:
    """Return a colour map in which NaN is grey, a colour that no value has."""
    return mpl.colormaps[name].with_extremes(bad="0.8")


def limits(values: HostArray) -> dict[str, float]:
    """Return colour limits that a few outliers do not set."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    return {"vmin": float(low), "vmax": float(high)}


def draw_map(axes: Axes, image: xr.DataArray, unit: Unit, **style: Any) -> Any:
    """Draw a (y, x) map with north up and east to the right."""
    image = image.transpose("y", "x")
    x, y = image["x"].values / unit.size, image["y"].values / unit.size
    axes.set(aspect="equal", xlabel=f"x ({unit.name})", ylabel=f"y ({unit.name})")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    return axes.pcolormesh(x, y, image.values, **style)


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()
