"""From the field round each station to the cube's variables at one frequency, by the local fit."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.cube import LOWEST_COHERENCE, Maps, empty_maps, map_names
from ifdg_gpu.gradiometry.estimators.local.bessel_fit import Fit, Misfit, lowest_point, metrics_of
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField
from ifdg_gpu.gradiometry.estimators.local.gain_refinement import refined_gains
from ifdg_gpu.gradiometry.estimators.local.scan import LEAST_PHASE, ArrayWave
from ifdg_gpu.gradiometry.estimators.local.time_domain import regressed_slowness
from ifdg_gpu.gradiometry.maps.ellipse import LEAST_AZIMUTH_SPREAD, LEAST_ERROR, anisotropy_maps

# A round takes off about two thirds of what the gains still do to the velocity.
_GAIN_ROUNDS, _SETTLED_GAINS = 2, 0.005
_LEAST_EVIDENCE = 10
_FEW_MEMBERS = 16
# Amplitudes of noise, and the error that each brings at one radian across so few members.
_ERRORS_OF_FEW = (0, 0.1, 0.6, 1), (0, 0.8, 0.8, 8)
_LARGEST_ERROR = 0.2
# What is left of scattered gains is alike in all samples, so their scatter misses it.
_GAIN_ERROR = 0.015
# So is the error of taking the waves to come evenly from all sides, as a small array must.
_SMALL_ARRAY_ERROR = 0.02
# The phase velocity over the group velocity, which is how fast k grows with frequency.
_DISPERSIONS = np.geomspace(0.5, 4, 7)
_NODES_FOR_DISPERSION = 48


class Request(NamedTuple):
    frequency: float
    wave: ArrayWave
    anisotropy: bool
    gain_scatter: float
    """Above 0, gains are refined."""
    in_time: bool = False


def fitted_maps(backend: Backend, field: LocalField, fold: HostArray, request: Request) -> Maps:
    """Return the maps, with the gain that was left as `node_gain`.

    On entry the stretches of `field` are the frequencies of its parts over that of the request.
    """
    stations, wavenumber, ratios = len(fold), request.wave.wavenumber, field.stretches
    maps = empty_maps((stations,), map_names(request.anisotropy, repair=True))
    maps["node_gain"][:] = 1
    has_data = (fold > 0) & (field.powers().sum(axis=(0, 1)) > 0)
    nodes = np.flatnonzero(has_data & field.neighbourhoods.surround())
    if nodes.size == 0:
        return maps
    field = _dispersed(backend, field.take(nodes), request.wave)
    misfit = Misfit(backend, field)
    fit = misfit.fit(wavenumber, rough := misfit.search(*request.wave))
    if (rough.is_small & ~fit.settled).any():  # their valley is flat, and takes more steps
        fit = misfit.fit(wavenumber, fit._replace(settled=rough.settled))
    if request.anisotropy:
        fit, resolved = _with_anisotropy(misfit, field.neighbourhoods.members, wavenumber, fit)
    for _ in range(_GAIN_ROUNDS if request.gain_scatter > 0 else 0):
        gains = refined_gains(field, fit, wavenumber, stations, request.gain_scatter)
        maps["node_gain"] *= gains
        field = field.scaled(1 / gains[field.neighbourhoods.members])
        misfit = Misfit(backend, field)
        fit = misfit.fit(wavenumber, fit._replace(parameters=fit.parameters[:, :1]))
        if request.anisotropy:
            fit, resolved = _with_anisotropy(misfit, field.neighbourhoods.members, wavenumber, fit)
        if np.std(gains) < _SETTLED_GAINS:
            break

    local, pair = wavenumber * np.exp(fit.parameters[:, 0]), fit.parameters[:, 1:].T
    velocity = 2 * np.pi * request.frequency / local * np.cosh(np.linalg.norm(pair, axis=0))
    covariance = fit.covariance(field.samples)
    unseen = _GAIN_ERROR * request.gain_scatter + _SMALL_ARRAY_ERROR * fit.is_small
    covariance += unseen[:, None, None] ** 2 * np.eye(len(pair) + 1)
    error = np.sqrt(covariance[:, 0, 0] + LEAST_ERROR**2)
    if request.in_time:
        slowness = regressed_slowness(field, ratios, fit, wavenumber)
        velocity, error = velocity / slowness, np.hypot(error, slowness - 1)
    # Where the array's own wave fits as well as one far from it, the data cannot choose.
    evidence, departure = misfit.evidence(wavenumber, fit), fit.parameters[:, 0]
    usual = misfit.evidence(wavenumber, fit._replace(parameters=0 * fit.parameters))
    error = np.hypot(error, departure * ((abs(departure) > 0.08) & (usual > evidence - 2)))
    # A few stations cannot average out their unequal noise, which then passes for a short wave.
    phase, noise = local * (spread := field.neighbourhoods.centred()[2]), np.sqrt(fit.noise)
    unequal = np.interp(noise, *_ERRORS_OF_FEW) / np.minimum(phase, wavenumber * spread) ** 3
    error = np.maximum(error, unequal * (misfit.counts < _FEW_MEMBERS))
    known = fit.settled & (error <= _LARGEST_ERROR) & (1 - fit.noise >= LOWEST_COHERENCE)
    known &= (evidence >= _LEAST_EVIDENCE) & (phase >= LEAST_PHASE)
    found = {"phase_velocity": velocity, "phase_velocity_std": error * velocity}
    if request.anisotropy:
        found |= anisotropy_maps(pair, covariance[:, [1, 1, 2], [1, 2, 2]].T, resolved)
    for name, values in found.items():
        maps[name][nodes] = np.where(known, values, np.nan)
    maps["coherence"][nodes], maps["fold"][nodes] = 1 - fit.noise, fold[nodes]
    return maps


def _with_anisotropy(
    misfit: Misfit, members: HostArray, wavenumber: float, isotropic: Fit
) -> tuple[Fit, HostArray]:
    """Return the fit, which stays isotropic where the waves come from too few directions."""
    start = isotropic._replace(parameters=np.pad(isotropic.parameters, ((0, 0), (0, 2))))
    fit = misfit.fit(wavenumber, start)
    strengths = np.linalg.eigvalsh(fit.curvature)
    # Noise lends some curvature even to a direction that the waves leave flat.
    least = LEAST_AZIMUTH_SPREAD + np.sqrt(fit.noise / misfit.samples)
    resolved = fit.settled & ~fit.is_small & (strengths[:, 0] > least * strengths[:, 2])
    # The directions of the waves are much the same for neighbours, so a lone success is chance.
    votes = np.zeros(members.max() + 1)
    votes[members[0]] = np.where(resolved, 1, -1)
    resolved &= votes[members].sum(axis=0) > 0
    start = start._replace(curvature=isotropic.curvature * np.eye(3))
    for chosen, fallback in zip(fit, start, strict=True):
        chosen[~resolved] = fallback[~resolved]
    return fit, resolved


def _dispersed(backend: Backend, field: LocalField, wave: ArrayWave) -> LocalField:
    """Return the field with the wavenumbers that its parts turn out to have."""
    if len(field.stretches) == 1:
        return field
    some = field.take(slice(None, None, -(-len(field.samples) // _NODES_FOR_DISPERSION)))
    misfit = Misfit(backend, some)
    fit = misfit.fit(wave.wavenumber, misfit.search(*wave))
    metrics, noise = metrics_of(wave.wavenumber, fit.parameters[None]), np.maximum(fit.noise, 3e-3)
    trials = (dataclasses.replace(some, stretches=field.stretches**n) for n in _DISPERSIONS)
    scores = [Misfit(backend, trial).unlikelihood(metrics, noise)[0].sum() for trial in trials]
    power = lowest_point(_DISPERSIONS, np.array(scores)[:, None])[0][0]
    return dataclasses.replace(field, stretches=field.stretches**power)
