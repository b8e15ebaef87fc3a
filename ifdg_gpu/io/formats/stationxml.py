"""StationXML and ObsPy's inventories: where each channel was, and how it pointed and responded."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ifdg_gpu.datasets.errors import InputError, import_extra, reading
from ifdg_gpu.io.files.text import decode_text
from ifdg_gpu.io.formats.sensors import ALWAYS, Sensor, angle
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import Positions


@dataclass(frozen=True)
class Inventory(Table):
    epochs: dict[tuple[str, str], list[Sensor]] = field(default_factory=dict)
    """By station and LOCATION.CHANNEL. The station's own are under no channel."""

    def sensors_of(self, station: str, channel: str) -> list[Sensor]:
        for row in self.rows_of_station(station)[:1]:
            name = self.names[row]
            return self.epochs.get((name, channel.upper())) or self.epochs.get((name, ""), [])
        return []


def is_stationxml(start: bytes) -> bool:
    return "FDSNStationXML" in decode_text(start)


def read_networks(path: Path, responses: bool, content: bytes | None = None) -> list[Any]:
    """`content` is that of a document which lies within the file."""
    obspy = import_extra("obspy", "formats", "Reading StationXML")
    with reading(path, "StationXML"), warnings.catch_warnings(action="ignore"):
        stream = io.BytesIO(path.read_bytes() if content is None else content)
        level = "response" if responses else "channel"
        return list(obspy.read_inventory(stream, "STATIONXML", level=level))


def inventory_of(networks: Sequence[Any], title: Path | str) -> Inventory:
    rows, epochs = [], dict[tuple[str, str], list[Sensor]]()
    for name, station in ((f"{n.code}.{s.code}".lstrip("."), s) for n in networks for s in n):
        own = Sensor(_position(station), epoch=_epoch(station, ALWAYS))
        epochs.setdefault((name, ""), []).append(own)
        places = {}
        for channel in sorted(station, key=lambda channel: channel.code.endswith("Z")):
            location = channel.location_code.strip("- ")
            # Some writers fill in zeros where they mean the station's position.
            position = _position(channel) if channel.longitude or channel.latitude else own.position
            direction = angle(channel.azimuth), angle(channel.dip)
            sensor = Sensor(position, *direction, channel.response, _epoch(channel, own.epoch))
            epochs.setdefault((name, f"{location}.{channel.code}".upper()), []).append(sensor)
            places[location] = position
        distinct = set(places.values())
        rows.append((name, distinct.pop() if len(distinct) == 1 else own.position))
        rows += [(f"{name}.{code}", place) for code, place in places.items() if code and distinct]
    if not rows:
        raise InputError(f"{title}: it lists no station. Ask for it at the level of channels.")
    values = np.array([position[:2] for _, position in rows if position], np.float64)
    return Inventory(title, [name for name, _ in rows], Positions(values, True), epochs=epochs)


def _position(node: Any) -> tuple[float, float, bool]:
    return float(node.longitude), float(node.latitude), True


def _epoch(node: Any, within: tuple[int, int]) -> tuple[int, int]:
    start, end = node.start_date, node.end_date
    return within[0] if start is None else start.ns, within[1] if end is None else end.ns
