"""Telling apart the modes in one map, even where the array is too small to show them as rings.

A sum of modes is annihilated by the product of their Helmholtz operators, which is a polynomial
in the Laplacian. Its roots are their k². Lengths are in grid spacings.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.gradiometry.estimators.spectral.filters import NARROWEST_IN_SPACINGS
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import WavenumberPlane

_MOST_MODES = 3
_REACH_IN_SIGMAS = 5.5
_MOST_NODES = 6000
# Another mode is admitted if it takes this factor off the residual.
_GAIN_OF_A_MODE = 3
_WEAKEST_MODE = 1e-6


class Mode(NamedTuple):
    share: float
    """Of the power of all modes."""
    wavenumber: float


def find_modes(
    backend: Backend,
    plane: WavenumberPlane,
    transformed: Array,
    weight: HostArray,
    clearance: HostArray,
    largest: float,
) -> tuple[list[Mode], float]:
    """Return the modes of a transformed map, strongest first, looking up to about k = `largest`.

    Also return the noise in one cell of the plane, as a share of their power.
    `weight` and `clearance` from edges and gaps are on (y, x).
    """
    room = float(np.quantile(clearance[weight > 0], 0.75)) / _REACH_IN_SIGMAS
    sigma = max(NARROWEST_IN_SPACINGS, min(1.5 / largest, room))
    rows, columns = np.nonzero((weight > 0) & (clearance >= _REACH_IN_SIGMAS * sigma))
    if rows.size < 4 * _MOST_MODES:
        return [], 0.0
    rows, columns = (index[:: math.ceil(len(index) / _MOST_NODES)] for index in (rows, columns))
    k2 = plane.ky[:, None] ** 2 + plane.kx**2
    smooth = transformed * backend.xp.exp(-0.5 * sigma**2 * k2)
    powers = [smooth * (k2 / largest**2) ** n for n in range(_MOST_MODES + 1)]
    fields = backend.ifft2(backend.xp.stack(powers))[
        :, backend.upload(rows), backend.upload(columns)
    ]
    fields = backend.download(fields) * np.sqrt(weight[rows, columns])
    signal = (fields.conj() @ fields.T).real
    terms = polynomial.polyvander((plane.ring_k / largest) ** 2, _MOST_MODES)
    noise = terms.T * (plane.ring_cells * np.exp(-((sigma * plane.ring_k) ** 2))) @ terms

    fits = [scipy.linalg.eigh(signal[:n, :n], noise[:n, :n]) for n in range(2, _MOST_MODES + 2)]
    floor = max(fits[-1][0][0], 1e-9 * fits[-1][0][-1])
    annihilator = next(v[:, 0] for level, v in fits if level[0] <= _GAIN_OF_A_MODE * floor)
    roots, found = polynomial.polyroots(annihilator), []
    for index in np.flatnonzero(roots.imag == 0).tolist():
        alone = polynomial.polyfromroots(np.delete(roots, index)).real
        alone /= polynomial.polyval(roots[index].real, alone)
        power, by_noise = (
            alone @ sums[: len(alone), : len(alone)] @ alone for sums in (signal, noise)
        )
        # What varies only slowly across the map has a root near 0, on either side.
        wavenumber = largest * math.sqrt(max(roots[index].real, 0))
        if power > 3 * floor * by_noise and sigma * wavenumber < 5:
            found.append((power * math.exp((sigma * wavenumber) ** 2), wavenumber))
    total = sum(power for power, _ in found)
    modes = sorted((Mode(power / total, k) for power, k in found), reverse=True)
    return [mode for mode in modes if mode.share > _WEAKEST_MODE], floor / (total or 1)
