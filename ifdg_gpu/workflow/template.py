"""A first survey file, from what a folder holds."""

import json
import os
import warnings
from contextlib import suppress
from pathlib import Path

from ifdg_gpu.datasets.errors import DataWarning, InputError
from ifdg_gpu.datasets.layout import describe_layout
from ifdg_gpu.datasets.records import describe_records
from ifdg_gpu.io.correlations.catalogue import holds_correlations
from ifdg_gpu.io.files.places import Place, is_zarr_store
from ifdg_gpu.io.formats import detection
from ifdg_gpu.io.gathers.opening import open_gathers
from ifdg_gpu.io.records.opening import open_records

_TABLES_TRIED, _FILES_TRIED = 8, 200
_OPTIONAL = """
# Everything else is chosen from the data. These tables take the flags of the same commands.

[correlate]
# start = 2026-03-01         # use only the records from this date
# end = 2026-04-01           # up to this one
# channels = "BH?"
# skip_missing = true        # leave out stations that have no position
# equalise = false           # if the responses have been removed already
# max_lag = "60s"

[run]
# fmin = "0.2Hz"
# fmax = "1Hz"
# modes = [0, 1]
# anisotropy = true

[invert]
# vp = "vp.csv"              # rows of depth,vp. With one mode, this removes the largest error.
# smoothing = "500m"
"""


def first_survey_file(
    folder: Path, home: Path, stations: str | None, water_depth: str | None
) -> tuple[str, list[str]]:
    """Return its text, with paths from `home`, and the settings that are still to be filled in."""

    def quoted(path: Path | str) -> str:
        way = Path(os.path.relpath(path, home))
        # What lies far off is unlikely to move with the file.
        way = Path(path).resolve() if way.parts[:2] == ("..", "..") else way
        return json.dumps(way.as_posix(), ensure_ascii=False)

    kind, data, places = _data_in(folder)
    candidates = [stations] if stations else [*_tables_near(folder, data), None]
    facts, failures, table = {}, [], None
    for table in candidates:
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                opener = open_records if kind == "records" else open_gathers
                opened = opener(places, stations=table)
            facts = describe_records(opened) if kind == "records" else describe_layout(opened)
            break
        except InputError as error:
            failures.append(" ".join(str(error).split()))
    lines = [f"# {title}: {' '.join(fact.split())}" for title, fact in facts.items()]
    lines, lacking = [*lines, "", f"{kind} = {quoted(data)}"], []
    if not facts:
        lines += [f"# {failures[0]}", '# stations = "stations.csv"  # station,x,y or StationXML']
        lacking.append("stations")
    elif table is not None:
        lines.append(f"stations = {quoted(table)}")
    if water_depth is None:
        lines.append('# water_depth = "700m"       # 0 on land; or a table of x,y,depth')
        lacking.append("water_depth")
    else:
        value = quoted(water_depth) if Path(water_depth).exists() else json.dumps(water_depth)
        lines.append(f"water_depth = {value}")
    optional = _OPTIONAL if kind == "records" else "\n" + _OPTIONAL[_OPTIONAL.index("[run]") :]
    return "\n".join(lines).lstrip() + "\n" + optional, lacking


def _data_in(folder: Path) -> tuple[str, Path, list[Place]]:
    """Return whether there are records or gathers, the folder that holds them, and their files."""
    files: list[Place] = []
    with suppress(InputError):
        files = [p for p in detection.expand(folder) if not detection.COMPANION.fullmatch(p.name)]
    stores = [own for own in sorted(folder.glob("*")) if is_zarr_store(own)]
    for store in stores if not files else ():
        with suppress(InputError):
            open_gathers(store)
            return "gathers", store, [store]
    files = files if holds_correlations(files) else [p for p in files if detection.format_of(p)]
    if not files:
        raise InputError(
            f"{folder}: it holds no records or correlations. Name the folder that does."
        )
    common = Path(os.path.commonpath([os.path.abspath(str(file)) for file in files]))  # noqa: PTH100
    data = common.parent if common.is_file() else common
    if holds_correlations(files):
        return "gathers", data, files
    some = files[:: len(files) // _FILES_TRIED + 1]
    return "records" if detection.holds_records(some) else "gathers", data, files


def _tables_near(folder: Path, data: Path) -> list[Path]:
    """StationXML first, since it says more."""
    homes = dict.fromkeys(own.resolve() for own in (folder, data, data.parent))
    xml = [
        file
        for home in homes
        for pattern in ("*.xml", "*/*.xml")
        for file in sorted(home.glob(pattern))
    ]
    together = [
        file.parent if sum(own.parent == file.parent for own in xml[:50]) > 1 else file
        for file in xml[:50]
    ]
    tables = [
        file
        for home in homes
        for suffix in ("csv", "txt", "xlsx", "tsv")
        for file in sorted(home.glob(f"*.{suffix}"))
    ]
    tables.sort(key=lambda file: "stat" not in file.name.lower())
    return list(dict.fromkeys([*together, *tables]))[:_TABLES_TRIED]
