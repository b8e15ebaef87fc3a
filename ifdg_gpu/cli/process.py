"""``ifdg process``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, say
from ifdg_gpu.cli.running import RunOptions, carrying_out


def process(
    survey: Annotated[Path, typer.Argument(help="A TOML file, such as `ifdg init` writes.")],
    output: Annotated[str | None, options.output("A folder. [default: results, beside it]")] = None,
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Go from records to a shear-velocity model and a report, choosing the settings.

    Run again, it redoes only what is out of date, adds new records to the stack, and carries on
    after an interruption. --overwrite makes everything anew.
    """
    from ifdg_gpu.backend import mostly_on_host
    from ifdg_gpu.workflow import pipeline
    from ifdg_gpu.workflow.survey_file import read_survey

    given = read_survey(survey)
    device = backend if backend != "auto" else given.backend or backend
    each = replace(how, overwrite=True, memory=how.memory or given.memory)

    def begin(inputs: Any, target: Path, suits_a_gpu: bool) -> Any:
        own = device if suits_a_gpu else mostly_on_host(device)
        return carrying_out(inputs, target, each, own, in_bytes=target.name != pipeline.EARTH)

    folder = pipeline.process(given, output, how.overwrite, device, begin, log_facts)
    say(f"Open {folder / pipeline.REPORT}")
