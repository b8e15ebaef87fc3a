"""A first look at a few lines of traces, to choose the torus and the band.

What is looked at depends only on the geometry, so the choice is the same for any chunking,
memory limit, order of sources or direction of the axes.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.fft

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis, Grid, Nodes
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import Geometry
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.gradiometry.settings import SIDES, Settings
from ifdg_gpu.gradiometry.waves.arrivals import Arrival, Line, Ridge, follow_arrival
from ifdg_gpu.gradiometry.waves.band import POINTS_PER_WAVELENGTH, UsableBand, usable_band
from ifdg_gpu.gradiometry.windowing.torus import Torus
from ifdg_gpu.io.block_reader import BlockReader

_WANTED, _MOST_TIED, _MOST_TRIED = 3, 8, 16
_LARGEST_BLOCK = 8_000_000
_FEWEST_STATIONS = 96


@dataclass(frozen=True)
class Findings:
    torus: Torus | None
    band: tuple[float, float]
    """In Hz."""
    group_velocity: float | None = None
    """Of the dominant mode at its strongest frequency (m/s), if it was measured."""
    wavelengths: tuple[float, float] | None = None
    """At the ends of the usable band (m), if that was looked for."""
    ridge: Ridge | None = None
    """The arrival that an automatic torus was placed round."""


def choose_torus_and_band(
    reader: BlockReader, geometry: Geometry, settings: Settings, memory: int
) -> Findings:
    """Fill in whichever of the torus and the ends of the band the user left open."""
    fmin, fmax = settings.band
    given = settings.torus if isinstance(settings.torus, Torus) else None
    if settings.torus != "auto" and fmin is not None and fmax is not None:
        return Findings(given, (fmin, fmax))
    if geometry.sources is None:
        raise InputError("Without source positions the band cannot be chosen. Give fmin and fmax.")

    arrivals: list[Arrival] = []
    bands: list[UsableBand] = []
    unmasked_bands: list[UsableBand] = []
    for tied in pilot_sources(geometry):
        for line in pilot_lines(reader, geometry, tied, settings, memory):
            if (arrival := follow_arrival(line, fmin, fmax)) is not None:
                arrivals.append(arrival)
            if fmin is None or fmax is None:
                found = _band_of(line, arrival, settings, geometry)
                (unmasked_bands if arrival is None else bands).extend([found] if found else [])
        if len(arrivals) >= _WANTED:
            break
    bands = bands or unmasked_bands
    band = _merge_bands(bands, fmin, fmax, geometry)
    wavelengths = tuple(np.median(bands, axis=0)[2:].tolist()) if bands else None
    if settings.torus != "auto":
        return Findings(given, band)
    if not arrivals:
        warn(
            "Found no arrival that travels out from the sources, so no torus is applied. "
            "Check the side and the source positions, or give a torus."
        )
        return Findings(None, band, None, wavelengths)
    tori = [dataclasses.astuple(arrival.torus(*band)) for arrival in arrivals]
    speed = np.median([1 / arrival.strongest.slowness for arrival in arrivals])
    torus = Torus(*(_rounded(value, 3) for value in np.median(tori, axis=0)))
    ridges = [dataclasses.astuple(arrival.strongest) for arrival in arrivals]
    ridge = Ridge(*(_rounded(value, 3) for value in np.median(ridges, axis=0)))
    return Findings(torus, band, _rounded(float(speed), 3), wavelengths, ridge)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _band_of(
    line: Line, arrival: Arrival | None, settings: Settings, geometry: Geometry
) -> UsableBand | None:
    torus = settings.torus if isinstance(settings.torus, Torus) else None
    if arrival is None:
        centre = float(line.frequencies[1 + np.abs(line.spectra[:, 1:]).mean(axis=0).argmax()])
    else:
        centre = arrival.strongest.frequency
        if settings.torus == "auto":
            torus = arrival.torus(centre / 2, centre * 3)
    if torus is not None and torus.taper is None:
        torus = dataclasses.replace(torus, taper=2 / centre)
    return usable_band(line, torus, centre, geometry.nodes)


def _merge_bands(
    bands: list[UsableBand], fmin: float | None, fmax: float | None, geometry: Geometry
) -> tuple[float, float]:
    if fmin is not None and fmax is not None:
        return fmin, fmax
    if not bands:
        raise InputError(
            "Found no band with a coherent wave that is free of spatial aliasing (at least "
            f"{POINTS_PER_WAVELENGTH} spacings of {geometry.nodes.spacing:g} m long). Check the "
            "source positions, the side, and that any torus is in m/s and not km/s; "
            "or give fmin and fmax."
        )
    low, high = (_rounded(value, 3) for value in np.median(bands, axis=0)[:2])
    if (fmin or low) > (fmax or high):
        raise InputError(
            f"The usable band is {low:g} to {high:g} Hz, and the limit given is outside it. "
            "Give both fmin and fmax to map other frequencies."
        )
    return fmin or low, fmax or high


def pilot_sources(geometry: Geometry) -> Iterator[list[int]]:
    """Yield groups of equally suitable sources, the best first.

    The best are on the array but off its centre, which gives both short and long offsets.
    """
    grid, sources = geometry.nodes, geometry.sources
    assert sources is not None
    from_centre = np.hypot(*(sources - grid.corners.mean(axis=0)).T)
    ideal = math.hypot(*np.ptp(grid.corners, axis=0)) / 4
    rank = np.round(np.abs(from_centre - ideal) / grid.spacing + 1e-4, 2)
    order = np.lexsort((*sources.T, rank))[:_MOST_TRIED]
    for value in np.unique(rank[order]):
        yield order[rank[order] == value][:_MOST_TIED].tolist()


def _nearest(axis: Axis, position: float) -> list[int]:
    """Return the index nearest to a position, or both of two that are as near."""
    distance = np.abs(axis.values - position) / axis.spacing
    return [int(index) for index in np.flatnonzero(distance < distance.min() + 1e-3)]


Strip: TypeAlias = tuple[slice, slice | HostArray]
"""Rows and columns of nodes; at stations, the one row and some station numbers in rising order."""


def _strips(nodes: Nodes, source: HostArray) -> list[Strip]:
    """Return the row and the column through a source, or the stations nearest to a line."""
    if isinstance(nodes, Grid):
        rows: list[Strip] = [
            (slice(i, i + 1), slice(0, nodes.x.size)) for i in _nearest(nodes.y, source[1])
        ]
        return rows + [
            (slice(0, nodes.y.size), slice(j, j + 1)) for j in _nearest(nodes.x, source[0])
        ]
    places = (nodes.positions - source) @ [1, 1j]
    toward = places[np.argmax(np.abs(places + nodes.spacing * (3.7e-5 + 6.1e-5j)))]
    aside = np.abs((places / toward).imag + 1e-7 * np.abs(places / toward))
    count = max(_FEWEST_STATIONS, 3 * math.isqrt(len(places)))
    return [(slice(0, 1), np.sort(np.argsort(aside)[:count]))]


def pilot_lines(
    reader: BlockReader, geometry: Geometry, sources: list[int], settings: Settings, memory: int
) -> Iterator[Line]:
    """Yield, for each source and side, the traces along lines through the source."""
    nodes, time = geometry.nodes, geometry.time
    assert time is not None and geometry.sources is not None
    for source, sign in ((source, sign) for source in sources for sign in SIDES[settings.side]):
        lags = sign * time.values
        side = np.flatnonzero(lags > -time.spacing / 2)
        if side.size < 8:
            continue
        strips = _strips(nodes, geometry.sources[source])
        along = [nodes.offsets(geometry.sources[source])[strip].ravel() for strip in strips]
        duration, longest = side.size * time.spacing, max(map(len, along))
        # A wave that the array resolves takes fewer periods to cross it than a line has nodes.
        kept = max(4096, 16 * longest, int(3 * duration * (settings.band[1] or 0)))
        kept = min(kept, side.size // 2 + 1)
        _check_memory(memory, reader, longest, side.size, len(strips) * kept)

        spectra = []
        for strip in strips:
            traces = _read_strip(reader, source, strip, side, memory)
            spectra.append(_unit_spectra(traces if sign * time.step > 0 else traces[:, ::-1], kept))
        offsets = np.concatenate(along)
        live = np.flatnonzero(np.concatenate([part.any(axis=1) for part in spectra]))
        if not isinstance(nodes, Grid):
            live = live[np.argsort(offsets[live], kind="stable")]
        if live.size >= 8 and np.ptp(offsets[live]) > 0:
            joined = np.concatenate(spectra)[live]
            del spectra, traces
            yield Line(offsets[live], joined, float(lags[side].min()), duration)


def _check_memory(memory: int, reader: BlockReader, nodes: int, samples: int, bins: int) -> None:
    needed = nodes * (4 * samples + 24 * bins) + 4 * reader.chunk_bytes
    if needed > memory:
        raise InputError(
            f"A memory limit of {format_size(memory)} is too small to choose the torus and the "
            f"band in. Raise the memory to at least {format_size(needed * 1.01)}, or give both."
        )


def _read_strip(
    reader: BlockReader, source: int, strip: Strip, samples: HostArray, memory: int
) -> HostArray:
    rows, columns = strip
    numbers = np.arange(columns.start, columns.stop) if isinstance(columns, slice) else columns
    left, first, stop = int(numbers[0]), int(samples[0]), int(samples[-1]) + 1
    shape = rows.stop - rows.start, int(numbers[-1]) + 1
    shape = shape if shape[0] == 1 else (shape[0], 1)
    # Chunks are decoded whole, however thin the strip through them.
    thickness = reader.chunks.get("y" if shape[0] == 1 else "x", 1)
    values = min(memory // 8, _LARGEST_BLOCK) // (reader.stored_itemsize * thickness)
    tiling = Tiling(shape, reader.chunks, stop, max(values, 1))
    wanted = np.isin(np.arange(shape[1]), numbers) | (shape[0] > 1)
    traces = np.empty((shape[0], len(numbers), stop - first), np.float32)
    for tile in tiling.tiles(np.full(shape, first), np.full(shape, stop) * wanted):
        y, x = (rows, tile.x) if shape[0] == 1 else (tile.y, slice(left, left + 1))
        own = slice(*np.searchsorted(numbers, [x.start, x.stop]).tolist())
        for run in tile.runs:
            block = reader.read_traces(source, y, x, run)[:, numbers[own] - x.start]
            traces[tile.y, own, run.start - first : run.stop - first] = block
    return traces.reshape(-1, stop - first)


def _unit_spectra(traces: HostArray, bins: int) -> HostArray:
    """Return the first bins of each trace's spectrum at unit energy, or zeros for a bad trace."""
    spectra = np.zeros((len(traces), bins), np.complex64)
    for start in range(0, len(traces), 16):
        part = np.nan_to_num(traces[start : start + 16].astype(np.float64), posinf=0, neginf=0)
        spectrum = scipy.fft.rfft(part - part.mean(axis=1, keepdims=True))[:, :bins]
        energy = np.linalg.norm(spectrum, axis=1, keepdims=True)
        spectra[start : start + 16] = spectrum / np.where(energy > 0, energy, 1)
    return spectra
