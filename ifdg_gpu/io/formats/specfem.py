"""SPECFEM3D's seismograms, as text (NET.STA.BXZ.semv) or SU (0_vz_SU), with a folder a source."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, listed, warn
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.formats import segy
from ifdg_gpu.io.formats.sensors import component_of
from ifdg_gpu.io.formats.specfem_run import Run
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import joined

SU_NAME = re.compile(r"\d+_(?:([dva])([xyz])|[dva]?p)_SU")
BY_PRODUCT = re.compile(r"plot_source_time_function.*|irec_\w+_noise", re.I)
_NUMBER = rb"[-+]?\d*\.\d*(?:[eEdD]?[-+]\d+)?"
_TWO_COLUMNS = re.compile(rb"(?:[ \t]*%s[ \t]+%s[ \t]*\r?\n){3}" % (_NUMBER, _NUMBER))
_NAME = re.compile(r"(.+)\.(\w+)\.(sem[dvap])(?:\.ascii)?", re.I)


def is_specfem(start: bytes, size: int) -> bool:
    return _TWO_COLUMNS.match(start) is not None


def _columns(path: Path) -> HostArray:
    try:
        text = path.read_bytes().lower().replace(b"d", b"e")
        # Fortran drops the E of a three-digit exponent.
        words = re.sub(rb"(?<=\d)(?=[-+]\d{3}\s)", b"e", text).split()
        return np.array(words, np.float64).reshape(-1, 2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: this is not two columns of numbers ({error}).") from error


def _axis(path: Path, times: HostArray) -> Axis:
    with naming(path):
        return Axis.from_values(times, "time", "s")


def _read_traces(
    paths: Sequence[Path], signs: HostArray, time: Axis, numbers: HostArray, samples: slice
) -> HostArray:
    traces = []
    for number in numbers:
        times, values = _columns(paths[number]).T
        shared_axis([time, _axis(paths[number], times)], [paths[0], paths[number]])
        traces.append(signs[number] * values[samples])
    return np.array(traces)


def _of_one_kind(kinds: Mapping[Path, str]) -> list[Path]:
    """Keep pressure, and one of displacement, velocity and acceleration."""
    counts = Counter(kind for kind in kinds.values() if kind != "p")
    kept = max(counts, key=lambda kind: (counts[kind], kind), default="p")
    if len(counts) > 1:
        warn(f"Using the .sem{kept} seismograms, and not the other kinds.")
    return [path for path, kind in kinds.items() if kind in (kept, "p")]


def _buried(names: Sequence[str], table: Table) -> set[str]:
    """Return the stations that lie beneath another."""
    if table.depths is None:
        return set()
    depths, rows = table.depths, {name: table.rows_of_station(name)[0] for name in names}
    tops: dict[tuple[float, ...], str] = {}
    for name in sorted(rows, key=lambda name: depths[rows[name]]):
        tops.setdefault(table.positions.row(rows[name]), name)
    return rows.keys() - tops.values()


def scan_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    names = {}
    for path in paths:
        if (name := _NAME.fullmatch(path.name)) is None:
            raise InputError(f"{path}: a seismogram in text must be named like NET.STA.BXZ.semv.")
        kind = name[3][-1].lower()
        names[path.resolve()] = name[1], "P" if kind == "p" else component_of(name[2]), kind
    folders: dict[Path, list[Path]] = {}
    for path in _of_one_kind({path: name[2] for path, name in names.items()}):
        folders.setdefault(path.parent, []).append(path)
    receivers, origins, left_out = [], [], set()
    for run, members in zip(runs := list(map(Run, folders)), folders.values(), strict=True):
        table, own = stations or run.stations, [names[path][0] for path in members]
        table.positions_of_stations(own)  # which names those that it lacks
        left_out |= (buried := _buried(own, table))
        members[:] = [path for path in members if names[path][0] not in buried]
        receivers.append(table.positions_of_stations([names[path][0] for path in members]))
        origin = sources.positions_of_files([run.folder]) if sources else run.source(table)
        origins += [origin] * len(members)
    if left_out:
        warn(f"These stations lie beneath others, and are left out: {listed(sorted(left_out))}.")
    ordered = [path for members in folders.values() for path in members]
    components = np.array([names[path][1] for path in ordered])
    time = _axis(ordered[0], _columns(ordered[0])[:, 0])
    time = Axis(time.start, float(f"{time.step:.7g}"), time.size)  # it was written from float32
    return Traces(
        partial(_read_traces, ordered, np.where(components == "Z", -1, 1), time),  # its Z is up
        shared_axis([run.lags(time) for run in runs], list(folders)),
        joined(origins),
        joined(receivers),
        components,
        np.repeat(np.arange(len(folders)), [len(members) for members in folders.values()]),
        [names[path][0] for path in ordered],
        whole_traces=True,
    )


def scan_su_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    """Each process writes a file for each component, which only its name tells."""
    names = {path: name for path in paths if (name := SU_NAME.fullmatch(path.name))}
    paths = _of_one_kind({path: name[1] or "p" for path, name in names.items()})
    letters = np.array([(names[path][2] or "p").upper() for path in paths])
    folders = list(dict.fromkeys(path.resolve().parent for path in paths))
    by_file = sources if sources and sources.has_file(paths[0].name) else None
    traces = segy.scan_gathers(paths, by_file, stations, np.where(letters == "Z", -1, 1).tolist())
    files, runs = traces.shots >> 32, list(map(Run, folders))
    shots = np.array([folders.index(path.resolve().parent) for path in paths])[files]
    if not all(run.step for run in runs):
        warn(
            f"{paths[0]}: SPECFEM writes a long sample interval in ms, and no Par_file is here to "
            f"tell. It is taken as {traces.time.step:g} s."
        )
    if by_file is None and (sources or runs[0].is_noise):
        places = [
            sources.positions_of_files([r.folder]) if sources else r.source(r.stations)
            for r in runs
        ]
        traces = replace(traces, sources=joined([places[shot] for shot in shots]))
    axes = [run.lags(replace(traces.time, step=run.step or traces.time.step)) for run in runs]
    return replace(traces, time=shared_axis(axes, folders), components=letters[files], shots=shots)
