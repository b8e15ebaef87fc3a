"""Opening continuous records."""

from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import component_coordinate
from ifdg_gpu.datasets.records import standardise_records
from ifdg_gpu.io.files.places import PathLike, is_paths, naming
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.detection import FORMATS, Paths, recognise
from ifdg_gpu.io.formats.segments import Channel, Segment, component_of
from ifdg_gpu.io.formats.stationxml import Directions, is_stationxml, read_stationxml
from ifdg_gpu.io.stores.lazy import Box, LazyArray, box_shape
from ifdg_gpu.io.tables.positions import Positions, in_metres, joined
from ifdg_gpu.io.tables.stations import Table, read_table

RecordsLike = xr.Dataset | Paths
Mixture = list[tuple[float, Channel]]
"""A component as a weighted sum of channels."""

MAX_YEARS = 10
_MOST_INDEXED_SAMPLES = 2_000_000
_COMPONENT_ORDER = "PXYZRT12"
_NOMINAL_AZIMUTHS = {"X": 90.0, "Y": 0.0}


class _Times(LazyArray):
    def __init__(self, start: int, rate: float, count: int) -> None:
        self.start, self.rate, self.shape, self.dtype = start, rate, (count,), np.dtype("M8[ns]")

    def nanoseconds(self, numbers: Any) -> Any:
        # In two parts, because float64 does not hold months in ns.
        whole, fraction = divmod(1e9 / self.rate, 1)
        return self.start + numbers * int(whole) + np.rint(numbers * fraction).astype(np.int64)

    def read_box(self, box: Box) -> HostArray:
        return np.asarray(self.nanoseconds(np.arange(box[0].start, box[0].stop)).view(self.dtype))


class _Samples(LazyArray):
    def __init__(self, mixtures: Sequence[Sequence[Mixture]], times: _Times) -> None:
        self._mixtures, self._times = mixtures, times
        self.shape = (len(mixtures), len(mixtures[0]), *times.shape)
        self.dtype = np.dtype(np.float32)

    def read_box(self, box: Box) -> HostArray:
        values = np.empty(box_shape(box), np.float32)
        span = int(self._times.nanoseconds(box[2].start)), self._times.rate, values.shape[2]
        for traces, components in zip(values, self._mixtures[box[0]], strict=True):
            for trace, mixture in zip(traces, components[box[1]], strict=True):
                parts = [(weight, channel.read(*span)) for weight, channel in mixture]
                if len(parts) == 1:  # with no copy in between
                    np.multiply(*parts[0], out=trace, dtype=np.float32)
                else:
                    trace[:] = sum(weight * part for weight, part in parts) if parts else np.nan
        return values


def open_records(
    paths: Paths, *, stations: PathLike | None = None, channels: str | None = None
) -> xr.Dataset:
    """Open continuous records lazily, on one time axis.

    Parameters
    ----------
    paths
        Files, folders or wildcards of miniSEED, SAC or SEG-Y.
    stations
        A table of station, x and y (or longitude and latitude), or StationXML. By default the
        positions come from the headers of SAC and SEG-Y.
    channels
        The channel codes to use, with wildcards, as in ``"BH?,BDH"``. Where a station has several
        for one component, the default is the most widespread, and then the fastest.

    Returns
    -------
    `amplitude(station, [component], time)` at the lowest rate among the channels, with NaN in gaps.
    Z is positive down. Instrument responses are not removed.
    """
    formats = recognise(paths, [kind for kind in FORMATS if kind.scan_records], "records")
    listed = None if stations is None else Path(str(stations))
    is_xml = listed is not None and is_stationxml(read_start(listed, 2000))
    table = None if listed is None or is_xml else read_table(listed)
    directions: Directions = {}
    segments: list[Segment] = []
    for file, kind in formats.items():
        assert kind.scan_records is not None
        with naming(file):
            segments += kind.scan_records(Path(str(file)), table)
    chosen = _choose_channels(segments, channels)
    used = [s for components in chosen.values() for parts in components.values() for s in parts]
    times = _time_axis(used)
    if listed is not None and is_xml:
        table, directions = read_stationxml(listed, (times.start, max(s.last for s in used)))

    mixtures = {name: _mixtures(name, parts, directions) for name, parts in sorted(chosen.items())}
    components = [c for c in _COMPONENT_ORDER if any(c in own for own in mixtures.values())]
    samples = _Samples([[own.get(c, []) for c in components] for own in mixtures.values()], times)
    (positions,), projection = in_metres(_positions(list(mixtures), used, table))
    time = times.as_variable(["time"], {})
    coords = {
        "station": list(mixtures),
        "component": components,
        **{name: ("station", positions[:, n], {"units": "m"}) for n, name in enumerate("xy")},
    }
    amplitude = samples.as_variable(["station", "component", "time"], {})
    records = xr.Dataset({"amplitude": amplitude}, coords, projection)
    # An index would hold every instant: gigabytes for a month.
    indexed = time.size <= _MOST_INDEXED_SAMPLES
    records = records.assign_coords(
        {"time": time.values} if indexed else xr.Coordinates({"time": time}, indexes={})
    )
    if len(components) == 1:
        records = records.isel(component=0).assign_coords(component_coordinate(components))
    records.encoding["inputs"] = [str(path) for path in (*formats, listed) if path is not None]
    return records


def as_records(records: RecordsLike) -> xr.Dataset:
    return standardise_records(open_records(records) if is_paths(records) else records)  # type: ignore[arg-type]


def _choose_channels(
    segments: list[Segment], patterns: str | None
) -> dict[str, dict[str, list[Segment]]]:
    """Return the segments of one channel for each station and component."""
    wanted = (patterns or "*").upper().replace(" ", "").split(",")
    found: dict[tuple[str, str], dict[str, list[Segment]]] = {}
    for segment in segments:
        names = segment.channel.upper(), segment.channel.upper().rpartition(".")[2]
        component = component_of(segment.channel) or "Z"
        # Clocks, temperatures and mass positions are not ground motion.
        is_sensor = len(names[1]) != 3 or names[1][1] in "HLNPDGX" or patterns is not None
        matches = any(fnmatch(name, pattern) for name in names for pattern in wanted)
        if matches and is_sensor and component in _COMPONENT_ORDER:
            rivals = found.setdefault((segment.station, component), {})
            rivals.setdefault(segment.channel, []).append(segment)
    if not found:
        held = ", ".join(sorted({segment.channel.lstrip(".") for segment in segments})) or "none"
        raise InputError(f"No channel of ground motion or pressure is chosen (found: {held}).")
    spread = Counter(channel[:-1] for rivals in found.values() for channel in rivals)
    chosen: dict[str, dict[str, list[Segment]]] = {}
    for (station, component), rivals in found.items():
        best = max(sorted(rivals), key=lambda code: (spread[code[:-1]], rivals[code][0].rate))
        chosen.setdefault(station, {})[component] = rivals.pop(best)
    if spare := sorted({code.lstrip(".") for rivals in found.values() for code in rivals}):
        warn(f"Some components have several channels; {', '.join(spare)} are not used there.")
    return chosen


def _time_axis(segments: list[Segment]) -> _Times:
    """Return an axis that falls on the samples of as many segments as possible."""
    # A clock that runs at 99.99999 Hz is meant to run at 100.
    slowest = min(segment.rate for segment in segments)
    nominal = (float(f"{slowest:.3g}"), 1 / float(f"{1 / slowest:.3g}"))
    rate = next((value for value in nominal if abs(value / slowest - 1) < 3e-4), slowest)
    first, last = min(segments, key=lambda s: s.start), max(segments, key=lambda s: s.last)
    if last.last - first.start > MAX_YEARS * 365.25 * 86_400e9:
        dates = (np.datetime64(time, "ns").astype("M8[D]") for time in (first.start, last.last))
        raise InputError(
            f"The records run from {next(dates)} in {first.file} to {next(dates)} in {last.file}, "
            f"and the limit is {MAX_YEARS} years. Leave out the file whose clock is wrong."
        )
    period = 1e9 / rate
    phases = [round((segment.start - first.start) % period) for segment in segments]
    start = first.start + Counter(phases).most_common(1)[0][0] % round(period)
    return _Times(start, rate, max(int((last.last - start) / period + 0.01) + 1, 1))


def _mixtures(
    station: str, parts: dict[str, list[Segment]], directions: Directions
) -> dict[str, Mixture]:
    """Return a station's components, with Z down and, where azimuths are known, X east."""
    mixtures: dict[str, Mixture] = {}
    azimuths = {}
    for component, segments in parts.items():
        azimuth, dip = directions.get((station, segments[0].channel), (None, None))
        is_up = component == "Z" and (dip < 0 if dip else segments[0].is_z_up)
        mixtures[component] = [(-1.0 if is_up else 1.0, Channel(segments))]
        if component in "XY12":
            azimuths[component] = _NOMINAL_AZIMUTHS.get(component) if azimuth is None else azimuth
    angles = [float(angle) for angle in azimuths.values() if angle is not None]
    if len(angles) == len(azimuths) == 2 and azimuths != _NOMINAL_AZIMUTHS:
        seen = np.column_stack([np.sin(np.radians(angles)), np.cos(np.radians(angles))])
        if abs(np.linalg.det(seen)) < 0.5:
            raise InputError(f"The horizontals of {station} have azimuths {angles}. Correct them.")
        level = [mixtures.pop(component)[0][1] for component in azimuths]
        for name, weights in zip("XY", np.linalg.inv(seen).round(12).tolist(), strict=True):
            mixtures[name] = [pair for pair in zip(weights, level, strict=True) if pair[0]]
    return mixtures


def _positions(names: list[str], segments: list[Segment], table: Table | None) -> Positions:
    if table is not None and (table.names or not all(s.position for s in segments)):
        return table.positions_of_stations(names)
    known = {segment.station: segment.position for segment in segments if segment.position}
    if lacking := [name for name in names if name not in known]:
        raise InputError(
            f"The records give no position for {len(lacking)} station(s), such as {lacking[0]}. "
            "Give a table of stations (station,x,y) or StationXML."
        )
    return joined([Positions(np.array([known[name][:2]]), known[name][2]) for name in names])
