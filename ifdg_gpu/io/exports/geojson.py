"""Nodes as GeoJSON points, with a property for each variable and frequency or depth."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.georeference import crs_of
from ifdg_gpu.io.exports.layout import NODE_DIMS, axes_across_maps, layers_of, provenance_of

MAX_NODES = 250_000


def check_geojson(result: xr.Dataset) -> None:
    if crs_of(result) is None or "x" not in result.coords:
        raise InputError(
            "GeoJSON needs longitude and latitude, and the CRS is not known. Give the stations in "
            "degrees, or write .zarr and use `ifdg export --crs`."
        )
    if math.prod(result.sizes.get(dim, 1) for dim in NODE_DIMS) > MAX_NODES:
        raise InputError(f"GeoJSON is for up to {MAX_NODES:,} nodes. Write a grid as .tif.")


def _keys(name: str, axes: dict[str, list[Any]]) -> list[str]:
    return [f"{name} {label}".strip() for label in layers_of(axes)]


def write_geojson(result: xr.Dataset, path: Path) -> None:
    nodes = result["longitude"].variable

    def columns(values: xr.DataArray) -> list[list[Any]]:
        axes = axes_across_maps(values)
        sizes = {dim: len(own) for dim, own in axes.items()} | dict(nodes.sizes)
        variable: Any = values.variable
        rows = variable.load().set_dims(sizes).values.reshape(-1, nodes.size)
        if rows.dtype.kind != "f":
            return list(rows.tolist())
        # By way of text, so that float32 keeps its few digits. JSON has no NaN.
        return [[float(str(v)) if math.isfinite(v) else None for v in row] for row in rows]

    on_map = ("easting", "northing") if "easting" in result.coords else ("x", "y")
    properties = (
        {"station": result["station"].values.astype(object).astype(str).tolist()}
        if "station" in result.coords
        else {}
    )
    properties |= {axis: columns(result[name])[0] for axis, name in zip("xy", on_map, strict=True)}
    variables = {
        str(n): axes_across_maps(v) for n, v in sorted(result.items()) if {*nodes.dims} <= {*v.dims}
    }
    for name, axes in variables.items():
        properties |= zip(_keys(name, axes), columns(result[name]), strict=True)
    points = np.column_stack([result[n].values.ravel() for n in ("longitude", "latitude")]).round(8)
    about = {"ifdg_version": __version__} | provenance_of(result) | {"variables": variables}
    with path.open("w", encoding="utf-8") as stream:
        stream.write(f'{{"type": "FeatureCollection", "ifdg": {json.dumps(about)}, "features": [')
        for n, point in enumerate(points.tolist()):
            feature = {
                "type": "Feature",
                "geometry": {"type": "Point", "coordinates": point},
                "properties": {key: values[n] for key, values in properties.items()},
            }
            stream.write("," * (n > 0) + "\n" + json.dumps(feature))
        stream.write("\n]}\n")


def read_geojson(path: Path) -> xr.Dataset:
    """The nodes come back as stations."""
    if "ifdg" not in (content := json.loads(path.read_bytes())):
        raise InputError("this GeoJSON is not a result of ours. Convert it to a table.")
    rows, about = [feature["properties"] for feature in content["features"]], content["ifdg"]
    names = (name for name in ("station", "x", "y") if name in rows[0])
    result = xr.Dataset(coords={name: ("station", [row[name] for row in rows]) for name in names})
    for name, axes in about.pop("variables").items():
        values = np.array([[row[key] for row in rows] for key in _keys(name, axes)], np.float32)
        shaped = values.reshape(*map(len, axes.values()), len(rows))
        result[name] = xr.DataArray(shaped, axes, (*axes, "station"))
    return result.assign_attrs({key: about[key] for key in about.keys() - {"grid_rotation"}})
