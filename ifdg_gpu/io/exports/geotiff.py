"""One variable of a result as GeoTIFF, with a band for each frequency or depth."""

import json
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu._version import __version__
from ifdg_gpu.datasets.errors import InputError, import_extra, note
from ifdg_gpu.datasets.georeference import affine_of, crs_of, placed_by
from ifdg_gpu.io.exports.layout import axes_across_maps, layers_of, provenance_of

_MOST_BANDS = 2**16 - 1


def check_geotiff(result: xr.Dataset) -> None:
    if not all(dim in result.dims and dim in result.coords for dim in "xy"):
        raise InputError("GeoTIFF holds a grid. For stations use .geojson, or map with --regrid.")
    affine_of(result)


def write_geotiff(result: xr.Dataset, path: Path) -> None:
    rasterio, (name,) = import_module("rasterio"), result.data_vars
    if not {"x", "y"} <= {*result[name].dims}:
        raise InputError(f"{name} is no map. Write it as .nc or .csv.")
    if (crs := crs_of(result)) is None:
        note("The CRS is not known, so the GeoTIFF has x and y alone. `ifdg export --crs` sets it.")
    # North is up, as every viewer expects.
    signs = {"x": 1, "y": -1}
    result = result.isel(
        {
            d: slice(None, None, s * int(np.sign(result[d][-1] - result[d][0])))
            for d, s in signs.items()
        }
    )
    variable = result[name]
    axes = axes_across_maps(variable)
    labels = layers_of(axes)
    if len(labels) > _MOST_BANDS:
        raise InputError(f"GeoTIFF holds up to {_MOST_BANDS:,} maps. Write these as .nc.")
    layout = {"width": result.sizes["x"], "height": result.sizes["y"], "count": len(labels)}
    placing = {"crs": crs and crs.to_wkt(), "transform": rasterio.Affine(*affine_of(result))}
    storing = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    with (
        rasterio.Env(GDAL_PAM_ENABLED="NO"),  # or GDAL may leave a second file
        rasterio.open(
            path, "w", "GTiff", **layout, **placing, **storing, dtype="float32", nodata=np.nan
        ) as file,
    ):
        tags = {"ifdg_version": __version__} | provenance_of(result)
        file.update_tags(**tags, variable=name, axes=json.dumps(axes))
        file.descriptions = [f"{name} {label}".strip() for label in labels]
        file.units = [str(variable.attrs.get("units", ""))] * len(labels)
        for band, index in enumerate(np.ndindex(*map(len, axes.values())), 1):
            image = variable.isel(dict(zip(axes, index, strict=True))).load().transpose("y", "x")
            file.write(image.values.astype(np.float32), band)


def read_geotiff(path: Path) -> xr.Dataset:
    rasterio = import_extra("rasterio", "formats", "Reading GeoTIFF")
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as file:
        if "axes" not in (tags := file.tags()):
            raise InputError("this GeoTIFF is not a result of ours. Convert it to NetCDF.")
        axes, (a, b, c, d, e, f) = json.loads(tags.pop("axes")), file.transform[:6]
        values = file.read()[:, ::-1].reshape(*map(len, axes.values()), *file.shape)
    result = xr.Dataset({tags.pop("variable"): ((*axes, "y", "x"), values)}, axes)
    rows = result.sizes["y"]
    result.attrs = {
        key: tags[key] for key in ("ifdg_version", "backend", "crs", "settings") if key in tags
    }
    return placed_by(result, (a, -b, c + b * rows, d, -e, f + e * rows))
