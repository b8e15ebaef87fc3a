"""Which figures an Earth model allows, and what it says of itself."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.plot import earth as figures
from ifdg_gpu.plot import tomography
from ifdg_gpu.plot.report import View

CAPTIONS = {
    "slices": "Depth slices, with the sections dashed. Grey nodes are not constrained by the data.",
    "sections": "Sections through the first point. Water is pale blue.",
    "profiles": "Profiles, and how they fit the data.",
    "convergence": "The Markov chains at the first point.",
    "updates": "The shear velocity, and how far it had changed by the end of some stages.",
    "misfit": "The delays of the accepted windows, stage by stage.",
    "kernels": "The misfit's derivatives at the start, for each square kilometre.",
    "waveforms": "Traces of one source in the last stage, and their windows.",
}
_FEWEST_FOR_A_MAP = 6


def kinds_of(earth: xr.Dataset) -> list[str]:
    columns = Columns.of(earth["vs"])
    extents = np.count_nonzero(np.ptp(columns.places(), axis=0))
    is_crowd = columns.count >= _FEWEST_FOR_A_MAP or columns.dims != ("station",)
    allowed: tuple[object, ...] = (
        is_crowd and extents == 2,
        is_crowd and extents > 0,
        True,
        "r_hat" in earth,
    )
    allowed += ("vs_stage" in earth,) * 2 + ("kernel_vs" in earth, "observed_trace" in earth)
    return [kind for kind, is_allowed in zip(CAPTIONS, allowed, strict=True) if is_allowed]


def draw(earth: xr.Dataset, kind: str, view: View) -> Figure:
    """Draw one of the figures named in CAPTIONS."""
    if kind not in (kinds := kinds_of(earth)):
        raise InputError(f"This model has nothing to draw as {kind}. Choose {', '.join(kinds)}.")
    if kind in tomography.FIGURES:
        return tomography.FIGURES[kind](earth.load())
    columns = Columns.of(earth["vs"])
    places = columns.places()
    points = np.array(view.points) if view.points else np.median(places, axis=0, keepdims=True)
    numbers = columns.near(points)[1]
    if kind == "slices":
        return figures.slices_figure(figures.pick_depths(earth, view.depths), tuple(points[0]))
    if not view.points and columns.count < _FEWEST_FOR_A_MAP:
        numbers = np.arange(columns.count)
    if kind == "sections":
        return figures.depth_sections_figure(earth["vs"], (points[0, 0], points[0, 1]))
    chosen = [
        earth.isel(
            dict(zip(columns.dims, np.unravel_index(number, columns.shape), strict=True))
        ).load()
        for number in numbers
    ]
    if kind == "profiles":
        return figures.profiles_figure(chosen)
    return figures.convergence_figure(chosen[0])


def describe_earth(earth: xr.Dataset) -> dict[str, str]:
    """Return what an Earth model says of itself, by title."""
    settings = stored_settings(earth)
    columns = Columns.of(earth["vs"])
    depth = earth["depth"].values

    def span(name: str, style: str) -> str | None:
        if (
            name not in earth
            or not (values := earth[name].values[earth[name].notnull().values]).size
        ):
            return None
        low, middle, high = (style.format(v) for v in np.percentile(values, [0, 50, 100]))
        return low if low == high else f"{low} to {high}, median {middle}"

    history = _describe_tomography(earth) if "accepted" in earth else {}
    earth = earth.drop_vars(["misfit"] if history else [])  # not that of columns
    sizes = " x ".join(map(str, columns.shape[::-1]))
    facts = {
        "Input": ", ".join(settings.get("inputs", [])) or None,
        "Columns": f"{sizes} ({', '.join(columns.dims[::-1])})" if columns.dims else "1",
        "Inverted": int(earth["misfit"].notnull().sum()) if "misfit" in earth else None,
        "Depths": f"{depth.min():g} to {depth.max():g} m, {depth.size} in all",
        "Water depth": span("water_depth", "{:.4g} m"),
        "Investigation depth": span("investigation_depth", "{:.4g} m"),
        "Method": settings.get("method"),
        "Modes": ", ".join(map(str, settings.get("modes", []))) or None,
        "Misfit (standard errors)": span("misfit", "{:.2f}"),
        "Split R-hat": span("r_hat", "{:.2f}"),
        "Independent samples": span("effective_samples", "{:.0f}"),
        **history,
        "Backend": earth.attrs.get("backend"),
        "Version": earth.attrs.get("ifdg_version"),
    }
    return {title: str(fact) for title, fact in facts.items() if fact is not None}


def _describe_tomography(earth: xr.Dataset) -> dict[str, str]:
    delays, stages = earth["delay"].values, stored_settings(earth).get("stages", [])
    accepted = delays[earth["accepted"].values.astype(bool)]
    facts = {
        "Stages": "up to " + ", ".join(f"{stage['fmax']:g}" for stage in stages) + " Hz",
        "Windows": f"{accepted.size:,} of {np.isfinite(delays).sum():,} accepted at the end",
        "RMS delay": f"{np.sqrt(np.sum(accepted**2) / max(accepted.size, 1)):.3g} s",
    }
    if "iteration" in earth.dims:
        first, last = earth["misfit"].values[[0, -1]]
        steps = earth.sizes["iteration"] - len(stages)
        facts["Misfit"] = (
            f"{first:.4g} s2 in the first stage, and {last:.4g} s2 after {steps} steps"
        )
    return facts
