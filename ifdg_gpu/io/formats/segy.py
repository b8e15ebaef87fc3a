"""SEG-Y and SU, as gathers and as continuous records."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.segy_file import SegyFile, scan_file
from ifdg_gpu.io.formats.sensors import Sensor
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions, joined

# By trace identification code. Cross-line and in-line sensors have no known azimuth.
_COMPONENTS = {11: "P", 12: "Z", 13: "2", 14: "1", 15: "Z", 16: "T", 17: "R"}
_DEAD_OR_AUXILIARY = range(2, 11)
_ARC_SECONDS, _DEGREES, _DEGREES_MINUTES_SECONDS = 2, 3, 4


@dataclass(frozen=True)
class _Scan:
    """The live traces of a file."""

    file: SegyFile
    numbers: HostArray
    headers: HostArray
    step: float
    delays: HostArray
    """In s, like `step`."""

    @property
    def components(self) -> HostArray:
        names = np.array([_COMPONENTS.get(kind, "") for kind in range(19)])
        return np.asarray(names[np.clip(self.headers["kind"], 0, 18)])

    @property
    def weights(self) -> HostArray:
        """What each trace is multiplied by, for equal gains with Z down and pressure rising."""
        vertical, pressure = {1: (1, -1), 2: (-1, 1)}.get(self.file.polarity, (1, 1))
        names, shifts = self.components, self.headers["weighting"] * self.file.holds_counts
        signs = np.select([names == "P", np.isin(names, ["Z", ""])], [pressure, vertical], 1)
        is_plausible = np.abs(shifts).max() <= 64  # and not some program's own use of the field
        return np.asarray(signs * 0.5 ** (shifts * is_plausible), np.float32)

    def positions(self, field: str) -> Positions:
        values = _scaled(self.headers[field], self.headers["scalar"][:, None])
        units = int(self.headers["coordinate_units"][0])
        if units == _DEGREES_MINUTES_SECONDS:
            size = np.abs(values)
            values = np.sign(values) * (size // 10_000 + size // 100 % 100 / 60 + size % 100 / 3600)
        if units in (_ARC_SECONDS, _DEGREES, _DEGREES_MINUTES_SECONDS):
            return Positions(values / (3600 if units == _ARC_SECONDS else 1), geographic=True)
        return Positions(values * (0.3048 if self.file.in_feet else 1))

    def receivers(self, stations: Table | None) -> Positions:
        if stations is not None:
            listed, count = stations.positions, len(self.file.headers())
            if count % len(listed.values):
                raise InputError(
                    f"its {count} traces are not gathers of the {len(listed.values)} stations in "
                    f"{stations.path}. List one station for each trace of a gather, in order."
                )
            return Positions(listed.values[self.numbers % len(listed.values)], listed.geographic)
        if not self.headers["receiver"].any() and not self._is_receiver_gather():
            raise InputError(
                "the receiver coordinates in its trace headers (GroupX and GroupY, bytes 81-88) "
                "are all zero. Fill them in, or give a table of stations in the traces' order."
            )
        return self.positions("receiver")

    def _is_receiver_gather(self) -> bool:
        """With one trace of a component for each of many shots, the sensor may be at the origin."""
        shots = self.positions("source")
        keys = np.column_stack([shots.values, self.headers["kind"]])
        # A stacked cube also has one trace to a place, but in map coordinates, far from the origin.
        is_near = np.hypot(*shots.values.T).min() < np.hypot(*np.ptp(shots.values, axis=0))
        return bool(is_near) and not shots.geographic and len(np.unique(keys, axis=0)) == len(keys)


def _scaled(values: HostArray, scalar: HostArray) -> HostArray:
    """A negative scalar divides, a positive one multiplies, and 0 means 1."""
    size = np.maximum(np.abs(scalar.astype(np.float64)), 1)
    return np.where(scalar < 0, values / size, values * size)


def _scan(path: Path) -> _Scan:
    file = scan_file(path)
    headers = file.headers()
    numbers = np.flatnonzero(~np.isin(headers["kind"], _DEAD_OR_AUXILIARY))
    if numbers.size == 0:
        raise InputError("all its traces are marked dead or auxiliary (bytes 29-30).")
    headers = headers[numbers]
    intervals = np.unique(headers["interval"][headers["interval"] > 0]).tolist() or [file.interval]
    # Only revision 2's own field can hold a longer interval, or a fraction of a microsecond.
    if file.interval > 65_535 or file.interval % 1:
        intervals = [file.interval]
    if len(intervals) > 1 or not 0 < intervals[0] < np.inf:
        raise InputError(
            f"its sample interval (trace header bytes 117-118) is {intervals[:3]} microseconds. "
            "Set one value above 0."
        )
    scalars = headers["time_scalar"] * (not file.is_su)
    step, delays = intervals[0] / 1e6, _scaled(headers["delay"], scalars) / 1e3
    # SU's f1 comes first. A file that was cut from SEG-Y has whole numbers there, which are no lag.
    start = float(str(headers["su_start"][0]))
    if file.is_su and (headers["su_start"] == headers["su_start"][0]).all():
        delays[:] = start if step / 100 < abs(start) < 1e7 * step else delays
    return _Scan(file, numbers, headers, step, delays)


def _read_traces(
    files: Sequence[SegyFile],
    owners: HostArray,
    within: HostArray,
    weights: HostArray,
    numbers: HostArray,
    samples: slice,
) -> HostArray:
    wanted = owners[numbers]
    parts = (files[n].read(within[numbers[wanted == n]], samples) for n in np.unique(wanted))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.concatenate(list(parts)) * weights[numbers, None])


def scan_gathers(
    paths: Sequence[Path],
    sources: Table | None,
    stations: Table | None,
    signs: Sequence[int] | None = None,
) -> Traces:
    """Shots count in their upper 32 bits the file, for which `signs` may hold a factor."""
    scans, receivers, origins = [], [], []
    for path in paths:
        with naming(path):
            scans.append(scan := _scan(path))
            receivers.append(scan.receivers(stations))
            origins.append(_sources(scan, path, sources, receivers[-1]))
            if np.ptp(scan.delays) > 0.02 * scan.step:
                raise InputError("its traces start at different lags (bytes 109-110). Align them.")
    axes = [Axis(float(scan.delays[0]), scan.step, scan.file.samples) for scan in scans]
    owners = np.repeat(np.arange(len(scans)), [len(scan.numbers) for scan in scans])
    within = np.concatenate([scan.numbers for scan in scans])
    weights = np.concatenate([scan.weights for scan in scans])
    weights *= 1 if signs is None else np.array(signs, np.float32)[owners]
    return Traces(
        partial(_read_traces, [scan.file for scan in scans], owners, within, weights),
        shared_axis(axes, paths),
        joined(origins),
        joined(receivers),
        np.concatenate([scan.components for scan in scans]),
        owners * 2**32 + np.concatenate([scan.headers["record"] for scan in scans]),
    )


def _sources(scan: _Scan, path: Path, table: Table | None, receivers: Positions) -> Positions:
    if table is not None:
        if len(np.unique(scan.headers["source"], axis=0)) > 1:
            raise InputError(f"it holds several sources, and {table.path} gives one for each file.")
        found = table.positions_of_files([path])
        return Positions(found.values.repeat(len(scan.numbers), axis=0), found.geographic)
    # A source may well be at the origin, but not with its array far away in map coordinates.
    distance = np.hypot(*receivers.values.T).min()
    is_far = receivers.geographic or distance > max(1e5, 3 * np.ptp(receivers.values, axis=0).max())
    if is_far and not scan.headers["source"].any():
        raise InputError(
            "the source coordinates in its trace headers (SourceX and SourceY, bytes 73-80) are "
            "all zero. Fill them in, or give a table of sources (file,x,y)."
        )
    return scan.positions("source")


def _read_segment(file: SegyFile, number: int, weight: float, samples: slice) -> HostArray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(weight * file.read(np.array([number]), samples)[0])


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    """Return each trace as a segment. Stations have no names, so they are named by position."""
    scan = _scan(path)
    year, day, hour, minute, second = scan.headers["date"].T.astype(np.int64)
    if not ((day >= 1) & (day <= 366) & (year >= 0) & (year < 2200)).all():
        raise InputError("its traces have no time of recording (bytes 157-166). Fill that in.")
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    starts = (year - 1970).astype("datetime64[Y]").astype("datetime64[ns]").astype(np.int64)
    starts += (((day - 1) * 24 + hour) * 3600 + minute * 60 + second) * 10**9
    starts += np.rint(scan.delays * 1e9).astype(np.int64)
    receivers = scan.receivers(stations)
    listed = stations.names if stations else []
    return [
        Segment(
            listed[number % len(listed)] if listed else f"{x:.10g}_{y:.10g}",
            component or "Z",
            start,
            1 / scan.step,
            scan.file.samples,
            partial(_read_segment, scan.file, number, weight),
            path,
            Sensor((x, y, receivers.geographic), dip=90 if component in ("Z", "") else None),
        )
        for number, component, start, weight, (x, y) in zip(
            scan.numbers.tolist(),
            scan.components.tolist(),
            starts.tolist(),
            scan.weights.tolist(),
            receivers.values.tolist(),
            strict=True,
        )
    ]
