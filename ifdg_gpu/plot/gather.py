"""A gather with the torus drawn on it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid
from ifdg_gpu.datasets.cube import node_dims
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.gradiometry.settings import SIDES
from ifdg_gpu.gradiometry.windowing.torus import Torus, pass_band
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.plot.style import colours, draw_map, length_unit, time_unit

_MOST_LAGS_DRAWN, _MOST_TRACES_DRAWN = 2000, 300


def _loudest_lag(
    reader: BlockReader, source: int, offsets: HostArray, lags: HostArray, sign: int
) -> float:
    """Return when most of some traces at middling offsets peak, on one side."""
    peaks = []
    for node in np.argsort(np.abs(offsets - np.median(offsets)), axis=None)[:5].tolist():
        i, j = divmod(node, offsets.shape[1])
        trace = reader.read_traces(source, slice(i, i + 1), slice(j, j + 1), slice(None)).ravel()
        peaks.append(lags[np.argmax(np.nan_to_num(np.abs(trace), posinf=0) * (sign * lags >= 0))])
    return float(np.median(peaks))


def gather_figure(gathers: xr.Dataset, source: int, torus: Torus | None, side: str) -> Figure:
    """Draw a time slice of one component, and the traces through the source or by offset."""
    geometry, reader = Geometry.of(gathers), BlockReader(gathers)
    grid, time = geometry.nodes, geometry.time
    if time is None or geometry.sources is None:
        raise InputError("Only gathers in time, with source positions, can be drawn.")
    if not 0 <= source < geometry.source_count:
        raise InputError(f"There is no source {source}; choose 0 to {geometry.source_count - 1}.")
    position, signs = geometry.sources[source], SIDES[side]
    offsets = grid.offsets(position)
    if torus is not None:
        lag = signs[0] * float(np.mean(pass_band(torus, np.median(offsets))))
    else:
        lag = _loudest_lag(reader, source, offsets, time.values, signs[0])
    sample = int(np.abs(time.values - lag).argmin())
    lag = time.values[sample]

    figure = Figure(figsize=(12, 5), layout="constrained")
    plan_view, section = figure.subplots(1, 2)
    length, seconds = length_unit(gathers), time_unit(time.span)
    everywhere = slice(None)
    snapshot = reader.read_traces(source, everywhere, everywhere, slice(sample, sample + 1))
    dims = node_dims(gathers)
    values = snapshot.reshape([gathers.sizes[dim] for dim in dims])
    image = xr.DataArray(values, {name: gathers[name].variable for name in "xy"}, dims)
    clip = float(np.percentile(np.abs(np.nan_to_num(snapshot)), 99.8)) or 1.0
    draw_map(plan_view, image, length, cmap=colours("RdBu_r"), vmin=-clip, vmax=clip)
    plan_view.set_title(f"source {source} at a lag of {lag / seconds.size:.3g} {seconds.name}")
    plan_view.set(xlim=plan_view.get_xlim(), ylim=plan_view.get_ylim())
    plan_view.plot(*position / length.size, "k*", markersize=12)

    lags = slice(None, None, -(-time.size // _MOST_LAGS_DRAWN))
    if isinstance(grid, Grid):
        row = int(np.abs(grid.y.values - position[1]).argmin())
        traces = reader.read_traces(source, slice(row, row + 1), everywhere, lags)[0]
        x = grid.x.values
        along = offsets[row]
        name = "x"
        title = f"y = {length.text(grid.y.values[row])}"
    else:
        wanted = np.linspace(offsets.min(), offsets.max(), _MOST_TRACES_DRAWN)
        order = np.argsort(offsets[0])
        picks = order[np.unique(np.searchsorted(offsets[0, order], wanted))]
        traces = reader.read_traces(source, everywhere, everywhere, lags)[0, picks]
        x, along, name, title = offsets[0, picks], offsets[0, picks], "offset", "all azimuths"
    traces, x = np.nan_to_num(traces), x / length.size
    peaks = np.abs(traces).max(axis=1, keepdims=True)
    scaled = traces / np.where(peaks > 0, peaks, 1)
    section.pcolormesh(
        x, time.values[lags] / seconds.size, scaled.T, cmap="RdBu_r", vmin=-1, vmax=1
    )
    section.set(xlabel=f"{name} ({length.name})", ylabel=f"lag ({seconds.name})")
    section.set(xlim=section.get_xlim(), ylim=section.get_ylim()[::-1])
    section.set_title(f"{title}, each trace scaled to its peak")
    if torus is None:
        return figure

    for extra, style, label in ((0, "-", "torus"), (torus.taper or 0, ":", "end of its taper")):
        begin, end = pass_band(torus, along)
        for edge in (sign * edge for sign in signs for edge in (begin - extra, end + extra)):
            (line,) = section.plot(x, edge / seconds.size, "k", linestyle=style, linewidth=1)
        line.set_label(label)
        outer = (abs(lag) - torus.outer_time + extra) * torus.outer_velocity
        inner = (abs(lag) - torus.inner_time - extra) * torus.inner_velocity
        for radius in (radius for radius in (inner, outer) if radius > 0):
            centre = position[0] / length.size, position[1] / length.size
            plan_view.add_patch(Circle(centre, radius / length.size, fill=False, linestyle=style))
    section.legend(loc="upper right")
    return figure
