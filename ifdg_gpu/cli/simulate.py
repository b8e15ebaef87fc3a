"""``ifdg simulate``."""

from pathlib import Path
from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, show_facts
from ifdg_gpu.cli.running import RunOptions, carrying_out, store_path
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size


def simulate(
    survey: Annotated[Path, typer.Argument(help="A TOML file of the model and the survey.")],
    output: Annotated[str | None, options.output("The gathers (.zarr).")] = None,
    save_model: Annotated[
        str | None, typer.Option(metavar="STORE", help="Also write the Earth model.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan, and stop.")] = False,
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Simulate shots, or the correlations of noise, in water over an elastic solid."""
    from ifdg_gpu.execution.importing import write_gathers
    from ifdg_gpu.io.exports.writing import write_result
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_apart, check_destination
    from ifdg_gpu.simulation.survey_file import read_simulation

    if output is None and not dry_run:
        raise InputError("Say where to write the gathers, as in -o gathers.zarr.")
    job, earth = read_simulation(survey)
    mesh = job.survey.mesh
    facts = {
        "Cells": " x ".join(str(n) for n in mesh.shape[::-1] if n > 1) + ", with the edges",
        "Spacing": f"{mesh.x.step:.4g} m; {mesh.heights(False).min():.3g} to "
        f"{mesh.heights(False).max():.3g} m in depth",
        "Runs": f"{job.count}, of {job.samples_a_task * job.survey.interval:.4g} s",
        "Gathers": f"{len(job.survey.sources)} of {len(job.survey.receivers)} receivers, "
        f"{format_size(job.result_bytes)}",
    }
    if dry_run or output is None:
        show_facts(facts)
        return
    target, model = store_path(output), locate(save_model) if save_model else None
    files = [str(survey), *earth.encoding["inputs"]]
    with carrying_out(files, target, how, backend, in_bytes=False) as (destination, runner):
        destination.watch(files)
        destination.adopt({"save_model": save_model})
        destination.check_fit(earth, job.result_bytes)
        log_facts("plan", facts)
        if model:
            for other in (target, *files):
                check_apart(model, other)
            check_destination(model, overwrite=how.overwrite or destination.was_held)
            destination.hold()
            write_result(earth, model, model.with_name(f".{model.name}.partial"))
        write_gathers(job.gathers(runner), destination, runner)
