"""Sections of reflectivity, and the gathers that they are stacked from."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.plot.style import colours

CAPTIONS = {
    "sections": "Reflectivity and its fold. Red is a rise of impedance, and grey is not imaged.",
    "gather": "One gather before moveout, without its direct arrival.",
}


def _method(section: xr.Dataset) -> str:
    settings = stored_settings(section)
    if settings.get("method") == "updown":
        return "Up/down deconvolution"
    in_windows = ", sliding windows" if settings.get("window") else ""
    return f"Interferometry of {settings.get('component', 'P')}{in_windows}"


def _clip(values: HostArray) -> float:
    return float(np.percentile(np.abs(np.nan_to_num(values)), 99.7)) or 1.0


def sections_figure(sections: Sequence[xr.Dataset]) -> Figure:
    """Side by side, on one scale."""
    figure = Figure(figsize=(1.5 + 5 * len(sections), 7.5), layout="constrained")
    folds, images = figure.subplots(
        2, len(sections), sharex=True, sharey="row", squeeze=False, height_ratios=[1, 6]
    )
    clip = max(_clip(section["reflectivity"].values) for section in sections)
    for section, above, axes in zip(sections, folds, images, strict=True):
        x, time = section["x"].values, section["time"].values
        values = section["reflectivity"].transpose("time", "x").values
        drawn = axes.pcolormesh(x, time, values, cmap=colours("RdBu_r"), vmin=-clip, vmax=clip)
        axes.set(xlabel="distance along the line (m)", ylim=(time[-1], 0), facecolor="0.8")
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.locator_params(axis="x", nbins=5)
        above.step(x, section["fold"].max("time"), where="mid", color="0.3")
        above.plot(section["sensor_x"], 0 * section["sensor_x"], "kv", clip_on=False)
        above.set_title(_method(section))
    folds[0].set(ylabel="highest fold", ylim=(0, None))
    images[0].set_ylabel("two-way time below the seabed (s)")
    _add_depths(images[-1], sections[-1])
    figure.colorbar(drawn, ax=images, label="reflected over direct pressure", shrink=0.6)
    return figure


def _add_depths(axes: Axes, section: xr.Dataset) -> None:
    time, depth = section["time"].values, section["depth"].values - section["depth"].values[0]
    ticks = axes.yaxis.get_major_locator().tick_values(0, depth[-1])
    ticks = [tick for tick in ticks if 0 <= tick <= depth[-1]]
    right = axes.secondary_yaxis("right")
    right.set_ticks(np.interp(ticks, depth, time), [f"{tick:g}" for tick in ticks])
    right.set_ylabel("depth below the seabed (m)")


def gathers_figure(sections: Sequence[xr.Dataset]) -> Figure:
    figure = Figure(figsize=(6.5 * len(sections), 7), layout="constrained")
    for part, section in zip(
        figure.subfigures(1, len(sections), squeeze=False)[0], sections, strict=True
    ):
        grid = part.add_gridspec(2, 2, width_ratios=[5, 1], height_ratios=[1, 6])
        axes = part.add_subplot(grid[1, 0])
        gather = section["gather"].transpose("lag", "shot").values
        offset, lag, taper = (section[name].values for name in ("offset", "lag", "taper"))
        axes.pcolormesh(offset, lag, gather, cmap="RdBu_r", vmin=-_clip(gather), vmax=_clip(gather))
        axes.set(xlabel="shot's offset (m)", ylabel="lag (s)", ylim=(lag[-1], lag[0]))
        above = part.add_subplot(grid[0, 0], sharex=axes)
        above.set(ylim=(0, 1.1), title=section["gather"].attrs.get("long_name", ""))
        if stored_settings(section).get("method") == "updown":
            above.set_axis_off()
            continue
        above.plot(offset, taper, color="0.3")
        above.set_ylabel("taper")
        beside = part.add_subplot(grid[1, 1], sharey=axes, xticks=[], xlabel="sum")
        beside.plot(gather @ (taper * np.gradient(offset)), lag, color="k", linewidth=0.8)
        beside.tick_params(labelleft=False)
    return figure


FIGURES = {"sections": sections_figure, "gather": gathers_figure}


def describe_section(section: xr.Dataset) -> dict[str, str]:
    settings, x = stored_settings(section), section["x"].values
    edits = {"read": 0, "repaired": 0, "rejected": 0} | json.loads(section.attrs.get("edits", "{}"))
    return {
        "Method": _method(section),
        "Sensors": f"{int(section['calibration'].count())} of {section.sizes['sensor']} used",
        "Windows" if settings.get("window") else "Traces": (
            "{read:,} read, {repaired:,} repaired, {rejected:,} rejected".format_map(edits)
        ),
        "Band": f"{settings['fmin']:.3g} to {settings['fmax']:.3g} Hz",
        "Section": f"{x.min():.8g} to {x.max():.8g} m every {settings['spacing']:.4g} m, down to "
        f"{settings['max_time']:.3g} s",
        "Fold": f"up to {int(section['fold'].max())}",
        "Muted": section.attrs.get("muted", ""),
        "Backend": section.attrs.get("backend", ""),
    }
