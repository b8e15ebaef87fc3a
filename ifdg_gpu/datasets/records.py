"""The layout of continuous records."""

import math
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError, listed
from ifdg_gpu.datasets.gathers import component_names, in_si, stations_of
from ifdg_gpu.datasets.layout import nearest_spacing
from ifdg_gpu.datasets.units import format_size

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


def moment(given: Any, name: str) -> np.datetime64:
    """Return a date or a time, from text or any library's object. With no zone it is UTC."""
    try:
        found = pd.Timestamp(
            given
            if isinstance(given, np.datetime64)
            else datetime.fromisoformat(str(given).strip())
        )
    except ValueError:
        raise InputError(
            f"{name} is {given!r}; write it as 2026-03-01 or 2026-03-01T12:00."
        ) from None
    return np.datetime64(found.value, "ns")


def between(records: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
    """Return the records from `start` up to, and without, `end`. Either may be None."""
    if start is None and end is None:
        return records
    time, step = records["time"].variable, sample_interval(records)
    if time.dtype.kind != "M":
        raise InputError("start and end are dates, and the records' time is not. Use isel.")
    first, last = time[0].values, time[-1].values

    def sample(given: Any, name: str) -> int | None:
        if given is None:
            return None
        seconds = (moment(given, name) - first) / np.timedelta64(1, "s")
        return max(math.ceil(seconds / step - 1e-3), 0)

    chosen = records.isel(time=slice(sample(start, "start"), sample(end, "end")))
    if chosen.sizes["time"] < 2:
        raise InputError(
            f"The records run from {first} to {last}, and none is between start and end."
        )
    return chosen


def uptime(records: xr.Dataset, periods: int) -> HostArray:
    """Return the share of equal periods that each station has samples for, on (station, period).

    It needs records from files, as they were opened.
    """
    step, start = sample_interval(records), start_nanoseconds(records)
    edges = np.linspace(0, records.sizes["time"] * step, periods + 1)
    shares = np.zeros((records.sizes["station"], periods))
    for row, spans in zip(shares, records.encoding["spans"], strict=True):
        if spans:
            begin, end = 1e-9 * (np.array(sorted(spans)) - start).T + [[0], [step]]
            end = np.maximum.accumulate(end)
            begin = np.maximum(begin, np.append(-np.inf, end[:-1]))
            sums = np.append(0, np.cumsum(end - begin))
            row[:] = np.diff(
                np.interp(edges, np.c_[begin, end].ravel(), np.c_[sums[:-1], sums[1:]].ravel())
            )
    return np.asarray(np.clip(shares / edges[1], 0, 1))


def describe_records(records: xr.Dataset) -> dict[str, str]:
    """Return, by title, what records from files say of themselves."""
    time, stations, up = records["time"].variable, stations_of(records), uptime(records, 1)[:, 0]
    first, last = (np.datetime_as_string(time[n].values, "s") for n in (0, -1))
    facts = {"Stations": str(records.sizes["station"])}
    if records.sizes["station"] > 1:
        facts["Spacing"] = f"{nearest_spacing(stations.positions):.4g} m, the median to the nearest"
        facts["Extent"] = "{:.5g} m in x, {:.5g} m in y".format(*np.ptp(stations.positions, axis=0))
    gappy = [
        f"{records['station'].values[n]} {1 - up[n]:.1%}" for n in np.argsort(up) if up[n] < 0.999
    ]
    return (
        facts
        | {
            "Components": ", ".join(component_names(records)),
            "Time": f"{first} to {last}, at {1 / sample_interval(records):g} Hz",
            "Gaps": f"{1 - up.mean():.1%} of the samples; {listed(gappy, 120)}"
            if gappy
            else "none",
            "Size": format_size(records["amplitude"].nbytes),
        }
        | ({"CRS": str(records.attrs["crs"])} if "crs" in records.attrs else {})
    )


def start_nanoseconds(records: xr.Dataset) -> int:
    """Return the time of the first sample since 1970, of records from files."""
    return int(records["time"].variable[0].values.astype(np.int64))


def start_seconds(records: xr.Dataset) -> float:
    """Return the time of the first sample, since 1970 if it is a date."""
    first = records["time"].variable[0].values
    return float(
        first.astype("M8[ms]").astype(np.int64) / 1e3 if first.dtype.kind == "M" else first
    )
