"""StationXML: the positions of stations and the directions of their channels."""

from pathlib import Path

import numpy as np

from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.io.files.text import decode_text
from ifdg_gpu.io.tables.positions import Positions
from ifdg_gpu.io.tables.stations import Table

Directions = dict[tuple[str, str], tuple[float | None, float | None]]
"""The azimuth, and the dip down from level (degrees), by station and LOCATION.CHANNEL."""


def is_stationxml(start: bytes) -> bool:
    return "FDSNStationXML" in decode_text(start)


def read_stationxml(path: Path, span: tuple[int, int] | None = None) -> tuple[Table, Directions]:
    """Read the epochs that overlap `span`, in ns since 1970."""
    obspy = import_extra("obspy", "formats", "Reading StationXML")
    try:
        with path.open("rb") as stream:
            inventory = obspy.read_inventory(stream, "STATIONXML", level="channel")
    except Exception as error:  # lxml and ObsPy raise many kinds
        raise InputError(f"{path}: this StationXML cannot be read ({error}).") from error
    if span is not None:
        start, end = (obspy.UTCDateTime(ns=time) for time in span)
        inventory = inventory.select(starttime=start, endtime=end, keep_empty=True)
    stations = [(f"{net.code}.{station.code}", station) for net in inventory for station in net]
    values = np.array([(s.longitude, s.latitude) for _, s in stations], np.float64).reshape(-1, 2)
    directions = {
        (name, f"{channel.location_code}.{channel.code}"): (channel.azimuth, channel.dip)
        for name, station in stations
        for channel in station
    }
    return Table(path, [name for name, _ in stations], Positions(values, True)), directions
