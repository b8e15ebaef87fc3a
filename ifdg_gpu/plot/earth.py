"""Figures of an Earth model: depth slices, sections, profiles and the chains behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ifdg_gpu.dispersion.inversion.results import WORST_R_HAT
from ifdg_gpu.plot.cube import Point, line_through
from ifdg_gpu.plot.style import (
    VELOCITY_LABEL,
    colour_bar,
    colours,
    draw_map,
    frequency_unit,
    length_unit,
    limits,
    mark_map,
    unit_of_span,
    velocity_limits,
)

_LABEL = "vs (m/s)"


def rock_scale(*images: xr.DataArray) -> dict[str, Any]:
    """Return the colours of vs. Water is below the scale, and pale blue."""
    values = np.concatenate([image.values[image.values > 0] for image in images])
    scale = velocity_limits(values)
    scale["vmin"] = min(scale["vmin"], float(values.min(initial=np.inf)))
    return {"cmap": colours("viridis").with_extremes(under="#dcefff"), **scale}


def _on_scale(vs: xr.DataArray, scale: dict[str, Any]) -> xr.DataArray:
    """Keep slow sediment from passing for water."""
    # Rounded to float32, the limit itself may lie under the scale.
    return vs.clip(min=scale["vmin"] * (1 + 1e-6)).where(vs != 0, -1)


def pick_depths(earth: xr.Dataset, wanted: Sequence[float] | None) -> xr.Dataset:
    """Load the slices nearest to the depths wanted (m), or four through the better known part."""
    depth = earth["depth"].values
    if wanted is None:
        share = (earth["vs"] > 0).mean([dim for dim in earth["vs"].dims if dim != "depth"]).values
        known = depth[share >= share.max() / 2]
        wanted = (known.min() + np.ptp(known) * np.array([0.08, 0.22, 0.4, 0.6])).tolist()
    return earth.isel(depth=np.unique([np.abs(depth - z).argmin() for z in wanted]))


def slices_figure(slices: xr.Dataset, point: Point | None = None) -> Figure:
    """Draw vs, and its error if there is one, at each depth of `slices`."""
    names, count = [name for name in ("vs", "vs_std") if name in slices], slices.sizes["depth"]
    figure = Figure(figsize=(0.9 + 3.4 * count, 2.9 * len(names)), layout="compressed")
    axes = figure.subplots(len(names), count, squeeze=False, sharex=True, sharey=True)
    unit = unit_of_span(float(slices["depth"].max()))
    for n, panels in enumerate(axes.T):
        for panel, name in zip(panels, names, strict=True):
            image = slices[name].isel(depth=n).load()
            style = {"cmap": colours("magma"), **limits(image.values), "vmin": 0}
            if name == "vs":
                image = _on_scale(image, style := rock_scale(image))
            drawn = draw_map(panel, image, length_unit(slices), **style)
            label = _LABEL if name == "vs" else "standard error (m/s)"
            colour_bar(figure, drawn, label=label * (n == count - 1))
            panel.label_outer()
        mark_map(panels[0], length_unit(slices), None, point)
        panels[0].set_title(f"depth {unit.text(float(slices['depth'][n]))}")
    return figure


def draw_section(axes: Axes, line: xr.DataArray, along: str, **scale: Any) -> Any:
    length, down = length_unit(line), unit_of_span(float(line["depth"].max()))
    places = line[along].values / length.size, line["depth"].values / down.size
    drawn = axes.pcolormesh(*places, _on_scale(line, scale).transpose("depth", ...), **scale)
    across = "y" if along == "x" else "x"
    title = f"{across} = {length.text(float(line[across]))}" if across in line.coords else ""
    axes.set(xlabel=f"{along} ({length.name})", ylabel=f"depth ({down.name})", title=title)
    axes.yaxis.set_inverted(True)
    axes.locator_params("x", nbins=6)
    axes.ticklabel_format(useOffset=False, style="plain")
    return drawn


def _lines(vs: xr.DataArray, point: Point) -> dict[str, xr.DataArray]:
    """Return the sections through a point, down to where they are mostly unknown."""
    if vs.ndim == 2 and "station" not in vs.dims:
        lines = {along: vs for along in "xy" if along in vs.dims}
    else:
        lines = {a: line_through(vs, point, a) for a in "xy" if np.ptp(vs[a].values) > 0}
    lines = {along: line.load().sortby("depth") for along, line in lines.items()}
    last = max(np.flatnonzero(v.notnull().any(a)).max(initial=1) for a, v in lines.items())
    return {along: line.isel(depth=slice(last + 2)) for along, line in lines.items()}


def depth_sections_figure(vs: xr.DataArray, point: Point) -> Figure:
    """Draw vs against distance and depth along the lines through a point."""
    figure, lines = Figure(figsize=(12, 4), layout="constrained"), _lines(vs, point)
    panels = figure.subplots(1, len(lines), sharey=True, squeeze=False)[0]
    for panel, (along, line) in zip(panels, lines.items(), strict=True):
        drawn = draw_section(panel, line, along, **rock_scale(*lines.values()))
        panel.label_outer()
    colour_bar(figure, drawn, ax=panels, label=_LABEL)
    return figure


def section_comparison_figure(vs: xr.DataArray, truth: xr.DataArray, point: Point) -> Figure:
    """Draw the true sections through a point beside the recovered ones, in the same colours."""
    figure, lines = Figure(figsize=(12, 6), layout="constrained"), _lines(vs, point)
    axes = figure.subplots(len(lines), 2, sharey=True, squeeze=False)
    for panels, (along, line) in zip(axes, lines.items(), strict=True):
        true = line_through(truth, point, along).sel(depth=line["depth"])
        for panel, name, image in zip(panels, ("True", "Recovered"), (true, line), strict=True):
            drawn = draw_section(panel, image, along, **rock_scale(truth))
            panel.set_title(f"{name}, {panel.get_title()}")
        panels[1].set_ylabel("")
    colour_bar(figure, drawn, ax=axes, label=_LABEL, aspect=35)
    return figure


def _place_of(column: xr.Dataset) -> str:
    places = {name: float(column[name]) for name in "xy" if name in column.coords}
    unit = unit_of_span(max([2, *map(abs, places.values())]))
    return ", ".join(f"{name} = {unit.text(value)}" for name, value in places.items()) or "model"


def profiles_figure(columns: Sequence[xr.Dataset]) -> Figure:
    """Draw each column's vs with two standard errors, and its fit if it has one."""
    has_fit = "velocity_residual" in columns[0]
    figure = Figure(figsize=(5 + 6 * has_fit, 5), layout="constrained")
    panels = figure.subplots(1, 1 + has_fit, squeeze=False)[0]
    down = unit_of_span(float(columns[0]["depth"].max()))
    for n, column in enumerate(columns):
        vs, depth = column["vs"].where(column["vs"] > 0), column["depth"].values / down.size
        label = _place_of(column) + " (no value)" * bool(vs.isnull().all())
        panels[0].plot(vs, depth, color=f"C{n}", label=label)
        if "vs_std" in column:
            band = vs - 2 * column["vs_std"], vs + 2 * column["vs_std"]
            panels[0].fill_betweenx(depth, *band, color=f"C{n}", alpha=0.2, linewidth=0)
        if has_fit:
            unit = frequency_unit(column)
            predicted = column["predicted_velocity"].transpose("frequency", ...)
            hertz = column["frequency"].values / unit.size
            for curve in np.atleast_2d(predicted.values.T):
                panels[1].plot(
                    hertz[np.isfinite(curve)], curve[np.isfinite(curve)], color=f"C{n}", lw=1
                )
            observed = predicted + column["velocity_residual"]
            errors = 2 * column.get("velocity_std", observed * np.nan).transpose(*observed.dims)
            for curve, bars in zip(
                *(np.atleast_2d(a.values.T) for a in (observed, errors)), strict=True
            ):
                panels[1].errorbar(hertz, curve, bars, fmt="o", ms=3, lw=0.8, color=f"C{n}")
            panels[1].set(xlabel=f"frequency ({unit.name})", ylabel=VELOCITY_LABEL)
            panels[1].set_title("Observed (dots, with two standard errors) and predicted")
    panels[0].set(xlabel=_LABEL, ylabel=f"depth ({down.name})", title="Shear velocity")
    panels[0].invert_yaxis()
    panels[0].legend(title="bands: two standard errors" if "vs_std" in columns[0] else None)
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure


def convergence_figure(column: xr.Dataset) -> Figure:
    """Draw the chains of one column, and how well they agree."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    trace, knots, agreement = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    trace.plot(column["sample_misfit"].transpose("sample", "chain"), linewidth=0.7)
    trace.set(xlabel="sample", ylabel="RMS residual (standard errors)")
    counts = np.nan_to_num(column["sample_knots"].transpose("sample", "chain").values)
    knots.hist(counts, np.arange(1.5, counts.max() + 2), stacked=True)
    knots.set(xlabel="knots", ylabel="samples, by chain")
    knots.locator_params(axis="x", integer=True)
    down = unit_of_span(float(column["depth"].max()))
    agreement.plot(column["r_hat"], column["depth"] / down.size, color="black")
    agreement.axvline(WORST_R_HAT, color="firebrick", linestyle="--")
    agreement.set(xlabel="split R-hat", ylabel=f"depth ({down.name})")
    agreement.invert_yaxis()
    figure.suptitle(
        f"{_place_of(column)}: {float(column['acceptance']):.0%} accepted, at least "
        f"{float(column['effective_samples']):.0f} independent samples at each depth"
    )
    return figure
