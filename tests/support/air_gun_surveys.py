"""Noise, files and picks for the simulated air-gun survey."""

import numpy as np
import scipy.fft
import xarray as xr

from ifdg_gpu.simulation.air_gun import INTERVAL, TIMES, WATER_VELOCITY, signature
from tests.support.format_files import write_segy


def peak_of(data):
    return abs(data.amplitude).max([dim for dim in data.amplitude.dims if dim != "component"])


def with_noise(data, share, seed=0):
    noise = np.random.default_rng(seed).standard_normal(data.amplitude.shape, np.float32)
    return data.assign(
        amplitude=data.amplitude + share * peak_of(data) * data.amplitude.copy(data=noise)
    )


def with_distant_survey(gathers, share=0.6, seed=1):
    """Add to every shot a ringing train from 135 degrees off the line, at a random time."""
    rng, count = np.random.default_rng(seed), gathers.sizes["time"]
    frequency = scipy.fft.rfftfreq(count, INTERVAL)
    echoes = np.array([0, 0.07, 0.19, 0.33]), np.array([1, -0.8, 0.6, -0.4])
    train = signature(frequency, 28, 0.1) * (
        np.exp(-2j * np.pi * np.outer(frequency, echoes[0])) @ echoes[1]
    )
    times = rng.uniform(0, count * INTERVAL, (gathers.sizes["source"], 1))
    times = times - np.cos(np.radians(135)) * gathers.x.values / WATER_VELOCITY
    traces = scipy.fft.irfft(train * np.exp(-2j * np.pi * times[..., None] * frequency), count)
    traces = xr.DataArray(traces / abs(traces).max(), dims=("source", "station", "time"))
    steepness = xr.DataArray([1, 0.3], dims="component")
    return gathers.assign(
        amplitude=gathers.amplitude + share * peak_of(gathers) * steepness * traces
    )


def as_records(gathers, seed=2, pause=(10, 15)):
    """Lay the shots end to end, with uneven pauses (s)."""
    steps = np.random.default_rng(seed).uniform(*pause, gathers.sizes["source"]) / INTERVAL
    starts, count = np.cumsum(steps).astype(int), gathers.sizes["time"]
    traces = np.zeros((gathers.sizes["station"], 2, starts[-1] + 2 * count), np.float32)
    for start, shot in zip(
        starts, gathers.amplitude.transpose("source", "station", ...).values, strict=True
    ):
        traces[..., start : start + count] += shot
    time = np.datetime64("2011-04-07T10:00", "ns") + np.arange(traces.shape[2]) * np.timedelta64(
        5, "ms"
    )
    coords = {"x": gathers.x, "y": gathers.y, "component": gathers.component, "time": time}
    return xr.Dataset({"amplitude": (("station", "component", "time"), traces)}, coords)


def picks(section, reach=0.04):
    """Return the time and the value of each column's largest swing near each reflector."""
    near = [section.reflectivity.sel(time=slice(time - reach, time + reach)) for time in TIMES]
    found = [part.isel(time=abs(part).fillna(0).argmax("time")) for part in near]
    return np.array([part.time for part in found]).T, np.array(found).T


def write_receiver_gathers(gathers, folder):
    """One SEG-Y file for each sensor, with the trace codes of a hydrophone and a geophone."""
    folder.mkdir()
    for number in range(gathers.sizes["station"]):
        gather = gathers.isel(station=number)
        sensor = {
            "scalco": -10,
            "gx": round(10 * float(gather.x)),
            "gy": round(10 * float(gather.y)),
        }
        headers = [
            sensor | {"fldr": shot, "trid": code, "sx": round(10 * x), "sy": round(10 * y)}
            for shot, (x, y) in enumerate(
                zip(gather.source_x.values, gather.source_y.values, strict=True)
            )
            for code in (11, 12)
        ]
        traces = gather.amplitude.values.reshape(len(headers), -1)
        write_segy(folder / f"obs{number}.sgy", traces, headers, round(1e6 * INTERVAL))
