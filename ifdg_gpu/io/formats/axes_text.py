"""Naming and scaling the axes of arrays whose files do not, from text or from their contents."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import COORDINATE_UNITS, DIMENSION_ORDER, check_plausible_sizes
from ifdg_gpu.datasets.units import parse_quantity

EXAMPLE = "--axes time=-70s:4ms,y=0:150m,x=0:150m"
_OTHER_NAMES = {"t": "time", "lag": "time", "lags": "time", "f": "frequency", "shot": "source"}
_OTHER_NAMES |= {"freq": "frequency", "easting": "x", "northing": "y", "sx": "source_x"}
_OTHER_NAMES |= {"sy": "source_y"}
_SAMPLE_NAMES = ("amplitude", "data", "field", "traces")


def standard_name(name: Hashable) -> str:
    return _OTHER_NAMES.get(folded := str(name).strip().lower(), folded)


def sample_name(sizes: dict[str, tuple[int, ...]]) -> str:
    """Return which of a file's arrays, given their shapes, holds the samples."""
    large = [name for name, shape in sizes.items() if len(shape) >= 2]
    named = [n for wanted in _SAMPLE_NAMES for n in large if n.lower().split("/")[-1] == wanted]
    if not named and len(large) != 1:
        raise InputError(
            f"cannot tell which array holds the samples (found: {', '.join(sizes) or 'none'}). "
            "Name it 'amplitude'."
        )
    return (named or large)[0]


def label_axes(
    samples: xr.Variable, others: dict[str, xr.Variable], axes: str | None
) -> xr.Dataset:
    """Return a dataset of `samples`, whose dimensions may have meaningless names.

    `others` are the file's small arrays. `axes` lists the dimensions, slowest first, as
    NAME, NAME=START:STEP or component=A/B/C.
    """
    named = {standard_name(name): variable for name, variable in others.items()}
    named |= {name: variable for name, variable in others.items() if name in COORDINATE_UNITS}
    given = {} if axes is None else _parse(axes)
    dims = list(given) or [standard_name(dim) for dim in samples.dims]
    if not given and not set(dims) <= set(DIMENSION_ORDER):
        dims = _dims_by_length(samples.shape, named)
    if len(set(dims)) != samples.ndim:
        raise InputError(f"the array has the shape {samples.shape}; name one axis for each size.")
    sizes = dict(zip(dims, samples.shape, strict=True))
    check_plausible_sizes(dict(sizes.items()))
    coords: dict[str, Any] = {}
    for name in (*COORDINATE_UNITS, "component"):
        dim = "station" if name in "xy" and "station" in dims else name.split("_")[0]
        if given.get(name):
            values, attrs = _values(name, given[name], sizes[name]), {}
        elif name in named:
            values, attrs = named[name].values, named[name].attrs
        else:
            continue
        if values.size != sizes.get(dim, 1):
            raise InputError(f"{name} has {values.size} values, and its axis {sizes.get(dim, 1)}.")
        coords[name] = (dim, values.ravel(), attrs) if dim in dims else ((), values.item(), attrs)
    old = dict(zip(samples.dims, dims, strict=True))
    chunks = samples.encoding.get("preferred_chunks", {})
    renamed = samples.copy(deep=False)
    renamed.dims = tuple("station" if dim == "x" and "y" not in dims else dim for dim in dims)
    if "x" in dims and "y" not in dims and "x" in coords:  # a line of receivers
        coords["x"] = ("station", *coords["x"][1:])
        coords["y"] = ("station", np.full(sizes["x"], coords.get("y", (0, 0.0))[1]))
    renamed.encoding = {"preferred_chunks": {old[dim]: size for dim, size in chunks.items()}}
    return xr.Dataset({"amplitude": renamed}, coords)


def _parse(axes: str) -> dict[str, str]:
    parts = [part.partition("=") for part in axes.replace(";", ",").split(",")]
    given = {standard_name(name): value.strip() for name, _, value in parts}
    for name, value in given.items():
        if name not in DIMENSION_ORDER or (value and name in ("source", "station")):
            raise InputError(
                f"The axes are {axes!r}. Name them from {', '.join(DIMENSION_ORDER)}, slowest "
                f"first, as in {EXAMPLE}."
            )
    return given


def _values(name: str, text: str, size: int) -> Any:
    if name == "component":
        return np.array(text.upper().split("/"))
    if text.count(":") != 1:
        raise InputError(f"The axis {name} is {text!r}. Give its start and step, as in {EXAMPLE}.")
    quantity = COORDINATE_UNITS[name][0]
    start, step = (parse_quantity(part, quantity, f"The axis {name}") for part in text.split(":"))
    return start + step * np.arange(size)


def _dims_by_length(shape: tuple[int, ...], named: dict[str, xr.Variable]) -> list[str]:
    lengths = {name: named[name].size for name in DIMENSION_ORDER if name in named}
    lengths = {name: size for name, size in lengths.items() if named[name].ndim == 1}
    if len(shape) == len(lengths) + 1 and "source" not in lengths:
        lengths = {"source": named["source_x"].size if "source_x" in named else shape[0], **lengths}
    # The standard order first, which settles a square grid.
    if tuple(lengths.values()) == shape:
        return list(lengths)
    if sorted(lengths.values()) == sorted(set(shape)) == sorted(shape):
        return [next(name for name in lengths if lengths[name] == size) for size in shape]
    raise InputError(
        f"it does not say what the axes of its array, of shape {shape}, are. Name them, slowest "
        f"first, as in {EXAMPLE}."
    )
