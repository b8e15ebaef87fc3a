"""Options that several commands share, and the parsing of values with units."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ifdg_gpu.cli.console import set_log_format
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, parse_quantity

if TYPE_CHECKING:
    from ifdg_gpu.gradiometry.settings import Stencils
    from ifdg_gpu.gradiometry.windowing.fan import Fan
    from ifdg_gpu.io.files.places import Place

_MOST_STEPS = 10_000
_TORUS_FIELDS: dict[str, Quantity] = {
    "inner_velocity": "velocity",
    "outer_velocity": "velocity",
    "inner_time": "time",
    "outer_time": "time",
    "taper": "time",
}


def _load_config(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults, so that flags still override them."""
    if path is None:
        return None
    from ifdg_gpu.io.tables.config import read_config

    parameters = {p.name: p for p in context.command.params if p.name and p.name != "config"}
    commands = getattr(context.find_root().command, "commands", ())
    settings = read_config(path, str(context.info_name), commands, parameters)
    context.default_map = {
        key: _as_typed(path, key, value, parameters[key].multiple or parameters[key].nargs < 0)
        for key, value in settings.items()
    }
    return path


def _as_typed(path: Path, key: str, value: Any, repeatable: bool) -> Any:
    """Return a TOML value as it would be typed after its flag."""
    if repeatable:
        listed = value if isinstance(value, list) else [value]
        # A list of bare numbers is one value, such as a point.
        if not all(isinstance(item, list | str) for item in listed):
            listed = [listed]
        return [_as_typed(path, key, item, False) for item in listed]
    if key == "stages" and isinstance(value, list) and any(isinstance(v, dict) for v in value):
        return json.dumps([v if isinstance(v, dict) else {"fmax": v} for v in value], default=str)
    if isinstance(value, dict):
        fields = [name for name in _TORUS_FIELDS if name in value or name != "taper"]
        if key != "torus" or value.keys() != set(fields):
            raise InputError(
                f"{path}: [{key}] is not a valid table. Only [torus] can be one, with the keys "
                f"{', '.join(_TORUS_FIELDS)} (the last is optional)."
            )
        value = [value[name] for name in fields]
    return ",".join(map(str, value)) if isinstance(value, list) else str(value).strip()


Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.toml",
        is_eager=True,
        callback=_load_config,
        help="Settings named like the flags. Flags override them.",
    ),
]
LogFormat = Annotated[
    str | None,
    typer.Option(
        metavar="text|json",
        callback=set_log_format,
        help="With json, each line of stderr is one object. [default: text]",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]
Component = Annotated[str | None, typer.Option(help="The component to use. [default: ZZ or Z]")]
Gathers = Annotated[
    list[str],
    typer.Argument(help="Zarr, RSF, SEG-Y, SU, NumPy, HDF5, NetCDF, SPECFEM or SAC; or folders."),
]
SourceTable = Annotated[str | None, typer.Option(metavar="TABLE", help="Rows of file,x,y.")]
StationTable = Annotated[
    str | None,
    typer.Option(metavar="TABLE", help="Rows of station,x,y or longitude,latitude; or StationXML."),
]
Axes = Annotated[
    str | None,
    typer.Option(help="A bare array's axes, slowest first: time=-70s:4ms,y=0:150m,x=0:150m."),
]
Memory = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Bound on the working set. [default: half of the free]"),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Start N Dask workers here, one a GPU if any.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join this Dask cluster.")]
CheckpointEvery = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Time between checkpoints. [default: 20 times their cost]"),
]
Records = Annotated[list[str], typer.Argument(help="miniSEED, SAC or SEG-Y files, or folders.")]
Channels = Annotated[str | None, typer.Option(help="Codes to use, as in BH?,BDH.")]
BandCentres = Annotated[str, typer.Option(metavar="HZ,HZ,...", help="The centres of the bands.")]
Bandwidth = Annotated[float, typer.Option(help="The width of a band, as a share of its frequency.")]
NoiseWindow = Annotated[
    str | None, typer.Option(metavar="TIME", help="The length of each window. [default: by period]")
]
Preset = Annotated[str, typer.Option(metavar="robust|paper", help="The workflow.")]
Anisotropy = Annotated[bool, typer.Option("--anisotropy", help="Fit elliptical anisotropy too.")]
Repair = Annotated[bool, typer.Option(help="Find bad nodes and balance gains (robust preset).")]
Radius = Annotated[
    str | None,
    typer.Option(metavar="auto|LENGTH", help="Of each node's neighbours, for the local fit."),
]
Calibration = Annotated[
    str | None,
    typer.Option(metavar="auto|none|SPEED", help="Of the paper preset's stencils. [default: auto]"),
]
Smoothing = Annotated[
    str | None,
    typer.Option(metavar="auto|STRENGTH", help="Of the paper preset at stations. [default: auto]"),
]
CorrectMagnitude = Annotated[
    bool, typer.Option("--correct-magnitude", help="Undo some of the stencils' loss of contrast.")
]
Fill = Annotated[
    bool, typer.Option("--fill", help="Continue an Earth model where the data say nothing.")
]
Wave = Annotated[
    str, typer.Option(metavar="rayleigh|love", help="Under water, rayleigh is Scholte.")
]
Frequencies = Annotated[str | None, typer.Option(metavar="HZ,HZ,...", help="In place of a band.")]
Lowest = Annotated[str | None, typer.Option(metavar="HZ", help="The lowest frequency.")]
Highest = Annotated[str | None, typer.Option(metavar="HZ", help="The highest frequency.")]
FrequencyStep = Annotated[str | None, typer.Option(metavar="HZ", help="[default: 80 in all]")]
SmallOutput = Annotated[
    str | None,
    typer.Option("--output", "-o", help="A .png, .csv, .nc or .zarr. [default: print the curves]"),
]
BackendName = Annotated[str, typer.Option(metavar="auto|cpu|cuda", help="Where to compute.")]


def store_path(output: str) -> "Place":
    from ifdg_gpu.io.exports.writing import is_export
    from ifdg_gpu.io.files.places import locate

    if is_export(place := locate(output)):
        raise InputError(f"{place}: gathers are written as a Zarr store. End the name in .zarr.")
    return place


def quantity(text: str | None, kind: Quantity, flag: str) -> float | None:
    return None if text is None else parse_quantity(text, kind, flag)


def _split(text: str) -> list[str]:
    """Split at commas, semicolons, and spaces that do not come before a unit."""
    return re.split(r"\s*[,;]\s*|\s+(?=[-+.\d])", text.strip())


def quantities(text: str | None, kind: Quantity, flag: str) -> list[float] | None:
    return None if text is None else [parse_quantity(part, kind, flag) for part in _split(text)]


def evenly(
    listed: str | None, ends_and_step: dict[str, str | None], kind: Quantity, count: int
) -> list[float] | None:
    """Return the values listed, or else those from one flag to another; None if none is given."""
    flags, given = list(ends_and_step), ends_and_step.items()
    low, high, step = (quantity(text, kind, flag) for flag, text in given)
    if (low, high, step) == (None, None, None):
        return quantities(listed, kind, f"The list of {kind} values")
    if listed is not None or low is None or high is None or not low < high:
        raise InputError(f"Give {flags[0]} and a higher {flags[1]}, or else a list, and not both.")
    step = (high - low) / (count - 1) if step is None else step
    if not step * _MOST_STEPS >= high - low:
        raise InputError(f"{flags[2]} must be above 0, and make at most {_MOST_STEPS:,} steps.")
    return [float(f"{low + n * step:.12g}") for n in range(int((high - low) / step + 1e-9) + 1)]


def band(
    listed: str | None, fmin: str | None, fmax: str | None, df: str | None
) -> list[float] | None:
    return evenly(listed, {"--fmin": fmin, "--fmax": fmax, "--df": df}, "frequency", 80)


def whole_numbers(text: str | None, flag: str) -> list[int] | None:
    if text is not None and not all(part.isdecimal() for part in _split(text)):
        raise InputError(f"{flag} is {text!r}; give whole numbers, as in 0,1.")
    return None if text is None else [int(part) for part in _split(text)]


def points(texts: list[str] | None) -> list[tuple[float, float]]:
    pairs = [quantities(text, "length", "--point") or [] for text in texts or []]
    for text, pair in zip(texts or [], pairs, strict=True):
        if len(pair) != 2:
            raise InputError(f"--point is {text!r}; give x and y, as in 26km,56km.")
    return [(x, y) for x, y in pairs]


def number_or_file(text: str | None, kind: Quantity, flag: str) -> float | str | None:
    looks_like_a_number = text is not None and re.fullmatch(r"\s*[-+.\d][-+.,\deE]*\s*[^.]*", text)
    is_number = looks_like_a_number and not Path(str(text)).exists()
    return quantity(text, kind, flag) if is_number else text


def torus_arguments(text: str) -> list[float]:
    parts = _split(text)
    if len(parts) not in (4, 5):
        raise InputError(
            f"--torus is {text!r}. Give auto, none, or the inner and outer velocity, the inner and "
            "outer time, and optionally the taper, as in 0.83km/s,0.83km/s,5s,-5s,1s."
        )
    fields = zip(parts, _TORUS_FIELDS.items(), strict=False)
    return [parse_quantity(part, kind, f"The torus's {name}") for part, (name, kind) in fields]


def radius(text: str | None) -> "float | Literal['auto'] | None":
    return "auto" if text and text.lower() == "auto" else quantity(text, "length", "--radius")


def fan(rows: list[str] | None) -> "Fan | None":
    from ifdg_gpu.gradiometry.windowing.fan import Fan

    if not rows:
        return None
    parts = [_split(row) for row in rows]
    if {len(row) for row in parts} != {3} and [len(row) for row in parts] != [2]:
        raise InputError(
            f"--fan is {' '.join(rows)!r}. Give the slowest and the fastest velocity, as in "
            "1.2km/s,1.8km/s; or repeat the flag with a frequency first, as in 0.3Hz,1500,2200."
        )
    slowest, fastest = (
        [parse_quantity(row[n], "velocity", "--fan") for row in parts] for n in (-2, -1)
    )
    if len(parts[0]) == 2:
        return Fan(slowest[0], fastest[0])
    return Fan(slowest, fastest, [parse_quantity(row[0], "frequency", "--fan") for row in parts])


def stencils(calibration: str | None, smoothing: str | None, correct: bool) -> "Stencils | None":
    from ifdg_gpu.gradiometry.settings import Stencils

    if (calibration, smoothing, correct) == (None, None, False):
        return None
    words: dict[str, Any] = {"auto": "auto", "none": None}
    calibration, smoothing = calibration or "auto", smoothing or "auto"
    if (speed := words.get(calibration.lower(), 0)) == 0:
        speed = parse_quantity(calibration, "velocity", "--calibration")
    try:
        strength = words[smoothing.lower()] or 0 if smoothing.lower() in words else float(smoothing)
    except ValueError:
        raise InputError(f"--smoothing is {smoothing!r}; give auto or a number.") from None
    return Stencils(speed, strength, correct)
