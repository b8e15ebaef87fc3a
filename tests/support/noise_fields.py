"""Continuous records with known correlations."""

import numpy as np
import xarray as xr

from tests.support.format_files import miniseed, station_table
from tests.support.wavefields import ricker, scholte_velocity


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


def write_noise_on_a_grid(folder, side=24, spacing=300.0, seconds=28_800, rate=2.5):
    """Write Scholte waves from all directions as miniSEED, with a table of the stations."""
    random, samples = np.random.default_rng(4), round(seconds * rate)
    frequency = np.fft.rfftfreq(samples, 1 / rate)
    k, axis = 2 * np.pi * frequency / scholte_velocity(frequency), spacing * np.arange(side)
    azimuths = random.uniform(0, 2 * np.pi, (len(k), 1, 8))
    strengths = ricker(frequency)[:, None, None] * np.exp(
        2j * np.pi * random.random(azimuths.shape)
    )
    along_y, along_x = (
        np.exp(-1j * k[:, None, None] * axis[:, None] * f(azimuths)) for f in (np.cos, np.sin)
    )
    field = np.fft.irfft((strengths * along_y) @ along_x.transpose(0, 2, 1), axis=0)
    counts = np.rint(1e4 * field / field.std() + 200 * random.standard_normal(field.shape)).astype(
        np.int32
    )
    folder.mkdir()
    for i in range(side):
        row = ((f"N{i:02}{j:02}", "BHZ", counts[:, i, j], rate, 0) for j in range(side))
        miniseed(folder / f"row{i}.mseed", *row)
    nodes = {f"N{i:02}{j:02}": (axis[j], axis[i]) for i, j in np.ndindex(side, side)}
    station_table(folder.parent, nodes)
