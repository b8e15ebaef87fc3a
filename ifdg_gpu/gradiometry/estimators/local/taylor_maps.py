"""The isotropic, then anisotropic, inversion of de Ridder and Curtis (2017)."""

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import Maps, empty_maps, map_names
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request, fitted_maps
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField
from ifdg_gpu.gradiometry.estimators.local.taylor_stencils import (
    NormalEquations,
    TaylorStencils,
    as_tensors,
    tensor_power,
)
from ifdg_gpu.gradiometry.estimators.local.tikhonov import SmoothedMaps
from ifdg_gpu.gradiometry.maps.ellipse import (
    LEAST_AZIMUTH_SPREAD,
    LEAST_ERROR,
    anisotropy_maps,
    pair_of_tensor,
)
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import Neighbourhoods
from ifdg_gpu.gradiometry.settings import Stencils

STENCIL_SIZE = 48
# A stencil that is much to one side of its node extrapolates.
_FURTHEST_OFF_CENTRE = 0.35
_NODES_FOR_CALIBRATION = 64
# From (M11, M12, M22) to m, m p and m q, where c² = m (1 + p cos 2z + q sin 2z) at azimuth z.
_HARMONICS = np.array([[0.5, 0, 0.5], [-0.5, 0, 0.5], [0, 1, 0]])
_ISOTROPIC = np.array([1.0, 0, 1])


def has_stencil(neighbourhoods: Neighbourhoods) -> HostArray:
    return neighbourhoods.surround(_FURTHEST_OFF_CENTRE)


def two_step_maps(field: LocalField, fold: HostArray, request: Request, choices: Stencils) -> Maps:
    """Return the maps at one frequency."""
    maps = empty_maps((len(fold),), map_names(request.anisotropy, repair=False))
    has_data = (fold > 0) & (field.powers()[:, 0].sum(axis=0) > 0)
    nodes = np.flatnonzero(has_data & has_stencil(field.neighbourhoods))
    if nodes.size == 0:
        return maps
    speed, field = _reference_speed(field, nodes, request, choices), field.take(nodes)
    stencils = TaylorStencils.of(field.neighbourhoods, 2 * np.pi * request.frequency / speed)
    if choices.calibration is not None:
        stencils = stencils.calibrated()
    matrix, right, total = stencils.equations(field)
    scale = np.mean(matrix @ _ISOTROPIC @ _ISOTROPIC)
    equations = NormalEquations(matrix / scale, right / scale, total / scale)
    smoothed = SmoothedMaps(stencils.laplacian(field.neighbourhoods.members))
    rows, resolved = _invert(equations, smoothed, field, request, choices)

    matrix, right, total = equations
    missed = total - 2 * (rows * right).sum(axis=1) + np.einsum("ni,nij,nj->n", rows, matrix, rows)
    variance = np.maximum(missed, 0) / np.maximum(2 * field.samples - 3, 1)
    tensors = as_tensors(rows)
    if choices.correct_magnitude:
        tensors = _magnified(tensors, stencils, resolved)
    mean, *harmonics = _HARMONICS @ tensors[:, [0, 0, 1], [0, 1, 1]].T
    pair, factor = pair_of_tensor(*(harmonics / mean))
    velocity = speed * factor * np.sqrt(np.where(mean > 0, mean, np.nan))
    covariance = _HARMONICS @ np.linalg.pinv(matrix, hermitian=True) @ _HARMONICS.T
    covariance[~resolved, 0, 0] = 1 / (matrix[~resolved] @ _ISOTROPIC @ _ISOTROPIC)
    covariance *= (variance / (2 * mean) ** 2)[:, None, None]
    found = {
        "phase_velocity": velocity,
        "phase_velocity_std": velocity * np.sqrt(covariance[:, 0, 0] + LEAST_ERROR**2),
        "coherence": np.clip(1 - missed / total, 0, 1),
        "fold": fold[nodes],
    }
    if request.anisotropy:
        found |= anisotropy_maps(pair, covariance[:, [1, 1, 2], [1, 2, 2]].T, resolved)
    for name, values in found.items():
        maps[name][nodes] = values
    return maps


def _reference_speed(
    field: LocalField, nodes: HostArray, request: Request, choices: Stencils
) -> float:
    """The paper takes it from a dispersion analysis; here the local fit stands in for that."""
    if isinstance(choices.calibration, float):
        return choices.calibration
    some = field.take(nodes[:: -(-len(nodes) // _NODES_FOR_CALIBRATION)])
    request = request._replace(gain_scatter=0, in_time=False)
    speeds = fitted_maps(CpuBackend(), some, np.ones(len(some.samples)), request)["phase_velocity"]
    if np.isnan(speeds).all():
        return 2 * np.pi * request.frequency / request.wave.wavenumber
    return float(np.nanmean(np.clip(speeds, *np.nanquantile(speeds, [0.1, 0.9]))))


def _invert(
    equations: NormalEquations,
    smoothed: SmoothedMaps,
    field: LocalField,
    request: Request,
    choices: Stencils,
) -> tuple[HostArray, HostArray]:
    """Return rows of (M11, M12, M22), and where the anisotropy is resolved."""
    matrix, right, total = equations
    weights, pull = matrix @ _ISOTROPIC @ _ISOTROPIC, right @ _ISOTROPIC
    background = pull.sum() / weights.sum()
    noise = np.maximum(total - pull**2 / weights, 0) / np.maximum(2 * field.samples - 1, 1)
    pull = pull - background * weights
    strength = choices.smoothing
    if strength == "auto":
        strength = smoothed.corner(weights, pull, noise)
    isotropic = background + smoothed.solve(weights[:, None, None], pull[:, None], strength)
    rows = isotropic * _ISOTROPIC
    if not request.anisotropy:
        return rows, np.zeros(len(rows), bool)
    basis = np.linalg.inv(_HARMONICS)
    strengths = np.linalg.eigvalsh(basis.T @ matrix @ basis)
    resolved = strengths[:, 0] > LEAST_AZIMUTH_SPREAD * strengths[:, 2]
    change = smoothed.solve(matrix, right - np.einsum("nij,nj->ni", matrix, rows), strength)
    return rows + change * resolved[:, None], resolved


def _magnified(tensors: HostArray, stencils: TaylorStencils, anisotropic: HostArray) -> HostArray:
    """Measure the maps a second time, and undo twice what that loses (section 3.1)."""
    again = stencils.apparent(tensor_power(tensors, 1))
    mean = np.trace(again, axis1=1, axis2=2)[:, None, None] / 2 * np.eye(2)
    again = np.where(anisotropic[:, None, None], again, mean)
    restoring = tensor_power(again, -0.5) @ tensor_power(tensors, 0.5)
    return np.asarray(restoring.mT @ tensors @ restoring)
