"""Gathers as a folder of SAC files, one for each source, receiver and component."""

import csv
import itertools
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError, import_extra
from ifdg_gpu.datasets.gathers import component_names, node_positions
from ifdg_gpu.datasets.georeference import crs_of
from ifdg_gpu.io.formats.sac import OUR_MARK, OUR_TABLE
from ifdg_gpu.io.gathers.block_reader import BlockReader

MAX_FILES = 5_000_000
_FITS_THE_HEADER = re.compile(r"(\w[\w-]{0,6}\.)?\w[\w-]{0,7}", re.ASCII)
_SEED_LETTERS = str.maketrans("XYP", "ENH")


def write_sac_folder(gathers: xr.Dataset, folder: Path) -> None:
    """The headers round positions to float32, so a table beside the files holds them exactly."""
    sac = import_extra("obspy.io.sac", "formats", "Writing SAC")
    if "time" not in gathers["amplitude"].dims or "source_x" not in gathers.coords:
        raise InputError("SAC holds traces in time, from sources whose positions are known.")
    if (count := gathers["amplitude"].size // gathers.sizes["time"]) > MAX_FILES:
        raise InputError(f"that would be {count:,} files, and the limit is {MAX_FILES:,}.")
    gathers = gathers.sortby("time") if gathers["time"][0] > gathers["time"][-1] else gathers
    time, reader = Axis.from_values(gathers["time"].values, "time", "s"), BlockReader(gathers)
    nodes, origins = _on_the_map(gathers)
    receivers = _names(gathers.variables.get("station"), len(nodes), "R")
    sources = _names(gathers.variables.get("source_name"), len(origins), "S")
    places = dict(zip(receivers, nodes, strict=True))
    if any(
        np.abs(places.get(name, own) - own).max() > 1e-6
        for name, own in zip(sources, origins, strict=True)
    ):
        sources = _names(None, len(origins), "SOURCE")
    places = dict(zip(sources, origins, strict=True)) | places
    degrees = _in_degrees(gathers, places)
    folder.mkdir()
    with (folder / OUR_TABLE).open("w", encoding="ascii", newline="") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(["station", *(("longitude", "latitude") if degrees else ("x (m)", "y (m)"))])
        table.writerows([name, *map(float, place)] for name, place in (degrees or places).items())
    shared = {
        "b": time.start,
        "o": 0,
        "delta": time.step,
        "kuser0": OUR_MARK,
        "lcalda": bool(degrees),
    }
    for (number, source), (index, letters) in itertools.product(
        enumerate(sources), enumerate(component_names(gathers) or [""])
    ):
        traces = reader.read({"source": number, "component": index}).reshape(len(nodes), -1)
        code = re.sub(r"\W", "", letters).translate(_SEED_LETTERS)
        for receiver, trace in zip(receivers, traces, strict=True):
            if np.isnan(trace).all():
                continue
            network, _, station = receiver.rpartition(".")
            header: dict[str, Any] = {
                "kevnm": source,
                "knetwk": network,
                "kstnm": station,
                "kcmpnm": code,
            }
            if degrees:
                header |= zip(
                    ("evlo", "evla", "stlo", "stla"),
                    (*degrees[source], *degrees[receiver]),
                    strict=True,
                )
            else:
                header["dist"] = np.hypot(*(places[receiver] - places[source])) / 1e3
            given = {key: value for key, value in header.items() if value != ""}
            file = folder / f"{'_'.join(filter(None, (source, receiver, code)))}.sac"
            upward = (-1) ** letters.count("Z") * trace
            sac.SACTrace(data=upward, **shared, **given).write(str(file))


def _names(given: xr.Variable | None, count: int, prefix: str) -> list[str]:
    names = [] if given is None else list(map(str, given.values.ravel()))
    if len({name.casefold() for name in names}) == count and all(
        map(_FITS_THE_HEADER.fullmatch, names)
    ):
        return names
    return [f"{prefix}{n:0{len(str(count))}d}" for n in range(count)]


def _on_the_map(gathers: xr.Dataset) -> tuple[HostArray, HostArray]:
    """Return the rows of east and north (m) of the nodes, and of the sources."""
    nodes = node_positions(gathers)
    origins = np.column_stack([gathers[name].values.ravel() for name in ("source_x", "source_y")])
    if "easting" not in gathers.coords or "y" not in gathers.dims:
        return nodes, origins
    turned = np.column_stack(
        [gathers[n].transpose("y", "x").values.ravel() for n in ("easting", "northing")]
    )
    turn = np.linalg.lstsq(nodes - nodes[0], turned - turned[0])[0]
    return turned, turned[0] + (origins - nodes[0]) @ turn


def _in_degrees(gathers: xr.Dataset, places: dict[str, HostArray]) -> dict[str, HostArray]:
    if (crs := crs_of(gathers)) is None:
        return {}
    inverse = import_module("pyproj").Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    return {name: np.array(inverse.transform(*place)) for name, place in places.items()}
