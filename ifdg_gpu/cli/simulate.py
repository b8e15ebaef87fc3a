"""``ifdg simulate``."""

from pathlib import Path
from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, progress_bar, say, show_facts
from ifdg_gpu.cli.running import RunOptions, cluster_of
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size


def simulate(
    survey: Annotated[Path, typer.Argument(help="A TOML file of the model and the survey.")],
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="The gathers (.zarr).")
    ] = None,
    save_model: Annotated[
        str | None, typer.Option(metavar="STORE", help="Also write the Earth model.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan, and stop.")] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Simulate shots, or the correlations of noise, in water over an elastic solid."""
    from ifdg_gpu.io.exports.writing import write_result
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_apart, check_destination, staged
    from ifdg_gpu.io.gathers.streaming_layout import GatherWriter
    from ifdg_gpu.simulation.survey_file import read_simulation

    if output is None and not dry_run:
        raise InputError("Say where to write the gathers, as in -o gathers.zarr.")
    how, (job, earth) = RunOptions.parse(workers, scheduler, None), read_simulation(survey)
    mesh = job.survey.mesh
    facts = {
        "Cells": " x ".join(str(n) for n in mesh.shape[::-1] if n > 1) + ", with the edges",
        "Spacing": f"{mesh.x.step:.4g} m; {mesh.heights(False).min():.3g} to "
        f"{mesh.heights(False).max():.3g} m in depth",
        "Runs": f"{job.task_count}, of {job.samples_a_task * job.survey.interval:.4g} s",
        "Gathers": f"{len(job.survey.sources)} of {len(job.survey.receivers)} receivers, "
        f"{format_size(job.result_bytes)}",
    }
    if dry_run or output is None:
        show_facts(facts)
        return
    target, model = options.store_path(output), locate(save_model) if save_model else None
    for place in filter(None, (target, model)):
        check_destination(
            place,
            overwrite=overwrite,
            size=job.result_bytes,
            made_from=earth.encoding.get("source"),
        )
    log_facts("plan", facts)
    if model:
        check_apart(model, target)
        write_result(earth, model)
    with (
        cluster_of(how, backend.lower()) as (client, chosen),
        progress_bar(job.task_count * job.samples_a_task, in_bytes=False) as advance,
    ):
        gathers = job.gathers(chosen, client, advance)
    with staged(target) as draft:
        GatherWriter(gathers, None).write(draft, gathers.attrs)
    say(f"Wrote {target}", event="done", output=str(target))
