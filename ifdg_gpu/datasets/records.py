"""The layout of continuous records."""

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import in_si

_PLACES_CHECKED = 64


def standardise_records(records: xr.Dataset) -> xr.Dataset:
    """Return the records with positions in m. Reads no samples."""
    if not isinstance(records, xr.Dataset) or "amplitude" not in records.data_vars:
        raise InputError("Records must be paths, or an xarray.Dataset with 'amplitude'.")
    amplitude = records["amplitude"]
    if set(amplitude.dims) - {"component"} != {"station", "time"} or 0 in amplitude.shape:
        raise InputError(
            f"'amplitude' has the sizes {dict(amplitude.sizes)}. Records need station and time, "
            "and may have component."
        )
    if amplitude.dtype.kind not in "fiu":
        raise InputError(f"'amplitude' holds {amplitude.dtype} values; records are real numbers.")
    for name, dim in (("x", "station"), ("y", "station"), ("time", "time")):
        if name not in records.variables or records[name].dims != (dim,):
            raise InputError(f"The coordinate {name}({dim}) is missing. Add it with assign_coords.")
    if "component" in amplitude.dims and "component" not in records.variables:
        raise InputError("The components have no names. Add them with assign_coords.")
    return records.assign_coords({name: in_si(records, name) for name in "xy"})


def sample_interval(records: xr.Dataset) -> float:
    """Return the step of time (s). A long axis is checked for evenness only here and there."""
    time = records["time"].variable
    if time.size < 2:
        raise InputError("The records have a single sample.")
    places = np.unique(np.linspace(0, time.size - 1, _PLACES_CHECKED).astype(np.int64))
    places = np.arange(time.size) if time._in_memory and time.size < 3e6 else places
    if time.dtype.kind == "M":
        values = (
            time.values if len(places) == time.size else np.array([time[n].values for n in places])
        )
        seconds = (values - values[0]) / np.timedelta64(1, "s")
    else:
        seconds = in_si(records, "time").values[places]
    step = float(seconds[-1] - seconds[0]) / (time.size - 1)
    if not (step > 0 and np.abs(seconds - seconds[0] - step * places).max() <= 0.02 * step):
        raise InputError("The time axis is uneven or runs backwards. Fill its gaps with NaN.")
    return step
