"""``ifdg noise``."""

import math
from typing import Annotated

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import log_facts
from ifdg_gpu.cli.options import word
from ifdg_gpu.cli.running import RunOptions, carrying_out
from ifdg_gpu.workflow import parsing


def noise(
    files: options.Records,
    output: Annotated[str, options.output("The cube: .zarr, .nc or .csv.")],
    frequencies: options.BandCentres,
    method: Annotated[str, word("frequency|time", "The domain to stack in.")] = "frequency",
    stations: options.StationTable = None,
    channels: options.Channels = None,
    equalise: options.Equalise = True,
    skip_missing: options.SkipMissing = False,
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
    backend: options.BackendName = "auto",
    *,
    how: RunOptions,
) -> None:
    """Turn raw noise into a phase-velocity cube, with no correlation."""
    from ifdg_gpu.backend import mostly_on_host
    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.gradiometry.noise.pipeline import run_noise
    from ifdg_gpu.gradiometry.noise.plan import NoiseSettings, plan_noise
    from ifdg_gpu.gradiometry.settings import Settings
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.io.stores.zarr_writer import CUBE_CHUNKS

    stencils = parsing.stencils(calibration, smoothing, correct_magnitude)
    settings = options.call(Settings, locals(), method="auto", stencils=stencils, memory=how.memory)
    own = NoiseSettings(method, bandwidth, window)
    backend = mostly_on_host(backend)
    with carrying_out(files, locate(output), how, backend) as (destination, runner):
        records = options.call(open_records, locals(), files)
        destination.watch(records.encoding["inputs"])
        plan = plan_noise(standardise_records(records), settings, own, runner)
        destination.adopt(
            (resolved := plan.resolved_settings()) | {"channels": channels, "equalise": equalise}
        )
        values = len(settings.map_names) * math.prod(plan.coordinates.sizes.values())
        destination.check_fit(plan.coordinates, 4 * values)
        facts = {
            "Stations": str(plan.stack.stations.node_count),
            "Windows": f"{plan.stack.bands.window_count} of {resolved['window']:g} s",
            "Passes": str(plan.passes),
            "Backend": runner.describe(),
        }
        log_facts("plan", facts, settings=resolved, bytes_total=round(plan.sizes.sum()))
        with destination.writing_result(plan.coordinates, CUBE_CHUNKS) as sink:
            run_noise(plan, sink, runner)
