"""Continuous records in ASDF, which is HDF5 with a group for each station."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.io.formats.hdf5 import opened
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.stationxml import read_networks
from ifdg_gpu.io.tables.cells import MAX_TABLE_BYTES
from ifdg_gpu.io.tables.named_places import Table

_RAW = "raw_recording"


def holds_waveforms(path: Path, start: bytes) -> bool:
    with suppress(ValueError), opened(path) as file:
        return len(file.get("Waveforms", ())) > 0
    return b"Waveforms" in start  # so that the scan says what is wrong with it


def _read_segment(path: Path, name: str, samples: slice) -> HostArray:
    with opened(path) as file:
        return np.asarray(file[name][samples]).reshape(samples.stop - samples.start)


def scan_records(path: Path, stations: Table | None) -> list[Segment]:
    """A dataset is named NET.STA.LOC.CHA__START__END__TAG. Tags are versions of the same record."""
    segments: dict[str, list[Segment]] = {}
    with opened(path) as file:
        for group in file["Waveforms"].values():
            for name in (name for name in group if name != "StationXML"):
                code, _, _, tag = name.split("__", 3)
                network, station, location, channel = code.split(".")
                samples = group[name]
                (count,), rate = samples.shape, float(samples.attrs["sampling_rate"])
                if samples.dtype.kind not in "iuf" or not 0 < rate < np.inf:
                    raise ValueError(f"{name} holds {samples.dtype} at {rate:g} Hz")
                segment = Segment(
                    f"{network}.{station}".lstrip("."),
                    f"{location}.{channel}",
                    int(samples.attrs["starttime"]),
                    rate,
                    count,
                    partial(_read_segment, path.resolve(), samples.name),
                    path,
                )
                segments.setdefault(tag, []).extend([segment] * (count > 0))
    used: list[Segment] = []
    for tag in sorted(segments, key=lambda tag: (tag != _RAW, tag)):
        taken = {(segment.station, segment.channel) for segment in used}
        used += [s for s in segments[tag] if (s.station, s.channel) not in taken]
    if len(used) < sum(map(len, segments.values())):
        warn(f"{path}: channels have several tags; {_RAW}, or else the first, is used.")
    return used


def read_embedded_networks(path: Path, responses: bool) -> list[Any]:
    with opened(path) as file:
        groups = [group for group in file["Waveforms"].values() if "StationXML" in group]
        documents = [group["StationXML"][:MAX_TABLE_BYTES].tobytes() for group in groups]
    return [n for text in documents for n in read_networks(path, responses, text.strip(b"\0 \n"))]
