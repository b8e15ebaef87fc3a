"""Figures that only a whole survey has: its uptime, its modes, and its half stacks."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.dispersion.panel import dispersion_panel
from ifdg_gpu.gradiometry.halves import Agreement
from ifdg_gpu.plot.panel import panel_figure
from ifdg_gpu.plot.style import (
    VELOCITY_LABEL,
    colour_bar,
    colours,
    draw_map,
    frequency_unit,
    length_unit,
    mark_map,
    unit_of_span,
    velocity_limits,
)

_MOST_NAMES, _SOURCES_IN_AN_IMAGE = 30, 8


def array_figure(
    places: HostArray,
    sources: HostArray | None,
    names: Sequence[str] = (),
    uptime: HostArray | None = None,
    span: Sequence[str] = (),
) -> Figure:
    """Draw the stations (m). `uptime` is the share that each recorded of equal parts of `span`."""
    figure = Figure(figsize=(5.5 if uptime is None else 12, 5), layout="constrained")
    plan, *rest = figure.subplots(1, 1 + (uptime is not None), squeeze=False)[0]
    unit = unit_of_span(float(np.ptp(places, axis=0).max()))
    plan.scatter(*(places / unit.size).T, np.clip(4000 / len(places), 0.5, 30), "C0", linewidths=0)
    mark_map(plan, unit, sources, None)
    plan.set(aspect="equal", xlabel=f"x ({unit.name})", ylabel=f"y ({unit.name})")
    plan.set_title(f"{len(places):,} stations; stars are virtual sources")
    plan.ticklabel_format(useOffset=False, style="plain")
    plan.locator_params(nbins=5)
    if uptime is not None:
        start, end = (np.datetime64(time, "ms") for time in span)
        times = start + (end - start) * np.linspace(0, 1, uptime.shape[1] + 1)
        rows = np.arange(len(names) + 1) - 0.5
        with mpl.rc_context({"date.converter": "concise"}):
            drawn = rest[0].pcolormesh(times, rows, 100 * uptime, cmap="Blues", vmin=0, vmax=100)
        shown = range(0, len(names), -(-len(names) // _MOST_NAMES))
        rest[0].set_yticks(shown, [names[n] for n in shown], fontsize=7, parse_math=False)
        rest[0].set(xlabel="time (UTC)", title="uptime")
        rest[0].invert_yaxis()
        figure.colorbar(drawn, label="recorded (%)")
    return figure


def median_curves(velocity: xr.DataArray, label: str) -> dict[str, xr.DataArray]:
    """Return each mode's median over the array, by a label in which {} is its number."""
    velocity = velocity if "mode" in velocity.dims else velocity.expand_dims(mode=[0])
    return {
        label.format(own["mode"].item()): xr.DataArray(
            [float(at.median()) for at in own.transpose("frequency", ...)],
            {"frequency": own["frequency"].values},
        )
        for own in velocity.transpose("mode", ...)
    }


def modes_on_image(gathers: xr.Dataset, cube: xr.Dataset, earth: xr.Dataset, side: str) -> Figure:
    """Draw the mapped and the modelled modes over the dispersion image of several gathers."""
    geometry, hertz = Geometry.of(gathers), cube["frequency"].values
    curves = median_curves(cube["phase_velocity"], "mode {}, median of the maps")
    known = np.concatenate([curve.dropna("frequency") for curve in curves.values()])
    if geometry.sources is None or not known.size:
        raise InputError("it needs the sources' positions, and a map.")
    if geometry.time is not None:
        highest = min(1.1 * hertz.max(), 0.5 / geometry.time.spacing)
        hertz = np.linspace(0.85 * hertz.min(), highest, 80)
    panel = dispersion_panel(
        gathers,
        frequencies=hertz,
        velocities=np.linspace(0.6 * known.min(), max(2.5 * known.min(), 1.2 * known.max()), 300),
        source=list(range(geometry.source_count))[
            :: geometry.source_count // _SOURCES_IN_AN_IMAGE + 1
        ],
        side=side,
        backend="cpu",
    )
    lines = median_curves(earth["predicted_velocity"], "mode {} of the Earth model")
    return panel_figure(panel, curves, lines)


def halves_figure(first: xr.Dataset, second: xr.Dataset, found: Agreement) -> Figure:
    """Draw both halves' maps in the middle of the band, and their difference beside the errors."""
    figure = Figure(figsize=(13.5, 4), layout="constrained")
    *maps, sizes = figure.subplots(1, 3)
    unit, length = frequency_unit(first), length_unit(first)
    common = np.flatnonzero(np.isfinite(found.measured))
    middle = {"mode": 0, "frequency": common[len(common) // 2]}
    images = [
        own["phase_velocity"].isel(middle, missing_dims="ignore").load() for own in (first, second)
    ]
    scale = velocity_limits(np.array(images))
    for axes, image, name in zip(maps, images, ("first", "second"), strict=True):
        drawn = draw_map(axes, image, length, cmap=colours("viridis"), **scale)
        axes.set_title(f"{name} half, {float(image['frequency']) / unit.size:.3g} {unit.name}")
    colour_bar(figure, drawn, ax=maps, label=VELOCITY_LABEL)
    hertz = first["frequency"].values / unit.size
    sizes.plot(hertz, 100 * found.total, "k-", label="whole error bar")
    sizes.plot(hertz, 100 * found.expected, "C0-", label="its part from noise")
    sizes.plot(hertz, 100 * found.measured, "C1o", ms=3, label="noise seen between the halves")
    sizes.set(xlabel=f"frequency ({unit.name})", ylabel="median error (%)", ylim=(0, None))
    sizes.grid(alpha=0.3)
    sizes.legend()
    return figure
