"""Opening continuous records."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import COMPONENTS, component_coordinate
from ifdg_gpu.datasets.records import standardise_records
from ifdg_gpu.io.files.places import Place, file_stamp, is_paths, naming
from ifdg_gpu.io.formats import miniseed
from ifdg_gpu.io.formats.asdf import read_embedded_networks
from ifdg_gpu.io.formats.detection import ASDF, FORMATS, MINISEED, Format, Paths, expand, recognise
from ifdg_gpu.io.formats.metadata import StationsLike, read_stations
from ifdg_gpu.io.formats.segments import Segment
from ifdg_gpu.io.formats.stationxml import Inventory, inventory_of
from ifdg_gpu.io.formats.streams import is_from_obspy, scan_stream
from ifdg_gpu.io.records.epochs import of_sensors, stretches_of
from ifdg_gpu.io.records.ground_motion import components_of, used_in
from ifdg_gpu.io.records.nodes import nodes_of
from ifdg_gpu.io.records.responses import corrections_of
from ifdg_gpu.io.records.samples import Samples, time_axis
from ifdg_gpu.io.tables.named_places import Table
from ifdg_gpu.io.tables.positions import in_metres, joined

RecordsLike: TypeAlias = xr.Dataset | Paths

_MOST_INDEXED_SAMPLES = 2_000_000


class Scan(NamedTuple):
    segments: list[Segment]
    table: Table | None
    inventory: Inventory | None
    inputs: list[str]


def open_records(
    paths: Paths | Any,
    *,
    stations: StationsLike = None,
    channels: str | None = None,
    equalise: bool = True,
    skip_missing: bool = False,
) -> xr.Dataset:
    """Open continuous records lazily, on one time axis.

    Parameters
    ----------
    paths
        Files, folders or wildcards of miniSEED, SAC, SEG-Y, SEG-2, rg16 or ASDF; or a Stream.
    stations
        A table or DataFrame of station, x and y (or longitude and latitude); or StationXML, as a
        file, a folder, a wildcard or an ObsPy Inventory. By default the records' own headers.
    channels
        The channel codes to use, with wildcards, as in ``"BH?,BDH"``. Where a station has several
        for one component, the default is the most widespread, and then the fastest.
    equalise
        Whether to give all channels one gain and response, where StationXML says that they differ.
        Turn it off for records whose responses have been removed.
    skip_missing
        Whether to leave out stations that have no position, in place of an error.

    Returns
    -------
    `amplitude(station, [component], time)` at the lowest rate among the channels, with NaN in gaps.
    X is east, Y is north and Z is down.
    """
    return records_of(scan_records(paths, stations, equalise), channels, equalise, skip_missing)


def records_of(
    scan: Scan, channels: str | None = None, equalise: bool = True, skip_missing: bool = False
) -> xr.Dataset:
    """The encoding `spans` holds, for each station, when (ns) it has samples."""
    segments, table, inventory, inputs = scan
    stretches = stretches_of(of_sensors(segments, channels), inventory)
    nodes = nodes_of(stretches, table or inventory, skip_missing)
    mixtures = components_of({name: node.stretches for name, node in nodes.items()})
    components = [c for c in COMPONENTS if any(c in own for own in mixtures.values())]
    listed = [[own.get(letter, []) for letter in components] for own in mixtures.values()]
    if not (used := used_in(mixture for node in listed for own in node for mixture in own)):
        raise InputError("No channel points along an axis, or has the others that it needs.")
    times = time_axis(used)
    samples = Samples(listed, corrections_of(used, times.rate) if equalise else {}, times)

    (positions,), projection = in_metres(joined([nodes[name].position for name in mixtures]))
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
    spans = [[s for own in used_in(itertools.chain(*node)) for s in own.spans] for node in listed]
    records.encoding = {"inputs": inputs, "spans": spans}
    return records


def scan_records(
    paths: Any, stations: StationsLike, responses: bool, index: dict[str, Any] | None = None
) -> Scan:
    """`index` holds what is in miniSEED files that were read before. It is brought up to date."""
    table, inputs = read_stations(stations, responses)
    inventory = table if isinstance(table, Inventory) else None
    if is_from_obspy(paths, "Stream", "Trace"):
        return Scan(scan_stream(paths), table, inventory, inputs)
    places, earlier = expand(paths), dict(index or {})
    keys = {
        p: f"{p.absolute()} {file_stamp(p)}"
        for p in places
        if index is not None and isinstance(p, Path)
    }
    told: dict[Place, Format] = {place: MINISEED for place, key in keys.items() if key in earlier}
    formats = recognise(places, [kind for kind in FORMATS if kind.scan_records], "records", told)
    segments, networks = [], []
    (index or {}).clear()
    for place, kind in formats.items():
        assert kind.scan_records is not None
        with naming(file := Path(str(place))):
            if kind == MINISEED and index is not None:
                index[keys[file]] = earlier.get(keys[file]) or miniseed.contents_of(file)
                segments += miniseed.segments_of(file, index[keys[file]])
            else:
                segments += kind.scan_records(file, table)
            if kind == ASDF and inventory is None:
                networks += read_embedded_networks(file, responses)
    if not segments:
        raise InputError(f"{file}: it holds no samples.")
    if networks:
        inventory = inventory_of(networks, f"The StationXML in {file}")
    return Scan(segments, table, inventory, [*map(str, formats), *inputs])


def as_records(records: RecordsLike) -> xr.Dataset:
    is_unopened = is_paths(records) or is_from_obspy(records, "Stream", "Trace")
    return standardise_records(open_records(records) if is_unopened else records)  # type: ignore[arg-type]
