"""``ifdg init``."""

from pathlib import Path
from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import say


def init(
    folder: Annotated[Path, typer.Argument(help="Where the records or correlations are.")] = Path(),
    output: Annotated[str, options.output("The file to write.")] = "survey.toml",
    stations: options.StationTable = None,
    water_depth: Annotated[
        str | None,
        typer.Option(metavar="LENGTH|FILE", help="0 on land. [default: left to fill in]"),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented survey.toml from a look at a folder."""
    from ifdg_gpu.io.files.staging import check_destination, write_file
    from ifdg_gpu.workflow.template import first_survey_file

    check_destination(target := Path(output), overwrite=overwrite)
    text, lacking = first_survey_file(folder, target.parent, stations, water_depth)
    write_file(target, text.encode())
    first = f"Fill in {' and '.join(lacking)}, and then run" if lacking else "Now run"
    say(f"Wrote {target}. {first}: ifdg process {target}")
