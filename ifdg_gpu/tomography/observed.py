"""Observed gathers along a line, made comparable with shots simulated in a plane."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import Geometry, component_names, node_positions
from ifdg_gpu.datasets.line import Line
from ifdg_gpu.datasets.provenance import stored_settings
from ifdg_gpu.datasets.units import values_in_si
from ifdg_gpu.tomography.band import Band

# As a share of the line's length.
_WIDEST = 0.02
# The share by which a pair's distance may shrink when it is moved onto the line.
_MOST_SHRINKING = 0.003
END_TAPER = 0.6
"""Of a record, in periods of the top of the band."""


class Reading(NamedTuple):
    """What the gathers are. None leaves it to what they say of themselves."""

    source_type: str | None = None
    correlations: bool | None = None
    point_sources: bool | None = None


class _Term(NamedTuple):
    component: int
    weight: float
    is_radial: bool


@dataclass(frozen=True, eq=False)
class Observed:
    amplitude: xr.DataArray
    """Lazy, on (source, component, nodes..., time)."""
    is_used: HostArray
    """For each of those nodes."""
    time: Axis
    sources: HostArray
    receivers: HostArray
    """Rows of (distance along the line, 0, depth) in m. A NaN depth is on the seabed."""
    offsets: HostArray
    """On (source, receiver), signed; NaN where the line does not stand for the pair's path."""
    mixtures: dict[str, list[_Term]]
    """What Z, X along the line and P are made of, as far as they are there."""
    reading: Reading

    @classmethod
    def of(cls, gathers: xr.Dataset, line: Line, asked: Reading) -> "Observed":
        if "time" not in gathers["amplitude"].dims or "source_x" not in gathers.coords:
            raise InputError("Tomography needs traces in time, and the positions of their sources.")
        time = Axis.from_values(gathers["time"].values, "time", "s")
        reading = _resolved(asked, gathers, time)
        mixtures = _mixtures(component_names(gathers) or [""], reading, line)
        gathers, is_used = _near(gathers, line)
        shots = np.column_stack([gathers["source_x"].values, gathers["source_y"].values])
        nodes = node_positions(gathers)[is_used]
        offsets = line.along(nodes) - line.along(shots)[:, None]
        distance = np.linalg.norm(nodes - shots[:, None], axis=2)
        offsets[distance - np.abs(offsets) > _MOST_SHRINKING * distance] = np.nan
        lateral = [dim for dim in ("station", "y", "x") if dim in gathers["amplitude"].dims]

        def rows(places: HostArray, name: str, dims: Sequence[str], kept: Any) -> HostArray:
            given: Any = gathers.get(name, xr.DataArray(np.nan)).variable
            depth = given.set_dims({dim: gathers.sizes[dim] for dim in dims})
            metres = values_in_si(depth, "length", f"'{name}'").ravel()[kept]
            return np.column_stack([line.along(places), np.zeros(len(places)), metres])

        return cls(
            gathers["amplitude"].transpose("source", "component", *lateral, "time"),
            is_used,
            time,
            rows(shots, "source_depth", ["source"], slice(None)),
            rows(nodes, "receiver_depth", lateral, is_used),
            offsets,
            mixtures,
            reading,
        )

    def components(self, asked: str | None) -> str:
        usual = "".join(name for name in "ZX" if name in self.mixtures) or "P"
        if lacking := [name for name in asked or "" if name not in self.mixtures]:
            raise InputError(
                f"The gathers have no component {lacking[0]}. Choose among "
                f"{', '.join(self.mixtures)}."
            )
        return asked or usual

    def raw(self, components: str) -> Iterator[HostArray]:
        """Yield each source's traces (component, receiver, time), with their loudest samples at 1.

        A trace with a gap is all zero.
        """
        needed = sorted({term.component for name in components for term in self.mixtures[name]})
        for gather, offsets in zip(self.amplitude, self.offsets, strict=True):
            stored = (
                gather[needed].to_numpy().reshape(len(needed), -1, self.time.size)[:, self.is_used]
            )
            traces = np.zeros((len(components), *stored.shape[1:]))
            for trace, name in zip(traces, components, strict=True):
                for number, weight, is_radial in self.mixtures[name]:
                    factor = np.where(is_radial & (offsets < 0), -weight, weight)
                    trace += factor[:, None] * stored[needed.index(number)]
            traces[~np.isfinite(traces).all(axis=2)] = 0
            loudest = np.abs(traces).max(axis=2, keepdims=True)
            yield traces / np.where(loudest > 0, loudest, 1)

    def in_band(self, components: str, band: Band) -> HostArray:
        """Return what a line source would give, on (source, component, receiver, `band.times`).

        The correlation of velocities is the response to a force, plus its mirror image. A point
        source differs from a line source by half a derivative.
        """
        time, times = self.time, band.times(self.time.high)
        span = 2 * max(time.high, -time.low) if self.reading.correlations else time.high - time.low
        size = scipy.fft.next_fast_len(
            len(times) + int(span / band.interval) + band.lead, real=True
        )
        frequency = scipy.fft.rfftfreq(size, band.interval)
        frequency = frequency[frequency < 0.5 / time.spacing]
        transform = scipy.signal.CZT(
            time.size, len(frequency), np.exp(-2j * np.pi * time.step / (size * band.interval))
        )
        to_end = np.minimum(time.values - time.low, time.high - time.values)
        taper = np.sin(np.pi / 2 * np.minimum(to_end * band.top / END_TAPER, 1)) ** 2
        response = band.gain(frequency) * np.exp(2j * np.pi * frequency * times[0])
        if self.reading.point_sources:
            response *= np.exp(-0.25j * np.pi)
        # Reciprocity changes the sign between a force and an injection of volume.
        mirror = np.array([(n == "P") == (self.reading.source_type == "P") for n in components])
        result = np.empty(
            (len(self.sources), len(components), len(self.receivers), len(times)), "f4"
        )
        for filtered, traces in zip(result, self.raw(components), strict=True):
            spectra = transform(traces * taper) * np.exp(-2j * np.pi * frequency * time.start)
            if self.reading.correlations:
                spectra += np.where(mirror, 1, -1)[:, None, None] * spectra.conj()
            filtered[:] = scipy.fft.irfft(spectra * response, size)[..., : len(times)]
        return result


def _resolved(asked: Reading, gathers: xr.Dataset, time: Axis) -> Reading:
    settings, names = stored_settings(gathers), component_names(gathers)
    correlations = asked.correlations
    if correlations is None:
        is_named = bool(names) and all(len(name) == 2 for name in names)
        correlations = is_named or ("simulation" not in settings and time.is_two_sided)
    point_sources = asked.point_sources
    if point_sources is None:
        point_sources = settings["cells"][1] > 1 if "cells" in settings else correlations
    usual = "P" if names and all(name[0] == "P" and len(name) == 2 for name in names) else "Z"
    kind = str(asked.source_type or settings.get("source_type", usual)).upper()
    if kind not in (known := ("Z", "P") if correlations else ("Z", "X", "P")):
        raise InputError(f"The source type is {kind!r}; choose among {', '.join(known)}.")
    return Reading(kind, bool(correlations), bool(point_sources))


def _mixtures(names: list[str], reading: Reading, line: Line) -> dict[str, list[_Term]]:
    number = {
        name[-1:] or "Z": n
        for n, name in enumerate(names)
        if len(name) < 2 or name[0] == reading.source_type
    }
    mixtures = {name: [_Term(number[name], 1.0, False)] for name in "ZP" if name in number}
    shares = {
        name: share for name, share in zip("XY", line.direction, strict=True) if abs(share) > 0.05
    }
    if "R" in number:
        mixtures["X"] = [_Term(number["R"], 1.0, True)]
    elif shares.keys() <= number.keys():
        mixtures["X"] = [_Term(number[name], share, False) for name, share in shares.items()]
    if not mixtures:
        raise InputError(
            f"The gathers have the components {', '.join(names)}. Tomography needs Z, P or the one "
            f"along the line; of correlations, pairs that start with {reading.source_type}."
        )
    return mixtures


def _near(gathers: xr.Dataset, line: Line) -> tuple[xr.Dataset, HostArray]:
    """Return the sources on the line with a block of nodes, and which of those are on it."""
    for name in ("source", "component"):
        if name not in gathers["amplitude"].dims:
            gathers = gathers.expand_dims(name)
    nodes = node_positions(gathers)
    shots = np.column_stack([gathers["source_x"].values, gathers["source_y"].values])
    width = _WIDEST * np.ptp(line.along(np.vstack([nodes, shots])))
    is_grid = gathers["amplitude"].sizes.get("x", 1) > 1 and gathers["amplitude"].sizes["y"] > 1
    nearest_row = 0.501 * Geometry.of(gathers).nodes.spacing if is_grid else np.inf
    is_used, is_on = line.across(nodes) <= min(width, nearest_row), line.across(shots) <= width
    if not (is_used.any() and is_on.any()):
        raise InputError(
            f"No {'source' if is_used.any() else 'receiver'} lies within {width:.4g} m of the "
            "section's line. Check that the model and the gathers share their x and y."
        )
    if not (is_on.all() and (is_grid or is_used.all())):
        warn(
            f"Left out, as over {width:.4g} m off the section's line: {np.sum(~is_on)} of "
            f"{len(shots)} sources, and {np.sum(~is_used)} of {len(nodes)} receivers."
        )
    block: dict[str, Any] = {"source": np.flatnonzero(is_on)}
    if is_grid:
        is_used = is_used.reshape(gathers.sizes["y"], -1)
        rows, columns = (slice(index.min(), index.max() + 1) for index in np.nonzero(is_used))
        block, is_used = block | {"y": rows, "x": columns}, is_used[rows, columns].ravel()
    return gathers.isel(block), is_used
