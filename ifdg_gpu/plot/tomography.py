"""Figures of a tomography: its updates, misfit, kernels and waveform fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ifdg_gpu.datasets.earth import ELASTIC
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.plot.earth import draw_section, rock_scale
from ifdg_gpu.plot.style import length_unit, time_unit, unit_of_span

_MOST_STAGES_DRAWN = 3
_MODES = ("fundamental", "higher modes")
_WINDOW_COLOURS = ("tab:orange", "tab:blue")


def _stacked(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 0.6 + 2.0 * count), layout="constrained")
    return figure, figure.subplots(count, sharex=True, sharey=True)


def _draw_signed(axes: Axes, image: xr.DataArray, limit: float) -> Any:
    along = str(image.dims[1])
    length, down = length_unit(image), unit_of_span(float(image["depth"].max()))
    places = image[along].values / length.size, image["depth"].values / down.size
    axes.set(xlabel=f"{along} ({length.name})", ylabel=f"depth ({down.name})")
    axes.yaxis.set_inverted(True)
    axes.label_outer()
    return axes.pcolormesh(*places, image, cmap="RdBu", vmin=-limit, vmax=limit)


def updates_figure(earth: xr.Dataset) -> Figure:
    count, start = earth.sizes["stage"], earth["vs_start"]
    shown = np.unique(np.linspace(0, count - 1, _MOST_STAGES_DRAWN).round().astype(int))
    changes = 100 * (earth["vs_stage"][shown] / start.where(start > 0) - 1)
    figure, panels = _stacked(len(shown) + 2)
    for axes, vs, title in zip(
        panels[[0, -1]], (start, earth["vs"]), ("Start", "Result"), strict=True
    ):
        drawn = draw_section(axes, vs, str(vs.dims[1]), **rock_scale(start, earth["vs"]))
        axes.set_title(title)
        axes.label_outer()
        figure.colorbar(drawn, label="vs (m/s)", pad=0.01, aspect=10)
    for axes, change in zip(panels[1:], changes, strict=False):
        drawn = _draw_signed(axes, change, float(abs(changes).max()) or 1.0)
        axes.set_title(f"After stage {int(change['stage'])}, up to {float(change['fmax']):g} Hz")
        figure.colorbar(drawn, label="change (%)", pad=0.01, aspect=10)
    return figure


def misfit_figure(earth: xr.Dataset) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    stage, counts = earth["iteration_stage"].values, earth["window_count"].values
    steps = np.arange(len(stage)) - (stage - 1)
    bands = sorted({*earth["fmax"].values})
    for number, settings in enumerate(stored_settings(earth)["stages"], 1):
        own, colour = stage == number, f"C{bands.index(settings['fmax']) % 10}"
        modes = "+".join("FH"[mode] for mode in settings["modes"])
        above.semilogy(steps[own], earth["misfit"][own], ".-", color=colour)
        below.plot(steps[own], counts[own], ".-", color=colour)
        start = steps[own][0], float(earth["misfit"][own][0])
        label = f"{settings['fmax']:g} Hz\n{modes}"
        above.annotate(label, start, (3, 4), textcoords="offset points", color=colour, size=8)
    above.set(ylabel="misfit (s²)", title="By stage: F is the fundamental mode, H the higher ones")
    above.margins(y=0.15)
    below.set(xlabel="step", ylabel="windows", ylim=(0, 1.15 * counts.max()))
    below.locator_params(axis="x", integer=True)
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure


def kernels_figure(earth: xr.Dataset) -> Figure:
    """All three have the colour scale of vs, so that they can be compared."""
    depth, along = (earth[dim] for dim in earth["vs"].dims)
    area = depth.copy(data=np.gradient(depth)) * float(along[1] - along[0]) / 1e6
    kernels = {name: earth[f"kernel_{name}"] / area for name in ELASTIC}
    limit = float(np.percentile(np.abs(kernels["vs"]), 99)) or 1.0
    figure, panels = _stacked(len(kernels))
    for axes, (name, kernel) in zip(panels, kernels.items(), strict=True):
        drawn = _draw_signed(axes, -kernel, limit)
        axes.set_title(name)
    figure.colorbar(drawn, ax=panels, pad=0.01, label="fall of the misfit with ln value (s²/km²)")
    return figure


def waveforms_figure(earth: xr.Dataset) -> Figure:
    names = [str(name) for name in earth["component"].values]
    figure = Figure(figsize=(1 + 5.5 * len(names), 7.5), layout="constrained")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    fit = earth.isel(source=earth["trace_source"], receiver=earth["trace_receiver"])
    length, unit = length_unit(earth), time_unit(float(earth["time"].max()))
    time, rows = earth["time"].values / unit.size, np.arange(earth.sizes["trace"])
    for axes, name in zip(panels, names, strict=True):
        for row in rows:
            one = fit.sel(component=name).isel(trace=row)
            for mode in (one.sel(mode=number) for number in one["mode"].values):
                if np.isfinite(mode["delay"]):
                    colour = _WINDOW_COLOURS[int(mode["mode"])] if mode["accepted"] else "0.5"
                    edge = 0.48 * mode["window"]
                    axes.fill_between(time, row - edge, row + edge, color=colour, alpha=0.25, lw=0)
            axes.plot(time, row + 0.48 * one["observed_trace"], color="black", lw=0.9)
            axes.plot(time, row + 0.48 * one["synthetic_trace"], "--", color="tab:red", lw=0.9)
        axes.set(xlabel=f"time ({unit.name})", title=name, xlim=(0, time[-1]))
    offsets = (fit["receiver_x"] - fit["source_x"]).values / length.size
    panels[0].set_yticks(rows, [f"{offset:.3g}" for offset in offsets])
    panels[0].set_ylabel(f"offset ({length.name})")
    shades = zip((*_WINDOW_COLOURS, "0.5"), (*_MODES, "rejected"), strict=True)
    handles = [*panels[0].lines[:2], *(Patch(color=c, alpha=0.25, label=n) for c, n in shades)]
    labels = ["observed", "synthetic", *(str(handle.get_label()) for handle in handles[2:])]
    figure.legend(handles, labels, loc="outside lower center", ncols=len(handles))
    return figure


FIGURES: dict[str, Callable[[xr.Dataset], Figure]] = {
    "updates": updates_figure,
    "misfit": misfit_figure,
    "kernels": kernels_figure,
    "waveforms": waveforms_figure,
}
