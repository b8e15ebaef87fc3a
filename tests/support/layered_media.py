"""Layered models, and their modes by brute force, which shares nothing with the code under test.

Every layer's waves and every boundary condition go into one large matrix, whose determinant is
scanned for changes of sign.
"""

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from ifdg_gpu import modal_velocity


def _faces(speed, c, thickness):
    """An even and an odd solution of f'' = q² f, as (trial, face, f or f', solution)."""
    q = np.emath.sqrt(1 - (c / speed) ** 2) + 1e-30
    if thickness is None:  # the half-space, with only the wave that dies away downward
        return np.stack([np.ones_like(c), -q.real], 1)[:, None, :, None]
    x = q * thickness / 2
    cosh = np.where(x.imag == 0, 1, np.cos(x.imag))
    sinh = np.where(x.imag == 0, np.tanh(x.real), 1j * np.sin(x.imag))
    faces = [[[cosh, s * sinh / q], [s * q * sinh, cosh]] for s in (-1, 1)]
    return np.moveaxis(np.real(faces), -1, 0)


def _fields(layer, c, k, love):
    """u, w, shear and normal stress, as (trial, face, field, amplitude); or v and its stress."""
    thickness, vp, vs, density = layer
    thickness, c2 = None if np.isnan(thickness) else k * thickness, c[:, None, None] ** 2
    rigidity, inertia = density * vs**2 / 1e9, density * c2 / 1e9
    if not love:
        f, df = np.moveaxis(_faces(vp, c, thickness), 2, 0)
        p = np.stack([-f, df, -2 * rigidity * df, (2 * rigidity - inertia) * f], 2)
    if vs == 0:
        return p
    f, df = np.moveaxis(_faces(vs, c, thickness), 2, 0)
    if love:
        return np.stack([f, rigidity * df], 2)
    return np.concatenate(
        [p, np.stack([-df, f, (inertia - 2 * rigidity) * f, 2 * rigidity * df], 2)], 3
    )


def determinant(model, frequency, c, love=False):
    """Its sign and the log of its size. `model` has rows of thickness, vp, vs and density."""
    c, layers = np.atleast_1d(c), np.array(model, float).T
    layers[-1, 0] = np.nan
    layers = layers[(layers[:, 0] != 0) & ((layers[:, 2] > 0) | (not love))]
    fields = [_fields(layer, c, 2 * np.pi * frequency / c, love) for layer in layers]
    starts = np.cumsum([0] + [field.shape[3] for field in fields])
    matrix, row = np.zeros((len(c), starts[-1], starts[-1])), 0
    for n, field in enumerate(fields):
        is_solid, under_solid = bool(layers[n, 2]), n > 0 and bool(layers[n - 1, 2])
        # Water slips, and carries no shear; the top is free of stress.
        matched = [0] * under_solid + [1] * (n > 0) + [2] * is_solid + [3]
        matched = [0, 1][n == 0 :] if love else matched
        rows = slice(row, row := row + len(matched))
        matrix[:, rows, starts[n] : starts[n + 1]] = field[:, 0, matched]
        if n > 0:
            matrix[:, rows, starts[n - 1] : starts[n]] = -fields[n - 1][:, 1, matched]
    return np.linalg.slogdet(matrix)


def scanned_roots(model, frequency, count, love=False, trials=1500, look_near=()):
    """The first roots, padded with NaN. Trials beside `look_near` can split a very close pair."""
    vs = np.asarray(model[2], float)
    near = np.outer(np.nan_to_num(look_near), [1 - 1e-9, 1 + 1e-9]).ravel()
    c = np.geomspace(0.4 * min(vs[vs > 0].min(), 1500), vs[-1] * (1 - 1e-11), trials)
    c = np.unique([*c, *near[(near > c[0]) & (near < c[-1])]])
    signs, sizes = determinant(model, frequency, c, love)

    def value(trial, scale):
        sign, size = determinant(model, frequency, trial, love)
        return sign[0] * np.exp(size[0] - scale)

    cells = np.flatnonzero(signs[1:] * signs[:-1] < 0)[:count]
    roots = [brentq(value, c[n], c[n + 1], (sizes[n],), rtol=1e-13) for n in cells]
    return np.pad(roots, (0, count - len(roots)), constant_values=np.nan)


def random_model(seed):
    """Mud to rock, in any order for half of the seeds, under water for two thirds; and a band."""
    random = np.random.default_rng(seed)
    count = random.integers(2, 7)
    vs = np.exp(random.uniform(np.log(random.choice([40, 400])), np.log(3000), count))
    vs = np.sort(vs) if seed % 2 else vs
    vs[-1] = vs.max() * random.uniform(1.02, 1.4)
    vp = np.maximum(vs * random.uniform(1.5, 2.5, count), 1550 * (seed % 3 > 0))
    thickness = np.exp(random.uniform(np.log(10), np.log(1000), count))
    model = np.array([thickness, vp, vs, random.uniform(1300, 2700, count)])
    if seed % 3:
        model = np.column_stack([[random.uniform(10, 2000), 1500, 0, 1000], model])
    return model, np.geomspace(0.1, 4, 8) / (thickness / vs)[:-1].sum()


def paper_vs(below_seabed):
    return 1050 + 0.22 * below_seabed


def curves_of(vs=paper_vs, vp=None, density=2250, water=800.0, bottom=7e3, error=0.002, **asked):
    """The exact curves of finely layered profiles. `vs` may return (..., layer)."""
    faces = bottom * np.linspace(0, 1, 121) ** 1.5
    shear = vs((faces[1:] + faces[:-1]) / 2)

    def under(top, solid):
        top, solid = np.broadcast_arrays(np.asarray(top)[..., None], solid + 0 * shear)
        return np.concatenate([top[..., :1], solid], axis=-1)

    model = under(water, np.diff(faces)), under(1500, vp or shear * 1800 / 1050), under(0, shear)
    asked.setdefault("frequencies", np.linspace(0.23, 0.8, 20))
    velocity = modal_velocity(*model, under(1000, density), **asked).phase_velocity
    return xr.Dataset({"phase_velocity": velocity, "phase_velocity_std": error * velocity})
