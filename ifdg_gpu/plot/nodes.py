"""What was found of the nodes."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.cube import NodeStatus
from ifdg_gpu.gradiometry.maps.warnings import odd_gains_and_clocks
from ifdg_gpu.plot.style import colour_bar, colours, draw_map, frequency_unit, length_unit

_MARKS = {
    NodeStatus.DEAD: ("x", "black"),
    NodeStatus.NOISY: ("o", "tab:orange"),
    NodeStatus.REVERSED: ("v", "tab:purple"),
}


def describe_nodes(cube: xr.Dataset) -> str | None:
    if "node_status" not in cube:
        return None
    found = cube["node_status"].values
    return ", ".join(f"{(found == status).sum():,} {status.name.lower()}" for status in _MARKS)


def suspect_nodes(cube: xr.Dataset) -> list[tuple[str, str, str, str]]:
    """Return the name, the fault, the gain and the clock error of each, the worst kinds first."""
    if "node_status" not in cube:
        return []
    gain = abs(cube["node_gain"].isel(frequency=cube.sizes["frequency"] // 2))
    clock = cube.get("node_clock", xr.zeros_like(gain))
    arrays = xr.broadcast(cube["node_status"], gain, clock, cube["x"], cube["y"])
    status, gains, clocks, x, y = (own.values.ravel() for own in arrays)
    is_off, is_late = odd_gains_and_clocks(np.log(np.where(gains > 0, gains, 1)), clocks)
    rows = []
    for n in sorted(np.flatnonzero((status > 0) | is_late | is_off), key=lambda n: not status[n]):
        name = str(cube["station"].values[n]) if "station" in cube.coords else ""
        faults = [NodeStatus(status[n]).name.lower()] if status[n] else []
        faults += ["gain"] * bool(is_off[n]) + ["clock"] * bool(is_late[n])
        rows.append(
            (
                name or f"x = {x[n]:.0f} m, y = {y[n]:.0f} m",
                ", ".join(faults),
                f"{gains[n]:.2f}" if gains[n] > 0 else "",
                f"{1e3 * clocks[n]:+.3g}" if abs(clocks[n]) > 0 else "",
            )
        )
    return rows


def nodes_figure(cube: xr.Dataset) -> Figure:
    """Draw the gains in the middle of the band, any clock errors, and where the bad nodes are."""
    has_clocks = "node_clock" in cube and bool((abs(cube["node_clock"]) > 0).any())
    figure = Figure(figsize=(12 + 5 * has_clocks, 5), layout="compressed")
    left, *between, right = figure.subplots(1, 2 + has_clocks, sharex=True, sharey=True)
    middle = cube["node_gain"].isel(frequency=cube.sizes["frequency"] // 2).load()
    length, hertz, gains = length_unit(cube), frequency_unit(cube), 100 * (abs(middle) - 1)
    clip = max(float(np.percentile(np.abs(np.nan_to_num(gains.values)), 99)), 1)
    drawn = draw_map(left, gains, length, cmap=colours("RdBu_r"), vmin=-clip, vmax=clip)
    colour_bar(figure, drawn, label="gain above the neighbours' (%)")
    left.set_title(f"gains at {float(middle['frequency']) / hertz.size:.3g} {hertz.name}")
    for panel in between:
        clocks = 1e3 * cube["node_clock"].load()
        clip = float(np.percentile(np.abs(clocks.values[np.abs(clocks.values) > 0]), 99))
        drawn = draw_map(panel, clocks, length, cmap=colours("RdBu_r"), vmin=-clip, vmax=clip)
        colour_bar(figure, drawn, label="late by (ms)")
        panel.set_title("clocks")
        panel.label_outer()

    draw_map(right, xr.zeros_like(gains), length, cmap="Greys", vmin=-0.1, vmax=1)
    x, y, status = (a.values for a in xr.broadcast(cube["x"], cube["y"], cube["node_status"]))
    for kind, (marker, colour) in _MARKS.items():
        found, name = status == kind, kind.name.lower()
        size = float(np.clip(4000 / max(found.sum(), 1), 1, 30))
        places = x[found] / length.size, y[found] / length.size
        right.scatter(*places, size, colour, marker=marker, label=f"{found.sum():,} {name}")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    right.set_title("bad nodes")
    right.label_outer()
    return figure
