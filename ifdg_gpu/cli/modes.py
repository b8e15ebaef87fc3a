"""``ifdg modes``."""

from typing import Annotated, Any

import typer

from ifdg_gpu.cli import options
from ifdg_gpu.cli.results import checked_output, deliver
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.workflow import parsing


def modes(
    model: Annotated[str, typer.Argument(help="A table of thickness,vp,vs,density, from the top.")],
    output: options.SmallOutput = None,
    frequencies: options.Frequencies = None,
    fmin: options.Lowest = None,
    fmax: options.Highest = None,
    df: options.FrequencyStep = None,
    modes: Annotated[Any, options.numbers("0 is the fundamental.")] = "0",
    wave: options.Wave = "rayleigh",
    sensitivities: Annotated[
        bool,
        typer.Option("--sensitivities", help="Add the derivatives by each layer's properties."),
    ] = False,
    backend: options.BackendName = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Compute the dispersion curves of a layered model."""
    from ifdg_gpu.dispersion.layers import checked_layers
    from ifdg_gpu.dispersion.modes import modal_velocity
    from ifdg_gpu.io.files.places import naming
    from ifdg_gpu.io.results import read_layers
    from ifdg_gpu.plot.panel import modes_figure

    if (hertz := parsing.evenly(frequencies, 80, fmin=fmin, fmax=fmax, df=df)) is None:
        raise InputError("Give --frequencies, or --fmin and --fmax.")
    target, layers = checked_output(output, overwrite, [model]), read_layers(model)
    if sensitivities and (target is None or target.suffix.lower() == ".csv"):
        raise InputError("Sensitivities need an output that ends in .nc, .zarr or .png.")
    with naming(model):
        checked_layers(*layers)
    result = options.call(modal_velocity, locals(), *layers, frequencies=hertz)
    deliver(result, target, lambda: modes_figure(result))
