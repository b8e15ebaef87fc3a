"""``ifdg noise``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts, progress_bar
from ifdg_gpu.cli.running import carrying_out


def noise(
    files: options.Records,
    output: Annotated[str, typer.Option("--output", "-o", help="The cube: .zarr, .nc or .csv.")],
    frequencies: options.BandCentres,
    method: Annotated[
        str, typer.Option(metavar="frequency|time", help="The domain to stack in.")
    ] = "frequency",
    stations: options.StationTable = None,
    channels: options.Channels = None,
    component: options.Component = None,
    bandwidth: options.Bandwidth = 0.1,
    window: options.NoiseWindow = None,
    anisotropy: options.Anisotropy = False,
    radius: options.Radius = None,
    preset: options.Preset = "robust",
    calibration: options.Calibration = None,
    smoothing: options.Smoothing = None,
    correct_magnitude: options.CorrectMagnitude = False,
    repair: options.Repair = True,
    memory: options.Memory = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    log_format: options.LogFormat = None,
    config: options.Config = None,
) -> None:
    """Turn raw noise into a phase-velocity cube, with no correlation."""
    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.execution.batch import writing_cube
    from ifdg_gpu.gradiometry.noise.pipeline import run_noise
    from ifdg_gpu.gradiometry.noise.plan import NoiseSettings, plan_noise
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.exports.writing import check_exportable, is_export
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.records.opening import open_records

    settings = Settings(
        frequencies=options.quantities(frequencies, "frequency", "--frequencies"),
        preset=preset.lower(),
        component=component,
        memory=memory,
        backend=backend.lower(),
        anisotropy=anisotropy,
        repair=repair,
        radius=options.radius(radius),
        stencils=options.stencils(calibration, smoothing, correct_magnitude),
    )
    own = NoiseSettings(method.lower(), bandwidth, options.quantity(window, "time", "--window"))
    with carrying_out(files, locate(output), overwrite) as (destination, _):
        records = open_records(files, stations=stations, channels=channels)
        destination.watch(records.encoding["inputs"])
        plan = plan_noise(standardise_records(records), settings, own)
        if is_export(destination.output):
            check_exportable(plan.coordinates, destination.output)
        resolved = plan.resolved_settings()
        facts = {
            "Stations": str(plan.stations.node_count),
            "Windows": f"{plan.bands.window_count} of {resolved['window']:g} s",
            "Passes": str(len(plan.passes)),
            "Backend": plan.backend.describe(),
        }
        log_facts("plan", facts, settings=resolved, bytes_total=plan.bytes_to_read)
        with (
            writing_cube(destination, plan.coordinates) as writer,
            progress_bar(plan.bytes_to_read) as advance,
        ):
            writer.finish(run_noise(plan, writer.write, advance))
