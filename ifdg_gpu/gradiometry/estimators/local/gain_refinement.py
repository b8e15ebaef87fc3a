"""The gains that make the field obey the Helmholtz equation best, at one frequency.

Amplitudes alone cannot tell gain from the interference of a few waves. The residual of the local
fits can, and it is quadratic in the corrections.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import j0

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.local.bessel_fit import Fit, phases_between
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField, unpacked

_NODES_AT_ONCE = 1024
# What the fit leaves of a medium that varies, as a share of the power. It is no fault of gain.
_LEAST_NOISE = 3e-4
_MOST_INDEPENDENT_SAMPLES = 100


def refined_gains(
    field: LocalField, fit: Fit, wavenumber: float, stations: int, scatter: float
) -> HostArray:
    """Return each station's remaining gain, whose standard deviation is at most `scatter`."""
    normal, pull = scipy.sparse.csr_array((stations, stations)), np.zeros(stations)
    for low in range(0, len(field.samples), _NODES_AT_ONCE):
        part = slice(low, low + _NODES_AT_ONCE)
        members = field.neighbourhoods.members[:, part].T
        forms, excess = _quadratic_forms(field.take(part), fit.take(part), wavenumber)
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        entries = forms.ravel(), (rows.ravel(), columns.ravel())
        normal += scipy.sparse.csr_array(entries, normal.shape)
        pull += np.bincount(members.ravel(), excess.ravel(), stations)
    normal += scipy.sparse.eye_array(stations) / scatter**2
    jacobi = scipy.sparse.diags_array(1 / normal.diagonal())
    correction = scipy.sparse.linalg.cg(normal, -pull, rtol=1e-5, maxiter=300, M=jacobi)[0]
    # A factor common to all stations changes no residual, so it is not to be found.
    correction -= np.median(correction[field.neighbourhoods.members[0]])
    return np.asarray(np.exp(-np.clip(correction, -1, 1)))


def _quadratic_forms(field: LocalField, fit: Fit, wavenumber: float) -> tuple[HostArray, HostArray]:
    """Return each node's matrix on its members' corrections, and its slope at no correction."""
    places = field.neighbourhoods.places
    counts = places[2].T
    both, noise = counts[:, :, None] * counts[:, None], np.maximum(fit.noise, _LEAST_NOISE)
    model = j0(phases_between(places, wavenumber, fit)) * both
    precision = np.linalg.inv(model + noise[:, None, None] * np.eye(counts.shape[1])) * both
    covariance = unpacked(field.covariances.sum(axis=0))
    covariance *= (counts.sum(axis=1) / field.powers().sum(axis=(0, 1)))[:, None, None]
    forms = precision * covariance
    # With the right gains, each row of a form sums to its share of the noise and of the waves.
    sums = forms.sum(axis=2)
    excess = sums - counts * (sums.sum(axis=1) / counts.sum(axis=1))[:, None]
    # Every station is a member of about as many nodes as a node has members.
    samples = np.minimum(field.samples, _MOST_INDEPENDENT_SAMPLES)
    weight = 2 * samples * fit.settled / counts.sum(axis=1)
    return forms * weight[:, None, None], excess * weight[:, None]
