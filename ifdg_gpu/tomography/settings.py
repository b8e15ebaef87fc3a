"""What a user chooses for a tomography, and for each of its stages."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ifdg_gpu.datasets.axes import positive
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.dispersion.layers import LEAST_VP_TO_VS
from ifdg_gpu.io.files.places import PathLike, naming
from ifdg_gpu.io.tables.config import read_toml
from ifdg_gpu.io.tables.toml_table import Table
from ifdg_gpu.simulation.survey import Spacing

StagesLike: TypeAlias = Sequence[Mapping[str, Any] | float] | Mapping[str, Any] | PathLike

MOST_STAGES, MOST_ITERATIONS = 200, 1000
MIN_VP_VS_RATIO = 2**0.5
_MODES = {"0": [0], "f": [0], "fundamental": [0], "1": [1], "h": [1], "higher": [1], "all": [0, 1]}


@dataclass(frozen=True)
class Stage:
    """In SI units. None leaves the choice to the data."""

    fmax: float
    fmin: float | None
    modes: tuple[int, ...]
    """0 is the fundamental mode's window, and 1 that of all higher modes."""
    components: str | None
    group_velocities: tuple[tuple[float, float], ...] | None
    min_correlation: float
    max_delay: float | None
    spacing: Spacing
    smoothing: tuple[float, float] | None
    """Along x and along depth."""
    iterations: int

    @classmethod
    def of(cls, values: Mapping[str, Any], title: str = "") -> "Stage":
        """Read the keys that are not None. Values may be text with a unit."""
        given = {str(key): value for key, value in values.items() if value is not None}
        table = Table(given, title, _KEYS, Path())

        def above_zero(key: str, quantity: Any, unit: str) -> float | None:
            value = table.optional(key, quantity)
            return value if value is None else positive(value, table.name(key), unit)

        fmax = positive(table.number("fmax", "frequency"), table.name("fmax"), "Hz")
        if (fmin := table.optional("fmin", "frequency") or None) and not 0 < fmin < fmax:
            raise InputError(f"{table.name('fmin')} must lie between 0 and fmax.")
        if not 0 <= (least := table.number("min_correlation", None, 0.7)) < 1:
            raise InputError(f"{table.name('min_correlation')} must be from 0 to under 1.")
        if (iterations := table.number("iterations", None, 10)) not in range(MOST_ITERATIONS + 1):
            raise InputError(f"{table.name('iterations')} must count 0 to {MOST_ITERATIONS:,}.")
        spacing: Any = table.word("spacing", "auto")
        if spacing != "auto":
            spacing = None if spacing == "model" else above_zero("spacing", "length", "m")
        ranges, longest = _ranges(table), above_zero("max_delay", "time", "s")
        measurement = _modes(table, ranges), _components(table), ranges, least, longest
        return cls(fmax, fmin, *measurement, spacing, _smoothing(table), int(iterations))


_KEYS = " ".join(field.name for field in fields(Stage))


def _words(table: Table, key: str) -> list[str]:
    listed = np.array(table.value(key), object).ravel()
    return re.findall(r"[-.\w]+", " ".join(map(str, listed)).lower())


def _modes(table: Table, ranges: Sequence[object] | None) -> tuple[int, ...]:
    most = 2 if ranges is None else len(ranges)
    if "modes" not in table:
        return tuple(range(most))
    words = _words(table, "modes")
    if not words or set(words) - set(_MODES):
        raise InputError(
            f"{table.name('modes')} is {table.value('modes')!r}; list 0 or fundamental, and 1 or "
            "higher, which stands for all higher modes."
        )
    if max(modes := sorted({mode for word in words for mode in _MODES[word]})) >= most:
        raise InputError(f"{table.name('group_velocities')} needs a range for the higher modes.")
    return tuple(modes)


def _components(table: Table) -> str | None:
    if "components" not in table:
        return None
    letters = "".join(dict.fromkeys("".join(_words(table, "components")).upper().replace("R", "X")))
    if not letters or set(letters) - set("ZXP"):
        raise InputError(f"{table.name('components')} must list some of Z, X and P.")
    return letters


def _ranges(table: Table) -> tuple[tuple[float, float], ...] | None:
    if "group_velocities" not in table:
        return None
    speeds = table.numbers("group_velocities", "velocity").tolist()
    ranges = tuple(zip(speeds[::2], speeds[1::2], strict=False))
    is_rising = all(0 < slow <= fast for slow, fast in ranges)
    if len(speeds) not in (2, 4) or not is_rising or any(a > b for a, b in pairwise(ranges)):
        raise InputError(
            f"{table.name('group_velocities')} must hold the slowest and the fastest speed of the "
            "fundamental mode, and may go on with those of the higher modes."
        )
    return ranges


def _smoothing(table: Table) -> tuple[float, float] | None:
    if "smoothing" not in table:
        return None
    widths = table.numbers("smoothing", "length")
    if widths.size not in (1, 2) or (widths < 0).any():
        raise InputError(f"{table.name('smoothing')} must be a length, or two for x and depth.")
    return float(widths[0]), float(widths[-1])


def read_stages(stages: StagesLike) -> list[Stage]:
    """A file's other keys are defaults for its [[stages]]. A bare number is an fmax."""
    if isinstance(stages, str | Path):
        with naming(stages):
            return read_stages(read_toml(Path(stages)))
    listed: Any = stages
    defaults: dict[str, Any] = {}
    if isinstance(stages, Mapping):
        defaults = dict(stages)
        listed = defaults.pop("stages" if "stages" in defaults else "stage", [{}])
    listed = np.atleast_1d(np.array(listed, object)).tolist()
    if not 0 < len(listed) <= MOST_STAGES:
        raise InputError(f"stages must list 1 to {MOST_STAGES} stages, each with an fmax.")
    return [
        Stage.of(defaults | dict(own if isinstance(own, Mapping) else {"fmax": own}), f"stage {n}")
        for n, own in enumerate(listed, 1)
    ]


def stages_from_text(text: str) -> StagesLike:
    """The command takes a file or a list of fmax, and --config hands on its tables as JSON."""
    if text.startswith("[{"):
        return list(json.loads(text))
    is_list = re.match(r"\s*[-+.]?\d", text) and not Path(text).exists()
    return [{"fmax": fmax} for fmax in re.split("[,;]", text)] if is_list else text


@dataclass(frozen=True)
class Bounds:
    vs: tuple[float, float]
    """In m/s."""
    least_vp_to_vs: float

    @classmethod
    def of(cls, vs_bounds: Sequence[float], min_vp_vs_ratio: float) -> "Bounds":
        if np.shape(vs_bounds) != (2,):
            raise InputError("vs_bounds must hold the lowest and the highest vs, in m/s.")
        low, high = (positive(bound, "A bound of vs", "m/s") for bound in vs_bounds)
        if not low < high:
            raise InputError(f"vs_bounds are {low:g} and {high:g} m/s. Give the lower one first.")
        if not positive(min_vp_vs_ratio, "min_vp_vs_ratio", "") > LEAST_VP_TO_VS:
            raise InputError(f"min_vp_vs_ratio must be over {LEAST_VP_TO_VS:.3f}, as in any solid.")
        return cls((low, high), float(min_vp_vs_ratio))
