"""From records to shear velocity and a report, redoing only what is out of date."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ifdg_gpu.backend import mostly_on_host
from ifdg_gpu.datasets.errors import DataWarning, InputError, note
from ifdg_gpu.datasets.gathers import STACKS
from ifdg_gpu.datasets.provenance import exact_version, stored_settings
from ifdg_gpu.datasets.results import NothingFoundError
from ifdg_gpu.execution.destination import Destination, writing_to
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.halves import plan_for_half
from ifdg_gpu.io.files.places import PathLike, locate
from ifdg_gpu.io.files.staging import check_destination, write_file
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.detection import expand
from ifdg_gpu.io.gathers.opening import open_gathers
from ifdg_gpu.io.stores.zarr_store import open_store
from ifdg_gpu.workflow import stages
from ifdg_gpu.workflow.correlations import GATHERS, update_stack
from ifdg_gpu.workflow.folder import MADE_FROM, Begin, Folder, digest, stamps_of
from ifdg_gpu.workflow.overtones import has_overtone
from ifdg_gpu.workflow.stages import Stage
from ifdg_gpu.workflow.survey_file import Survey, read_survey

CUBE, EARTH, REPORT = "cube.zarr", "earth.zarr", "report.html"
HALVES = {name: f"halves/{name}.zarr" for name in list(STACKS)[1:]}
_REPORT_MARK = "<!-- ifdg-gpu: made from "

logger = logging.getLogger("ifdg_gpu")


def process_survey(
    path: PathLike,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    memory: float | str | None = None,
    backend: str = "auto",
    client: Any = None,
) -> xr.Dataset:
    """Take a survey from its records to a model of shear velocity.

    It writes gathers.zarr, cube.zarr, earth.zarr and report.html. Run again, it redoes only what a
    change has outdated, adds new records to the stack, and carries on after an interruption.

    Parameters
    ----------
    path
        A TOML file that gives `records` (or `gathers`), `water_depth` and usually `stations`.
    output
        The folder to write into. By default "results", beside that file.
    overwrite
        Whether to make everything anew, and replace results of other commands in that folder.
    memory, backend, client
        As for `phase_velocity`.

    Returns
    -------
    The Earth model, which is read from its store as it is used.
    """
    survey = read_survey(Path(str(path)))
    backend = backend if backend != "auto" else survey.backend or backend

    def begin(
        inputs: Sequence[Any], target: Path, suits_a_gpu: bool
    ) -> AbstractContextManager[tuple[Destination, Runner]]:
        device = backend if suits_a_gpu else mostly_on_host(backend)
        runner = Runner.of(device, memory or survey.memory, client)
        return writing_to(target, expand(inputs), True, runner)

    def tell(event: str, facts: Mapping[str, str], **fields: Any) -> None:
        for title, fact in facts.items():
            logger.info("%s: %s", title, fact)

    return open_store(process(survey, output, overwrite, backend, begin, tell) / EARTH)


def process(
    survey: Survey, output: PathLike | None, redo: bool, backend: str, begin: Begin, tell: Any
) -> Path:
    """Return the folder of the results."""
    if not isinstance(path := locate(output or survey.file.parent / "results"), Path):
        raise InputError(f"{path}: a survey's results go into a folder on disk.")
    if path.is_file() or path.suffix.lower() == ".zarr":
        raise InputError(f"{path}: the output is a folder, which holds several results.")
    folder = Folder(path, redo, begin, tell)
    for name in (CUBE, EARTH):  # so that a refusal comes before the long work
        if folder.result(name) is None:
            check_destination(path / name, overwrite=redo)
    is_ours = (path / REPORT).is_file() and _REPORT_MARK.encode() in read_start(path / REPORT, 200)
    check_destination(path / REPORT, overwrite=redo or is_ours)

    gathers, made_from = _gathers(survey, folder)
    survey = replace(survey, run=replace(survey.run, backend=backend))
    cube, made_from = _cube(survey, folder, gathers, made_from)
    halves = _halves(survey, folder, gathers, cube, made_from)
    made_from = _earth(survey, folder, cube, made_from)
    mark = f"{_REPORT_MARK}{made_from} -->".encode()
    if redo or not is_ours or mark not in read_start(path / REPORT, 200):
        from ifdg_gpu.plot.survey_report import survey_report

        notes = folder.recall(f"stack-{gathers.attrs.get(MADE_FROM)}")
        page, verdict = survey_report(
            survey.file.name, notes, gathers, cube, halves, open_store(path / EARTH)
        )
        write_file(path / REPORT, page.replace(b">", b">" + mark, 1))
        tell("evidence", {"Half stacks": verdict})
    return path


def _gathers(survey: Survey, folder: Folder) -> tuple[xr.Dataset, str]:
    """Return them, and a digest of what they were made from."""
    if survey.records:
        update_stack(survey, folder)
    else:
        reading: Any = {"sources": survey.sources, "stations": survey.stations, "axes": survey.axes}
        places = expand([*survey.gathers, *filter(None, (survey.sources, survey.stations))])
        made_from = digest(stamps_of(places, survey.file.parent), survey.axes)
        if not folder.is_current(GATHERS, made_from):
            given = open_gathers(survey.gathers, **reading)
            if "ifdg_version" in given.attrs and "stored_at" in given["amplitude"].encoding:
                folder.tell("current", {"Gathers": f"read where they are, in {survey.gathers[0]}"})
                return given, made_from
            with folder.begin(places, folder.path / GATHERS, False) as claim:
                stage = Stage(*claim, folder.tell, {MADE_FROM: made_from})
                stages.import_gathers(given, None, survey.axes, stage)
    return (gathers := open_gathers(folder.path / GATHERS)), gathers.attrs[MADE_FROM]


def _cube(
    survey: Survey, folder: Folder, gathers: xr.Dataset, made_from: str
) -> tuple[xr.Dataset, str]:
    made_from = digest(made_from, replace(survey.run, backend="auto"), exact_version())
    if not folder.is_current(CUBE, made_from):
        with folder.begin(gathers.encoding["inputs"], folder.path / CUBE, True) as (
            destination,
            runner,
        ):
            destination.watch(gathers.encoding["inputs"])
            plan = stages.plan_cube(gathers, survey.run, runner)
            if survey.run.modes is None and has_overtone(plan, survey.invert):
                plan = stages.plan_cube(gathers, replace(survey.run, modes=(0, 1)), runner)
            facts = stages.describe_plan(plan, gathers, runner)
            mapped = plan.settings.mode_numbers or [0]
            facts["Modes"] = "mapping " + ", ".join(map(str, mapped))
            if others := max(len(plan.findings.waves.modes) - len(mapped), 0):
                facts["Modes"] += f", and not {others} further wave(s) that the array shows"
            stage = Stage(destination, runner, folder.tell, {MADE_FROM: made_from})
            stages.write_cube(plan, facts, None, stage)
    return open_store(folder.path / CUBE), made_from


@contextmanager
def _without_warnings() -> Iterator[None]:
    """The whole stack has told of its faults, and a half is expected to have more gaps."""

    def is_no_warning(record: logging.LogRecord) -> bool:
        return record.levelno != logging.WARNING

    logger.addFilter(is_no_warning)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            yield
    finally:
        logger.removeFilter(is_no_warning)


def _halves(
    survey: Survey, folder: Folder, gathers: xr.Dataset, cube: xr.Dataset, made_from: str
) -> list[xr.Dataset]:
    """Return the cubes of both half stacks, or none."""
    settings = replace(survey.run, modes=stored_settings(cube)["modes"], keeps_noise=True)
    if not all(name in gathers and gathers[STACKS[name]].values.any() for name in HALVES):
        return []
    for name, file in HALVES.items():
        if folder.is_current(file, made_from) or folder.recall("no-halves") == made_from:
            continue
        with (
            folder.begin(gathers.encoding["inputs"], folder.path / file, True) as (
                destination,
                runner,
            ),
            _without_warnings(),
        ):
            destination.watch(gathers.encoding["inputs"])
            plan = plan_for_half(stages.plan_cube(gathers, settings, runner), gathers, name, runner)
            stage = Stage(destination, runner, folder.tell, {MADE_FROM: made_from})
            try:
                stages.write_cube(
                    plan, {"Mapping": f"the {name.replace('_', ' ')} of the stack"}, None, stage
                )
            except NothingFoundError:
                folder.remember("no-halves", made_from)
    if folder.recall("no-halves") == made_from:
        note("Half of the stack gives no map, so the whole one cannot be checked by halves.")
        return []
    return [open_store(folder.path / file) for file in HALVES.values()]


def _earth(survey: Survey, folder: Folder, cube: xr.Dataset, made_from: str) -> str:
    settings, files = survey.invert, stages.model_files(survey.invert)
    if settings.wave == "auto" and stored_settings(cube)["component"] == "TT":
        settings = replace(settings, wave="love")
    stamps = stamps_of(expand(list(files.values())) if files else [], survey.file.parent)
    made_from = digest(
        made_from, settings.as_json() | dict.fromkeys(files), settings.depths, stamps
    )
    if not folder.is_current(EARTH, made_from):
        inputs = [str(folder.path / CUBE), *files.values()]
        with folder.begin(inputs, folder.path / EARTH, False) as claim:
            stage = Stage(*claim, folder.tell, {MADE_FROM: made_from})
            folder.tell("model", stages.write_earth(inputs[:1], settings, stage))
    return made_from
