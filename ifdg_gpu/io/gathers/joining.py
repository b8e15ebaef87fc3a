"""Making gathers of the regular arrays in RSF, NumPy, HDF5 and NetCDF files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, note
from ifdg_gpu.datasets.gathers import STACKS, standardise_gathers
from ifdg_gpu.io.files.places import Place, naming
from ifdg_gpu.io.gathers.block_reader import BlockReader
from ifdg_gpu.io.stores.lazy import Box, LazyArray
from ifdg_gpu.io.tables.named_places import Table

_LEAST_PEAK_OVER_TYPICAL = 5  # so that a peak of noise is not taken for the source


class _Joined(LazyArray):
    """Variables one after another along a first axis, which each may have or lack."""

    def __init__(self, variables: Sequence[xr.Variable], dims: Sequence[str]) -> None:
        self._dims = dims
        self._sources = [(v, i) for v in variables for i in range(v.sizes.get("source", 1))]
        self.shape = (len(self._sources), *(variables[0].sizes[dim] for dim in dims))
        self.dtype = np.result_type(*(variable.dtype for variable in variables))

    def read_box(self, box: Box) -> HostArray:
        key, parts = dict(zip(self._dims, box[1:], strict=True)), []
        for variable, source in self._sources[box[0]]:
            part = variable.isel(key | {"source": source}, missing_dims="ignore")
            parts.append(part.values.transpose(part.get_axis_num(self._dims)))
        return parts[0][None] if len(parts) == 1 else np.stack(parts)


def join_gathers(
    datasets: Sequence[xr.Dataset], files: Sequence[Place], table: Table | None
) -> xr.Dataset:
    """Return the sources of all files, placed by the table, their own file or their zero lag."""
    standard, positions = [], []
    for dataset, file in zip(datasets, files, strict=True):
        with naming(file):
            standard.append(gathers := standardise_gathers(dataset))
            _check_alike(gathers, standard[0], files[0])
            positions.append(_source_positions(gathers, file, table))
    first = standard[0]
    dims = [str(dim) for dim in first["amplitude"].dims if dim != "source"]
    chunks = dict.fromkeys(dims, 1) | BlockReader(first).chunks | {"source": 1}
    joined = _Joined([gathers["amplitude"].variable for gathers in standard], dims)
    amplitude = joined.as_variable(["source", *dims], chunks)
    amplitude.attrs = first["amplitude"].attrs
    others = first.drop_vars([*STACKS, "source_x", "source_y"], errors="ignore")
    if len(standard) > 1 or "source" not in first.dims:
        others = others.drop_dims("source", errors="ignore").drop_vars("source", errors="ignore")
    result = others.assign(amplitude=amplitude)
    unplaced = [file for file, found in zip(files, positions, strict=True) if found is None]
    if len(unplaced) == len(files):
        return result
    if unplaced:
        raise InputError(
            f"{unplaced[0]}: it gives no source position, and has no clear peak at lag zero. "
            "Give a table of sources (file,x,y)."
        )
    x, y = np.concatenate([found for found in positions if found is not None]).T
    return result.assign_coords(source_x=("source", x), source_y=("source", y))


def _check_alike(gathers: xr.Dataset, first: xr.Dataset, first_file: Place) -> None:
    for name in ("x", "y", "time", "frequency", "component"):
        own, other = (dataset.variables.get(name) for dataset in (gathers, first))
        if own is None or other is None or own.shape != other.shape:
            alike = own is other
        elif name == "component":
            alike = np.array_equal(own.values, other.values)
        else:
            tolerance = 0.01 * np.ptp(other.values) / other.size
            alike = np.allclose(own.values, other.values, rtol=1e-12, atol=tolerance)
        if not alike:
            raise InputError(f"its {name} axis is not that of {first_file}. Open them separately.")


def _source_positions(gathers: xr.Dataset, file: Place, table: Table | None) -> HostArray | None:
    count = gathers["amplitude"].sizes.get("source", 1)
    if table is not None:
        if table.positions.geographic:
            raise InputError(f"its axes are in metres, so {table.path} must give x and y too.")
        if count == 1 and table.names:
            return table.positions_of_files([Path(str(file))]).values
        if len(table.positions.values) != count:
            raise InputError(f"it has {count} source(s), so {table.path} needs a row for each.")
        return table.positions.values
    if "source_x" in gathers.coords:
        return np.column_stack([gathers[name].values for name in ("source_x", "source_y")])
    peaks = [_zero_lag_peak(gathers, source) for source in range(count)]
    if None in peaks:
        return None
    found = "; ".join("{:.8g}, {:.8g} m".format(*peak) for peak in peaks[:3] if peak)
    note(f"{file}: source taken from the zero-lag peak: {found}")
    return np.array(peaks)


def _zero_lag_peak(gathers: xr.Dataset, source: int) -> tuple[float, ...] | None:
    """Return where a correlation focuses at lag zero, to a fraction of a node."""
    if not {"time", "y", "x"} <= set(gathers["amplitude"].dims):
        return None
    lags = gathers["time"].values
    zero = int(np.abs(lags).argmin())
    if abs(lags[zero]) > 0.51 * np.ptp(lags) / max(len(lags) - 1, 1):
        return None
    box: dict[str, Any] = {"source": source, "time": slice(zero, zero + 1)}
    image = np.abs(np.nan_to_num(BlockReader(gathers).read(box), posinf=0, neginf=0)[..., 0])
    image = image.reshape(-1, *image.shape[-2:]).sum(axis=0, dtype=np.float64)
    i, j = np.unravel_index(image.argmax(), image.shape)
    # On the edge it may be only the flank of a source beyond the array.
    inside = 0 < i < image.shape[0] - 1 and 0 < j < image.shape[1] - 1
    apart = np.hypot(*(np.indices(image.shape).T - (i, j)).T) > min(image.shape) / 4
    alone = image[i, j] > 1.5 * image.max(where=apart, initial=0)
    if not (inside and alone and image[i, j] > _LEAST_PEAK_OVER_TYPICAL * np.median(image)):
        return None
    position = []
    for name, index, (a, b, c) in (
        ("x", j, image[i, j - 1 : j + 2]),
        ("y", i, image[i - 1 : i + 2, j]),
    ):
        vertex = index + round((a - c) / (2 * (a - 2 * b + c) or 1), 2)
        position.append(float(np.interp(vertex, np.arange(gathers[name].size), gathers[name])))
    return tuple(position)
