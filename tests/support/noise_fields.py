"""Continuous records with known correlations."""

import numpy as np
import xarray as xr


def records_of(values, positions=None, rate=10.0, components=None):
    """`values` are on (station, [component], time)."""
    x, y = np.transpose(
        positions if positions is not None else [(10 * n, n * n) for n in range(len(values))]
    )
    time = np.datetime64("2026-01-01", "ns") + np.rint(
        np.arange(values.shape[-1]) * 1e9 / rate
    ).astype("m8[ns]")
    coords = {"x": ("station", x), "y": ("station", y), "time": time}
    coords |= {"component": list(components)} if components else {}
    dims = ("station", *["component"] * bool(components), "time")
    return xr.Dataset({"amplitude": (dims, values)}, coords)


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)
