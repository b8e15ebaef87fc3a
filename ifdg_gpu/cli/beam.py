"""``ifdg beam``."""

from typing import Annotated

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.console import progress_bar, say, show_facts
from ifdg_gpu.datasets.errors import InputError

_MOST_PANELS = 12


def beam(
    files: options.Records,
    frequencies: options.BandCentres,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="A figure (.png), or the power (.zarr).")
    ] = None,
    min_velocity: Annotated[
        str | None,
        typer.Option(
            metavar="SPEED", help="The slowest wave to look for. [default: from the data]"
        ),
    ] = None,
    window: options.NoiseWindow = None,
    bandwidth: options.Bandwidth = 0.1,
    component: options.Component = None,
    channels: options.Channels = None,
    stations: options.StationTable = None,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
    config: options.Config = None,
) -> None:
    """Show where the noise comes from, and which modes it holds."""
    from ifdg_gpu.datasets.records import standardise_records
    from ifdg_gpu.interferometry.beamforming import Beamformer
    from ifdg_gpu.io.exports.writing import is_export, write_result
    from ifdg_gpu.io.files.places import locate
    from ifdg_gpu.io.files.staging import check_apart, check_destination, write_file
    from ifdg_gpu.io.records.opening import open_records
    from ifdg_gpu.plot.beam import beam_figure, describe_beams
    from ifdg_gpu.plot.style import png

    centres = options.quantities(frequencies, "frequency", "--frequencies") or []
    target = None if output is None else locate(output)
    is_figure = target is not None and target.suffix.lower() == ".png"
    if target is not None and is_export(target):
        raise InputError(f"{target}: beams are written as .png or .zarr. Change the suffix.")
    if is_figure and len(centres) > _MOST_PANELS:
        raise InputError(f"One figure holds up to {_MOST_PANELS} frequencies. List fewer.")
    records = open_records(files, stations=stations, channels=channels)
    if target is not None:
        check_destination(target, overwrite=overwrite)
        for path in records.encoding["inputs"]:
            check_apart(target, path)
    beamformer = Beamformer(
        standardise_records(records),
        centres,
        options.quantity(min_velocity, "velocity", "--min-velocity"),
        component,
        bandwidth,
        options.quantity(window, "time", "--window"),
        backend.lower(),
    )
    with progress_bar(beamformer.bands.sample_bytes) as advance:
        beams = beamformer.run(advance)
    show_facts(describe_beams(beams))
    if target is None:
        return
    if is_figure:
        write_file(target, png(beam_figure(beams)))
    else:
        write_result(beams, target)
    say(f"Wrote {target}")
