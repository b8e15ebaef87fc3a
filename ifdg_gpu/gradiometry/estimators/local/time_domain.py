"""Time-domain gradiometry: the regression of the Laplacian on the second derivative in time."""

import numpy as np
from scipy.special import j0

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.estimators.local.bessel_fit import Fit, phases_between
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField, unpacked

# The stencils are made for the band's wavenumbers, and with less weight for these beyond it.
_FLANKS, _FLANK_WEIGHT = np.array([0.8, 1.2]), 0.003
_NODES_AT_ONCE = 512


def regressed_slowness(
    field: LocalField, ratios: HostArray, fit: Fit, wavenumber: float
) -> HostArray:
    """Return each node's slowness over the fitted one, by equation 3 of Davis et al. (2026).

    That is sum(u_tt lap u) / sum(u_tt²) over time, which Parseval's theorem turns into sums over
    the parts of the band, whose frequencies are `ratios` times its centre. Finite differences
    are too slow on short waves, so u and lap u both come from the neighbours through stencils
    made for wavelengths near the node's own.
    """
    parts = (slice(low, low + _NODES_AT_ONCE) for low in range(0, len(fit.noise), _NODES_AT_ONCE))
    return np.concatenate([_regress(field.take(n), ratios, fit.take(n), wavenumber) for n in parts])


def _regress(field: LocalField, ratios: HostArray, fit: Fit, wavenumber: float) -> HostArray:
    places = field.neighbourhoods.places.astype(np.float64)
    phases, counts = phases_between(places, wavenumber, fit), places[2].T
    sizes = np.append(field.stretches, _FLANKS)
    weights = np.append(np.ones(len(ratios)) / len(ratios), _FLANK_WEIGHT * np.ones(2))
    rings = j0(sizes[:, None, None, None] * phases) * counts[:, :, None] * counts[:, None]
    noise = np.maximum(fit.noise, 1e-5)[:, None, None] * np.eye(counts.shape[1])
    toward = np.einsum("rni,kr->nik", rings[..., 0], [weights, weights * sizes**2])
    among = np.tensordot(weights, rings, 1) + noise
    value, curvature = np.linalg.solve(among, toward).transpose(2, 0, 1)

    def sloth(covariances: list[HostArray]) -> HostArray:
        above, below = (
            sum(
                ratio**power * np.einsum("ni,nij,nj->n", value, covariance, stencil)
                for ratio, covariance in zip(ratios, covariances, strict=True)
            )
            for power, stencil in ((2, curvature), (4, value))
        )
        return np.asarray(above / below)

    # The same sums over the fitted medium give 1, but for the stencils' error and the width of
    # the band. Dividing by them leaves the velocity at the band's centre.
    shares = field.powers().sum(axis=1)[..., None, None]
    fitted = [
        share * (j0(stretch * phases) + noise / (1 - fit.noise)[:, None, None])
        for share, stretch in zip(shares, field.stretches, strict=True)
    ]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(sloth(list(map(unpacked, field.covariances))) / sloth(fitted)))
