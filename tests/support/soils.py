"""Layered soils and seabeds, with their curves from disba."""

import disba
import numpy as np
import xarray as xr


def disba_curves(thickness, vp, vs, density, frequencies, modes):
    """All in SI units. Errors are not given."""
    solver = disba.PhaseDispersion(*np.array([thickness, vp, vs, density]) / 1e3, dc=5e-4)
    periods, values = 1 / frequencies[::-1], np.full((len(modes), len(frequencies)), np.nan)
    for row, mode in zip(values, modes, strict=True):
        curve = solver(periods, mode)
        row[::-1][np.isin(periods, curve.period)] = 1e3 * curve.velocity
    return xr.DataArray(values, {"mode": list(modes), "frequency": frequencies})


def dry_soil(seed, modes=range(4), saturated=False):
    """Return curves, and vs as a function of depth. For odd seeds, one layer is a slow one."""
    random = np.random.default_rng(seed)
    count = random.integers(4, 7)
    vs = np.geomspace(random.uniform(150, 220), random.uniform(550, 700), count)
    vs[1:-1] *= random.uniform(0.92, 1.08, count - 2)
    if seed % 2:
        slow = random.integers(2, count - 1)
        vs[slow] = random.uniform(0.7, 0.85) * vs[slow - 1]
    thickness = random.uniform(2, 5, count) * 1.35 ** np.arange(count)
    vp = np.maximum(vs * random.uniform(1.5, 2, count), 1550 * saturated)
    layers = thickness, vp, vs, np.linspace(1700, 2100, count)
    curves = disba_curves(*layers, np.geomspace(4, 60, 30), modes)
    return curves, lambda depth: vs[np.searchsorted(np.cumsum(thickness[:-1]), depth, "right")]


def seabed(vs, factor, frequencies, modes=(0, 1), water=700.0):
    """vp is `factor` times the rule of saturated sediment, and density follows Gardner's."""
    faces = 7e3 * np.linspace(0, 1, 81) ** 1.5
    shear = vs((faces[1:] + faces[:-1]) / 2)
    vp = factor * np.cbrt(1500**3 + (1.68 * shear) ** 3)
    solid = np.diff(faces), vp, shear, 310 * vp**0.25
    layers = (np.append(top, own) for top, own in zip((water, 1500, 0, 1000), solid, strict=True))
    return disba_curves(*layers, frequencies, modes)
