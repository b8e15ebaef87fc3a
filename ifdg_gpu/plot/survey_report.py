"""One page for a whole survey, in the order in which a processor checks things."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import DataWarning, InputError
from ifdg_gpu.datasets.gathers import Geometry, select_component
from ifdg_gpu.datasets.layout import describe_layout
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.gradiometry.halves import Agreement, agreement
from ifdg_gpu.plot import earth_report, html, report, survey
from ifdg_gpu.plot.nodes import suspect_nodes
from ifdg_gpu.plot.style import png

_MOST_ROWS = 200
_FAIR_FACTOR = 1.5  # between the halves' difference and their error bars
_WORTHWHILE_GAIN = 0.1


def survey_report(
    title: str,
    records: Mapping[str, Any] | None,
    gathers: xr.Dataset,
    cube: xr.Dataset,
    halves: Sequence[xr.Dataset],
    earth: xr.Dataset,
) -> tuple[bytes, str]:
    """Return the page, and what the half stacks show. `records` is what was noted of them."""
    view, settings = report.View(), stored_settings(cube)
    of_cube, side = report.figures_of(cube, None), settings.get("side", "causal")

    def from_cube(name: str) -> str:
        caption, kind, own = of_cube[name]
        return _figure(caption, lambda: report.draw(kind, own, gathers, view))

    def from_earth(kind: str) -> str:
        return _figure(earth_report.CAPTIONS[kind], lambda: earth_report.draw(earth, kind, view))

    found = agreement(cube, *halves) if halves else None
    evidence = [html.paragraph(verdict := _verdict(found, cube["frequency"].values))]
    if found is not None:
        caption = "Maps from two stacks that share no record."
        evidence.append(_figure(caption, lambda: survey.halves_figure(halves[0], halves[1], found)))
    chosen = select_component(gathers, settings.get("component"))
    sections = {
        "Array": _array(records, gathers, cube),
        "Gather": [html.facts(_describe_stack(gathers)), from_cube("gather")],
        "Dispersion": [
            _figure(
                "The dispersion image of several gathers. Each mode should follow a ridge.",
                lambda: survey.modes_on_image(chosen, cube, earth, side),
            )
        ],
        "Stations": [_suspects(cube), from_cube("nodes") if "node_status" in cube else ""],
        "Maps": [
            html.facts(report.describe_cube(cube)),
            *(from_cube(name) for name in of_cube if name.startswith(("maps", "curves"))),
        ],
        "Half stacks": evidence,
        "Shear velocity": [
            html.facts(earth_report.describe_earth(earth)),
            *map(from_earth, earth_report.kinds_of(earth)),
        ],
    }
    summary = html.paragraph(verdict), html.warnings_of(gathers, cube, earth)
    return html.page(title, [*summary, *html.sections(sections)]), verdict


def _figure(caption: str, draw: Callable[[], Figure]) -> str:
    """One figure that these data do not allow must not cost the whole report."""
    try:
        # The results' own warnings are at the top of the page.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return html.paragraph(caption) + html.image(caption, png(draw()))
    except InputError as error:
        return html.paragraph(f"{caption} Not drawn: {error}")


def _array(records: Mapping[str, Any] | None, gathers: xr.Dataset, cube: xr.Dataset) -> list[str]:
    sources = Geometry.of(gathers).sources
    if records is None:
        places = Columns.of(cube["phase_velocity"]).places()
        figure = _figure("The array.", lambda: survey.array_figure(places, sources))
        return [html.facts(describe_layout(gathers)), figure]
    (names, *xy), uptime = records["array"], np.array(records["uptime"])
    shares = uptime.mean(axis=1)
    worst = [n for n in np.argsort(shares, kind="stable")[:_MOST_ROWS] if shares[n] < 0.9]
    partial = ", ".join(f"{names[n]} ({shares[n]:.0%})" for n in worst) or "none"
    return [
        html.facts(records["facts"] | {"Recorded under 90 % of the time": partial}),
        _figure(
            "The array, and when each station recorded.",
            lambda: survey.array_figure(np.transpose(xy), sources, names, uptime, records["span"]),
        ),
    ]


def _describe_stack(gathers: xr.Dataset) -> dict[str, str]:
    settings = stored_settings(gathers)
    facts = {"Virtual sources": str(gathers.sizes.get("source", 1))}
    if settings.get("fmin") and settings.get("window"):
        facts["Band-pass"] = "{fmin:g} to {fmax:g} Hz".format_map(settings)
        facts["Window"] = "{window:g} s, for lags up to {max_lag:g} s".format_map(settings)
    if "window_count" in gathers:
        facts["Windows stacked"] = f"median {float(gathers['window_count'].median()):.0f} a pair"
    return facts


def _suspects(cube: xr.Dataset) -> str:
    if "node_status" not in cube:
        return html.paragraph("These settings do not check the stations.")
    if not (rows := suspect_nodes(cube.isel(mode=0, missing_dims="ignore"))):
        return html.paragraph("No station is dead, noisy, reversed, late, or far off in gain.")
    text = "Dead and noisy stations were left out. Signs, gains and clocks were corrected."
    if len(rows) > _MOST_ROWS:
        text += f" These are {_MOST_ROWS} of {len(rows):,}; the cube has them all."
    titles = "Station", "Fault", "Gain", "Late by (ms)"
    return html.paragraph(text) + html.table(titles, rows[:_MOST_ROWS])


def _verdict(found: Agreement | None, frequencies: HostArray) -> str:
    if found is None:
        return "There are no maps of two half stacks, so the error bars were not checked."
    text = f"The halves' maps differ by {found.ratio:.2f} times what noise should give, "
    if found.ratio > _FAIR_FACTOR:
        text += "so the error bars are too small. Trust only what both halves show."
    elif found.ratio < 1 / _FAIR_FACTOR:
        text += "so the error bars are on the safe side."
    else:
        text += "which bears out the error bars."
    is_worse = found.measured > _FAIR_FACTOR * found.total
    if found.ratio <= _FAIR_FACTOR and is_worse.any():
        listed = ", ".join(f"{hertz:.3g}" for hertz in frequencies[is_worse])
        worst = np.max((found.measured / found.total)[is_worse])
        text += f" But at {listed} Hz, the noise is up to {worst:.1f} times the error bars."
    gain = found.gain_from_doubling
    if gain >= _WORTHWHILE_GAIN:
        return (
            f"{text} More records would help: twice as many would lower the errors by {gain:.0%}."
        )
    return (
        f"{text} More records would help little: twice as many would lower the errors by "
        f"{gain:.0%}, as the rest comes from the array and the spread of the noise's sources."
    )
