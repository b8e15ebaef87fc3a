"""What each program's reader gives: where its pairs lie, and their traces."""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.io.formats.sensors import component_of

Pair = tuple[str, str]
Place = tuple[float, float]
"""Longitude and latitude."""

_LARGEST_ARRAY = 250_000_000  # values; more is a damaged header


class Stored(NamedTuple):
    """A correlation in which waves that reach the second station later have positive lags."""

    pair: Pair
    components: str
    """Our letters, the first station's first. Z is still up."""
    samples: HostArray
    """NaN on a side that is stored elsewhere."""
    windows: float
    """What it weighs in a stack."""
    step: float
    places: tuple[Place, Place] | None = None
    offsets: Sequence[int] = (0,)
    """How many samples after the middle lag zero may lie, the likeliest first."""


Read = Callable[["Holder", Collection[Pair], Collection[str] | None], Iterator[Stored]]
"""Yields what a file has of these pairs, and at least of these components if they are given."""


class Product(NamedTuple):
    """One of the ways in which a program has stored a survey. Only one is read."""

    program: str
    read: Read
    name: str = ""
    rank: float = 0
    """Of those that hold the same pairs, the lowest has been stacked furthest."""
    family: str = ""
    """Products of one family are made of the same correlations."""
    radial: int = 1
    """1 if R points from the first station to the second, and -1 if R and T are reversed."""


class Holder(NamedTuple):
    """A file, or one product's part of it."""

    product: Product
    file: Path
    pairs: Sequence[Pair]
    components: Sequence[str] = ()
    """If they are known without reading it."""


def letters(first: str, second: str) -> str:
    return component_of(first) + component_of(second)


def stacked(rows: HostArray, windows: object = 1) -> tuple[HostArray, float]:
    """Return the mean of the rows that are whole, and its weight. `windows` is for each, or all."""
    if rows.size > _LARGEST_ARRAY or rows.ndim not in (1, 2) or rows.dtype.kind not in "fiu":
        raise ValueError(f"it holds {rows.dtype} of shape {rows.shape}")
    rows, counts = np.atleast_2d(rows[...]), np.ravel(np.asarray(windows, float))
    if len(rows) == 1:
        is_whole = np.isfinite(rows).all() and 0 < counts.sum() < np.inf
        return rows[0], float(counts.sum()) if is_whole else 0.0
    # Rows of NaN pad the components that have fewer windows than others.
    weights = np.resize(counts / len(rows) if counts.size == 1 else counts, len(rows))
    whole = np.isfinite(rows).all(axis=1) & (weights > 0) & (weights < np.inf)
    total = float(weights[whole].sum())
    return weights[whole] @ rows[whole] / (total or 1), total


def with_side(samples: HostArray, side: str) -> HostArray:
    """Return all lags, given a trace that may run from the middle to one end: P or N."""
    if side == "A":
        return samples
    whole = np.append(np.full(len(samples) - 1, np.nan), samples)
    return whole[::-1] if side == "N" else whole
