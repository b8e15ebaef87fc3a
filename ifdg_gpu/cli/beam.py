"""``ifdg beam``."""

from pathlib import Path
from typing import Annotated, Any

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, show_facts
from ifdg_gpu.cli.options import amount
from ifdg_gpu.cli.results import checked_output, deliver
from ifdg_gpu.datasets.errors import InputError

_MOST_PANELS = 12


def beam(
    files: options.Records,
    frequencies: options.BandCentres,
    output: Annotated[str | None, options.output("A figure (.png), or the power (.zarr).")] = None,
    min_velocity: Annotated[Any, amount("velocity", "[default: from the data]")] = None,
    window: options.NoiseWindow = None,
    bandwidth: options.Bandwidth = 0.1,
    component: options.Component = None,
    channels: options.Channels = None,
    equalise: options.Equalise = True,
    skip_missing: options.SkipMissing = False,
    stations: options.StationTable = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Show where the noise comes from, and which modes it holds."""
    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.interferometry.beamforming import Beamformer
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.plot.beam import beam_figure, describe_beams

    suffix = Path(output or "beams.zarr").suffix.lower()
    if suffix not in (".png", ".zarr"):
        raise InputError(f"{output}: beams are written as .png or .zarr. Change the suffix.")
    if suffix == ".png" and len(frequencies) > _MOST_PANELS:
        raise InputError(f"One figure holds up to {_MOST_PANELS} frequencies. List fewer.")
    records = options.call(open_records, locals(), files)
    target = checked_output(output, overwrite, records.encoding["inputs"])
    choices = frequencies, min_velocity, component, bandwidth, window, backend
    beamformer = Beamformer(standardise_records(records), *choices)
    with progress_bar(beamformer.bands.sample_bytes) as advance:
        beams = beamformer.run(advance)
    show_facts(describe_beams(beams))
    if target is not None:
        deliver(beams, target, lambda: beam_figure(beams))
