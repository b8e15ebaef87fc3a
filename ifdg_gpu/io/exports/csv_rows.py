"""Results as CSV, with a row for each node and frequency, depth or time."""

import itertools
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from ifdg_gpu.datasets.cube import CUBE_VARIABLES
from ifdg_gpu.datasets.earth import EARTH_VARIABLES
from ifdg_gpu.datasets.georeference import GRID_MAPPING
from ifdg_gpu.datasets.results import MAIN_VARIABLES
from ifdg_gpu.io.exports.layout import NODE_DIMS, RESULT_DIMS, dims_of, slices
from ifdg_gpu.io.files.text import read_start

_COORDINATES = ("x", "y", "easting", "northing", "longitude", "latitude")
_ORDER = [*_COORDINATES, *MAIN_VARIABLES, *CUBE_VARIABLES, *EARTH_VARIABLES]
_FORMULA = r"(?=[-=+@\t\r])"
# A cell is quoted if it holds any character of the line's end, so that has them all at first.
_END = "\r\n\x1e"
_HEADER = re.compile(rb"(mode,)?(frequency|depth|time),[\w,]*\b(phase_velocity|vs|reflectivity)\b")
_OF_THE_NODE = (
    "node_status",
    "node_clock",
    "water_depth",
    "investigation_depth",
    "misfit",
    "at_bound",
)


def write_csv(result: xr.Dataset, path: Path) -> None:
    result = result.drop_vars(GRID_MAPPING, errors="ignore")
    dims = dims_of(result)

    def place(name: str) -> tuple[bool, int, str]:
        return (
            name not in result.coords,
            _ORDER.index(name) if name in _ORDER else len(_ORDER),
            name,
        )

    with path.open("w", encoding="utf-8", newline="") as stream:
        for index, part in enumerate(slices(result)):
            table = part.to_dataframe(dims)
            table = table[sorted(table, key=place)].reset_index()
            for name in table.select_dtypes(exclude="number"):
                # A spreadsheet would run such a cell as a formula.
                table[name] = table[name].astype(str).str.replace(f"^{_FORMULA}", "'", regex=True)
            text = table.to_csv(header=index == 0, index=False, lineterminator=_END)
            stream.write(text.replace(_END, "\n"))


def read_csv(path: Path) -> xr.Dataset | None:
    """Return None unless the header is as we write it."""
    if not _HEADER.match(read_start(path, 1000)):
        return None
    table = pd.read_csv(path, dtype={"station": str}, keep_default_na=False, na_values=[""])
    leading = list(itertools.takewhile({"mode", *RESULT_DIMS}.__contains__, table))
    counts = range(1, len(leading) + 1)
    dims = leading[: next((n for n in counts if not table.duplicated(leading[:n]).any()), None)]
    if "station" in dims:
        table["station"] = table["station"].str.replace(f"^'{_FORMULA}", "", regex=True)
    result: xr.Dataset = table.set_index(dims).to_xarray()
    result = result.reindex(
        {dim: table[dim].drop_duplicates().to_numpy() for dim in dims}
    )  # in the order of the rows
    across = {dim: 0 for dim in dims if dim not in NODE_DIMS}
    for name in {*_COORDINATES, *_OF_THE_NODE} & {*result.data_vars}:
        result[name] = result[name].isel(across, drop=True)
    if "array_velocity" in result:
        result["array_velocity"] = result["array_velocity"].isel(
            dict.fromkeys({*dims} - {*across}, 0), drop=True
        )
    result = result.drop_vars({"mode", "depth"} & {*result.data_vars})
    return result.set_coords([name for name in _COORDINATES if name in result])
