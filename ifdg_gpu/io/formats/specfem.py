"""SPECFEM3D's text seismograms, named NET.STA.CHANNEL.semv and so on, with a folder a source."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.io.files.places import naming
from ifdg_gpu.io.files.text import decode_text, read_small_file
from ifdg_gpu.io.formats.segments import component_of
from ifdg_gpu.io.formats.traces import Traces, shared_axis
from ifdg_gpu.io.tables.positions import Positions, joined
from ifdg_gpu.io.tables.stations import Table, read_table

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


def _beside(folder: Path, *names: str) -> Path | None:
    places = (folder, folder / "DATA", folder.parent / "DATA", folder.parent)
    return next((p / name for p in places for name in names if (p / name).is_file()), None)


def _source(folder: Path, geographic: bool) -> Positions:
    file = _beside(folder, "CMTSOLUTION", "FORCESOLUTION")
    if file is None:
        raise InputError(
            f"{folder}: there is no CMTSOLUTION or FORCESOLUTION for these seismograms. Put it "
            "beside them, or give a table of sources (file,x,y) that names their folder."
        )
    text = decode_text(read_small_file(file, 50_000_000, "a source file")).lower()
    patterns = (rf"^\s*{key}\w*:\s*([-+]?[\d.]+(?:[ed][-+]?\d+)?)" for key in ("long", "lat"))
    found = [set(re.findall(pattern, text, re.M)) for pattern in patterns]
    try:
        (x,), (y,) = found
        return Positions(np.array([[float(v.replace("d", "e")) for v in (x, y)]]), geographic)
    except ValueError:
        raise InputError(
            f"{file}: this does not give one source position. Give a table of sources (file,x,y) "
            "that names the folder."
        ) from None


def scan_gathers(paths: Sequence[Path], sources: Table | None, stations: Table | None) -> Traces:
    names = {}
    for path in paths:
        if (name := _NAME.fullmatch(path.name)) is None:
            raise InputError(f"{path}: a seismogram in text must be named like NET.STA.BXZ.semv.")
        names[path.resolve()] = name[1], component_of(name[2]), name[3].lower()
    kinds = Counter(kind for _, _, kind in names.values() if kind != "semp")
    if len(kinds) > 1:
        kept = max(kinds, key=lambda kind: (kinds[kind], kind))
        warn(f"Using the .{kept} seismograms, and not the other kinds.")
        names = {path: name for path, name in names.items() if name[2] in (kept, "semp")}

    folders: dict[Path, list[Path]] = {}
    for path in names:
        folders.setdefault(path.parent, []).append(path)
    receivers, origins = [], []
    for folder, members in folders.items():
        listed = stations or _beside(folder, "STATIONS", "STATIONS_FILTERED")
        if listed is None:
            raise InputError(f"{folder}: there is no STATIONS file. Give it as the stations.")
        table = listed if isinstance(listed, Table) else read_table(listed)
        receivers.append(table.positions_of_stations([names[path][0] for path in members]))
        geographic = table.positions.geographic
        origin = sources.positions_of_files([folder]) if sources else _source(folder, geographic)
        origins += [origin] * len(members)
    ordered = [path for members in folders.values() for path in members]
    components = np.array(["P" if names[p][2] == "semp" else names[p][1] for p in ordered])
    time = _axis(ordered[0], _columns(ordered[0])[:, 0])
    time = Axis(time.start, float(f"{time.step:.7g}"), time.size)  # it was written from float32
    return Traces(
        partial(_read_traces, ordered, np.where(components == "Z", -1, 1), time),  # its Z is up
        time,
        joined(origins),
        joined(receivers),
        components,
        np.repeat(np.arange(len(folders)), [len(members) for members in folders.values()]),
        [names[path][0] for path in ordered],
        whole_traces=True,
    )
