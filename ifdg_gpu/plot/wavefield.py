"""The figures of simulated gathers: snapshots of the wavefield, and traces."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import component_names, select_component
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.plot.gather import gather_figure
from ifdg_gpu.plot.report import View
from ifdg_gpu.plot.style import time_unit, unit_of_span

CAPTIONS = {
    "snapshot": "Vertical velocity in a section through the first source, and the seabed.",
    "gather": "A gather.",
}
_MOST_DRAWN = 6


def kinds_of(gathers: xr.Dataset) -> list[str]:
    return [kind for kind in CAPTIONS if kind != "snapshot" or kind in gathers]


def draw(gathers: xr.Dataset, kind: str, view: View) -> Figure:
    if kind == "gather":
        names = component_names(gathers)
        chosen = None if {"Z", "ZZ"} & set(names) or not names else names[0]
        return gather_figure(select_component(gathers, chosen), view.source, None, "causal")
    if "snapshot" not in gathers:
        raise InputError("These gathers hold no snapshots. Simulate them with `snapshots`.")
    return snapshot_figure(gathers)


def snapshot_figure(gathers: xr.Dataset) -> Figure:
    """Each snapshot has a colour scale of its own, because the waves spread and fade."""
    count = gathers.sizes["snapshot_time"]
    shown = gathers["snapshot"][
        np.unique(np.linspace(0, count - 1, _MOST_DRAWN).round().astype(int))
    ]
    x, depth = shown["snapshot_x"].values, shown["snapshot_depth"].values
    length, time = unit_of_span(np.ptp(x)), time_unit(float(abs(shown["snapshot_time"]).max()))
    height = float(np.clip(10 * np.ptp(depth) / np.ptp(x), 1.8, 3.5))
    figure = Figure(figsize=(12, 0.6 + height * len(shown)), layout="constrained")
    for axes, picture in zip(
        figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0], shown, strict=True
    ):
        limit = float(np.percentile(np.abs(picture), 99.8)) or 1.0
        drawn = axes.pcolormesh(
            x / length.size,
            depth / length.size,
            picture,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            shading="gouraud",
        )
        axes.plot(x / length.size, gathers["snapshot_seabed"] / length.size, color="black", lw=0.8)
        axes.set(
            xlabel=f"x ({length.name})",
            ylabel=f"depth ({length.name})",
            title=time.text(float(picture["snapshot_time"])),
        )
        axes.invert_yaxis()
        axes.label_outer()
        figure.colorbar(drawn, pad=0.01)
    return figure


def describe_gathers(gathers: xr.Dataset) -> dict[str, str]:
    settings = stored_settings(gathers)
    facts = {
        "Sizes": ", ".join(f"{dim} {size}" for dim, size in gathers["amplitude"].sizes.items()),
        "Components": ", ".join(component_names(gathers)) or None,
        "Simulation": settings.get("simulation"),
        "Peak frequency": (peak := settings.get("peak_frequency")) and f"{peak:g} Hz",
        "Spacing": (spacing := settings.get("spacing")) and f"{spacing:g} m",
        "Backend": gathers.attrs.get("backend"),
        "Version": gathers.attrs.get("ifdg_version"),
    }
    return {title: str(fact) for title, fact in facts.items() if fact is not None}
