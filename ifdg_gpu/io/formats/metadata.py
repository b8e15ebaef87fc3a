"""What users give as `stations`: a table, StationXML, an ObsPy Inventory or a pandas DataFrame."""

import os
from pathlib import Path
from typing import Any, TypeAlias

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.io.files.places import is_paths
from ifdg_gpu.io.files.text import read_start
from ifdg_gpu.io.formats.detection import expand
from ifdg_gpu.io.formats.stationxml import inventory_of, is_stationxml, read_networks
from ifdg_gpu.io.formats.streams import is_from_obspy
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.stations import read_table, table_of_frame

StationsLike: TypeAlias = Any
"""Any of these; StationXML may be a file, a folder, a wildcard or a list."""


def read_stations(given: StationsLike, responses: bool = False) -> tuple[Table | None, list[str]]:
    """Return the stations, and the files that they were read from."""
    if given is None:
        return None, []
    if is_from_obspy(given, "Inventory"):
        return inventory_of(list(given), "The Inventory"), []
    if hasattr(given, "itertuples"):
        return table_of_frame(given), []
    if not is_paths(given):
        raise InputError(
            f"Give stations as a path, an Inventory or a DataFrame, not {type(given).__name__}."
        )
    files = [Path(str(place)) for place in expand(given)]
    title = given if isinstance(given, str | os.PathLike) else files[0]
    if documents := [file for file in files if is_stationxml(read_start(file, 2000))]:
        networks = [network for file in documents for network in read_networks(file, responses)]
        return inventory_of(networks, str(title)), list(map(str, documents))
    if len(files) > 1:
        raise InputError(f"{title}: none of these files is StationXML. Give those, or one table.")
    return read_table(files[0]), [str(files[0])]
