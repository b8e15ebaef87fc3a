"""Keeping a survey's stack of correlations up to date with its records.

Windows lie on one grid in time from the first run on. New files change only the windows that they
touch, so what the old files gave for those is taken off the stack, and they are stacked anew.
"""

import math
import warnings
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from ifdg_gpu.datasets.errors import DataWarning
from ifdg_gpu.datasets.gathers import component_names
from ifdg_gpu.datasets.records import (
    between,
    describe_records,
    sample_interval,
    start_nanoseconds,
    uptime,
)
from ifdg_gpu.execution.importing import write_gathers
from ifdg_gpu.interferometry.combining import combined
from ifdg_gpu.interferometry.pipeline import budget_of, correlate_lazily
from ifdg_gpu.interferometry.plan import CorrelationPlan, plan_correlation
from ifdg_gpu.interferometry.results import check_counts
from ifdg_gpu.interferometry.settings import Processing
from ifdg_gpu.io.formats.detection import COMPANION, expand
from ifdg_gpu.io.records.opening import Scan, records_of, scan_records
from ifdg_gpu.workflow import parsing
from ifdg_gpu.workflow.folder import MADE_FROM, Folder, digest, stamps_of
from ifdg_gpu.workflow.stages import Stage, stack_correlations
from ifdg_gpu.workflow.survey_file import Survey, is_table
from ifdg_gpu.workflow.trial import choose_correlation

GATHERS = "gathers.zarr"
_PERIODS_OF_UPTIME = 240


def update_stack(survey: Survey, folder: Folder) -> None:
    """The note named after the stack's digest says what went into it."""
    found = expand(survey.records)
    places = [place for place in found if not COMPANION.fullmatch(place.name)] or found
    stamps = stamps_of(places, survey.file.parent)
    tables = [survey.stations] if survey.stations else []
    if is_table(sources := survey.correlate.get("sources", "")):
        tables.append(sources)
    contents = [file.read_bytes().hex() for table in tables for file in expand(table)]
    given = digest(
        survey.correlate | {"sources": sources.rpartition("/")[2]},
        contents,
        survey.run.component,
    )
    if folder.is_current(GATHERS, made_from := digest(stamps, given)):
        return
    with folder.begin(places, folder.path / GATHERS, True) as (destination, runner):
        stage = Stage(destination, runner, folder.tell)
        destination.watch([*map(str, places), *tables])
        index = folder.recall("miniseed") or {}
        scan = scan_records(places, survey.stations, survey.correlate.get("equalise", True), index)
        folder.remember("miniseed", index)
        whole, records = _opened(survey, scan)
        folder.tell("records", facts := describe_records(whole))
        array = [records[name].values.tolist() for name in ("station", "x", "y")]
        kind = digest(given, array, component_names(records), f"{sample_interval(records):.7g}")
        chosen = _choices(survey, folder, kind, records, stage)

        old = folder.result(GATHERS)
        earlier: Any = old and folder.recall(f"stack-{old.attrs[MADE_FROM]}")
        kind = digest(kind, chosen)
        is_extension = (
            earlier and earlier["kind"] == kind and earlier["files"].items() <= stamps.items()
        )
        anchor = earlier["anchor"] if is_extension else start_nanoseconds(records)
        plan = _on_the_grid(records, survey, chosen, anchor)
        destination.adopt(
            {
                "records and settings": made_from,
                "chosen": chosen,
                "adds to": digest(is_extension and earlier["files"]),
            }
        )
        if old is not None and is_extension:
            known = {
                place
                for place, name in zip(places, stamps, strict=True)
                if name in earlier["files"]
            }
            gathers = _extended(old, scan, known, plan, (survey, chosen, anchor), stage)
        else:
            gathers = stack_correlations(plan[0], stage)
        check_counts(plan[0], gathers)
        notes = {"kind": kind, "files": stamps, "anchor": anchor, "facts": facts, "array": array}
        notes["uptime"] = uptime(whole, _PERIODS_OF_UPTIME).round(2).tolist()
        notes["span"] = [str(whole["time"].variable[n].values) for n in (0, -1)]
        folder.remember(f"stack-{made_from}", notes)
        write_gathers(gathers.assign_attrs({MADE_FROM: made_from}), destination, runner)
    folder.forget("stack-*", but=f"stack-{made_from}")


def _opened(survey: Survey, scan: Scan) -> tuple[xr.Dataset, xr.Dataset]:
    """Return all the records, and those between the survey's dates."""
    given = survey.correlate
    whole = records_of(
        scan, **{n: given[n] for n in ("channels", "equalise", "skip_missing") if n in given}
    )
    return whole, between(whole, given.get("start"), given.get("end"))


def _choices(
    survey: Survey, folder: Folder, kind: str, records: xr.Dataset, stage: Stage
) -> dict[str, Any]:
    """They last as long as the array and the settings do, so that new days can be added."""
    if folder.redo or (stored := folder.recall("choices") or {}).get("kind") != kind:
        stored = {
            "kind": kind,
            "chosen": choose_correlation(records, survey.correlate, survey.run, stage.runner),
        }
        folder.remember("choices", stored)
    chosen: dict[str, Any] = stored["chosen"]
    facts = {
        "sources": (
            "Virtual sources",
            chosen["sources"]
            if isinstance(chosen["sources"], str)
            else f"{len(chosen['sources'])}, spread over the array",
        ),
        "fmax": ("Band-pass", "{fmin:g} to {fmax:g} Hz".format_map(chosen)),
        "max_lag": ("Largest lag", f"{chosen['max_lag']:g} s"),
        "window": ("Window", f"{chosen['window']:g} s"),
    }
    told = {
        title: text + " (chosen)" * (name not in survey.correlate)
        for name, (title, text) in facts.items()
    }
    folder.tell("choices", told, settings=chosen)
    return chosen


def _on_the_grid(
    records: xr.Dataset, survey: Survey, chosen: dict[str, Any], anchor: int
) -> tuple[CorrelationPlan, int]:
    """Return the plan that has a window at `anchor`, and the start of its first, in ns."""
    settings: dict[str, Any] = {"halves": True} | survey.correlate | chosen
    processing = Processing(
        **{f.name: settings[f.name] for f in fields(Processing) if f.name in settings}
    )
    sources = parsing.sources(own) if isinstance(own := chosen["sources"], str) else own
    windowing = plan_correlation(records, processing, sources).job.windowing
    first = round((anchor - start_nanoseconds(records)) * 1e-9 / windowing.step) % windowing.hop
    records = records.isel(time=slice(first, None))
    return plan_correlation(records, processing, sources), start_nanoseconds(records)


def _touching(plan: CorrelationPlan, start: int, span: tuple[int, int]) -> CorrelationPlan:
    """Return the plan of the windows that reach a span (ns), or whose filters may."""
    windowing = plan.job.windowing
    low, high = ((time - start) * 1e-9 / windowing.step for time in span)
    first = math.floor((low - 2 * windowing.recorded_length) / windowing.hop + 0.25)
    last = math.ceil((high + windowing.recorded_length) / windowing.hop + 0.25)
    return replace(
        plan, job=replace(plan.job, windows=plan.job.windows[max(first, 0) : max(last, 0)])
    )


def _extended(
    old: xr.Dataset,
    scan: Scan,
    known: set[Any],
    plan: tuple[CorrelationPlan, int],
    grid: tuple[Survey, dict[str, Any], int],
    stage: Stage,
) -> xr.Dataset:
    """Return the `old` stack, of the `known` files, with the others added."""
    if not (new := [segment for segment in scan.segments if segment.file not in known]):
        return old
    span = min(segment.start for segment in new), max(segment.last for segment in new)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        before = scan._replace(segments=[s for s in scan.segments if s.file in known])
        earlier = _on_the_grid(_opened(grid[0], before)[1], *grid)
    seam, added = _touching(*earlier, span), _touching(*plan, span)
    if len(seam.job.windows) + len(added.job.windows) >= len(plan[0].job.windows):
        return stack_correlations(plan[0], stage)
    stage.tell("adding", {"Adding": f"{len({s.file for s in new})} new file(s) to the stack"})
    parts = [old, *([stack_correlations(added, stage)] if added.job.windows else [])]
    if not seam.job.windows:
        return combined(parts, [])
    scratch = stage.runner.scratch
    aside = replace(stage.runner.aside(), scratch=scratch and scratch / "seam")
    return combined(parts, [correlate_lazily(seam, budget_of(seam, aside), aside)])
