"""Flags that reach a command parsed and in SI units, and those that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ifdg_gpu.cli.console import set_log_format
from ifdg_gpu.datasets.units import Quantity, parse_quantity
from ifdg_gpu.workflow import parsing

Made = TypeVar("Made")
_UNITS = {"frequency": "HZ", "velocity": "SPEED", "density": "KG/M3"}


def parsed(parse: Callable[[str, str], Any], metavar: str, help: str = "", **words: Any) -> Any:
    """`words` may stand in place of what `parse` takes, in any letter case."""

    def callback(flag: typer.CallbackParam, text: str | None) -> Any:
        if text is None or text.strip().lower() in words:
            return text and words[text.strip().lower()]
        return parse(text, flag.opts[0])

    return typer.Option(metavar=metavar, help=help, callback=callback, parser=str)


def amount(kind: Quantity, help: str = "", **words: Any) -> Any:
    metavar = "|".join([*words, _UNITS.get(kind, kind.upper())])
    return parsed(lambda text, flag: parse_quantity(text, kind, flag), metavar, help, **words)


def amounts(kind: Quantity, help: str = "", metavar: str = "") -> Any:
    metavar = metavar or f"{_UNITS.get(kind, kind.upper())},..."
    return parsed(partial(parsing.quantities, kind=kind), metavar, help)


def word(choices: str, help: str = "") -> Any:
    return parsed(lambda text, flag: text.lower(), choices, help)


def numbers(help: str) -> Any:
    return parsed(parsing.whole_numbers, "N,N,...", help)


def output(help: str) -> Any:
    return typer.Option("--output", "-o", help=help)


def call(function: Callable[..., Made], flags: Mapping[str, Any], *first: Any, **own: Any) -> Made:
    """Call a function with the flags that are named like its arguments and have a value."""
    names = list(inspect.signature(function).parameters)[len(first) :]
    return function(*first, **{n: flags[n] for n in names if flags.get(n) is not None} | own)


def _load_config(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults, so that flags still override them."""
    if path is None:
        return None
    from ifdg_gpu.io.tables.config import read_config

    parameters = {p.name: p for p in context.command.params if p.name and p.name != "config"}
    commands = getattr(context.find_root().command, "commands", ())
    settings = read_config(path, str(context.info_name), commands, parameters)
    context.default_map = {
        key: parsing.as_typed(
            path, key, value, parameters[key].multiple or parameters[key].nargs < 0
        )
        for key, value in settings.items()
    }
    return path


# Both come first, so that they hold for the other flags and for the errors in those.
_CONFIG = typer.Option(
    metavar="FILE.toml",
    is_eager=True,
    callback=_load_config,
    help="Settings named like the flags. Flags override them.",
)
_LOG_FORMAT = typer.Option(
    metavar="text|json",
    is_eager=True,
    callback=set_log_format,
    help="With json, each line of stderr is one object. [default: text]",
)
LogFormat = Annotated[str | None, _LOG_FORMAT]


def common_flags(
    log_format: LogFormat = None, config: Annotated[Path | None, _CONFIG] = None
) -> None:
    """Every command takes these, and their callbacks do all the work."""


Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Component = Annotated[str | None, typer.Option(help="The component to use. [default: ZZ or Z]")]
Gathers = Annotated[
    list[str],
    typer.Argument(help="Files or folders of gathers, or of another program's correlations."),
]
SourceTable = Annotated[str | None, typer.Option(metavar="TABLE", help="Rows of file,x,y.")]
StationTable = Annotated[
    str | None,
    typer.Option(
        metavar="TABLE",
        help="Rows of station,x,y or longitude,latitude; or StationXML, or a folder of it.",
    ),
]
Axes = Annotated[
    str | None,
    typer.Option(help="A bare array's axes, slowest first: time=-70s:4ms,y=0:150m,x=0:150m."),
]
Records = Annotated[
    list[str], typer.Argument(help="miniSEED, SAC, SEG-Y, SEG-2, rg16 or ASDF; or folders.")
]
Channels = Annotated[str | None, typer.Option(help="Codes to use, as in BH?,BDH.")]
Equalise = Annotated[bool, typer.Option(help="Give all channels one gain and response.")]
SkipMissing = Annotated[
    bool, typer.Option("--skip-missing", help="Leave out stations that have no position.")
]
BandCentres = Annotated[Any, amounts("frequency", "The centres of the bands.")]
Bandwidth = Annotated[float, typer.Option(help="The width of a band, as a share of its frequency.")]
NoiseWindow = Annotated[Any, amount("time", "The length of each window. [default: by period]")]
Preset = Annotated[str, word("robust|paper", "The workflow.")]
Anisotropy = Annotated[bool, typer.Option("--anisotropy", help="Fit elliptical anisotropy too.")]
Repair = Annotated[bool, typer.Option(help="Find bad nodes and balance gains (robust preset).")]
Radius = Annotated[Any, amount("length", "Of each node's neighbours in a local fit.", auto="auto")]
_STENCILS = "Of the paper preset's stencils. [default: auto]"
Calibration = Annotated[Any, amount("velocity", _STENCILS, auto="auto", none="none")]
Smoothing = Annotated[Any, parsed(parsing.number, "auto|STRENGTH", _STENCILS, auto="auto", none=0)]
CorrectMagnitude = Annotated[
    bool, typer.Option("--correct-magnitude", help="Undo some of the stencils' loss of contrast.")
]
Fill = Annotated[
    bool, typer.Option("--fill", help="Continue an Earth model where the data say nothing.")
]
Wave = Annotated[str, word("rayleigh|love", "Under water, rayleigh is Scholte.")]
Frequencies = Annotated[Any, amounts("frequency", "In place of a band.")]
Lowest = Annotated[Any, amount("frequency", "The lowest frequency.")]
Highest = Annotated[Any, amount("frequency", "The highest frequency.")]
FrequencyStep = Annotated[Any, amount("frequency", "[default: 80 in all]")]
SmallOutput = Annotated[str | None, output("A .png, .csv, .nc or .zarr. [default: print curves]")]
BackendName = Annotated[str, word("auto|cpu|cuda", "Where to compute.")]
