"""From stacked cross-spectra to gathers."""

import itertools

import numpy as np
import xarray as xr

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.errors import InputError, warn
from ifdg_gpu.datasets.gathers import component_coordinate
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.interferometry.combining import with_halves
from ifdg_gpu.interferometry.plan import CorrelationPlan
from ifdg_gpu.interferometry.rotation import mixture


def lag_traces(
    backend: Backend, plan: CorrelationPlan, group: int, sums: Array, counts: HostArray
) -> tuple[HostArray, HostArray]:
    """Return a group's correlations (source, pair, station, lag), and their window counts."""
    job, windowing, recorded = plan.job, plan.job.windowing, plan.recorded
    stations = job.order[job.places_of(group)]
    channels = len(plan.sources), len(recorded), len(stations), len(recorded)
    used = np.s_[..., : len(stations) * len(recorded)]
    sums = sums.view(np.complex64)[used].reshape(-1, *channels)
    counts = counts[used].reshape(channels)
    east, north = (plan.positions[stations] - plan.positions[plan.sources, None]).transpose(2, 0, 1)
    # X and Y are true east and north, from which the map's axes are turned a little.
    azimuth = np.arctan2(east, north) + np.radians(plan.attrs.get("grid_convergence", 0))

    size = windowing.fft_size
    shape = (channels[0], len(plan.pairs), channels[2])
    traces = np.empty((*shape, 2 * windowing.lags + 1), np.float32)
    fewest = np.full(shape, np.iinfo(np.int32).max, np.int32)
    for index, pair in enumerate(plan.pairs):
        spectra = backend.xp.zeros((*azimuth.shape, size // 2 + 1), np.complex64)
        ends = (mixture(name, recorded, azimuth).items() for name in pair)
        for (first, a), (second, b) in itertools.product(*ends):
            term = np.s_[:, recorded.index(first), :, recorded.index(second)]
            weight = a * b / np.maximum(counts[term], 1) / windowing.length
            factors = backend.upload(weight.astype(np.float32)[..., None])
            spectra[..., windowing.bins] += sums[:, *term].transpose(1, 2, 0) * factors
            fewest[:, index] = np.minimum(fewest[:, index], counts[term])
        whole = backend.irfft(spectra, size)
        sides = whole[..., -windowing.lags :], whole[..., : windowing.lags + 1]
        traces[:, index] = backend.download(backend.xp.concatenate(sides, axis=-1))
    traces[fewest == 0] = np.nan
    return traces, fewest


def make_gathers(
    plan: CorrelationPlan, amplitude: xr.Variable, counts: HostArray, backends: set[str]
) -> xr.Dataset:
    """`amplitude` is on `gather_dims`; `counts` on (source, pair, place in the job's order)."""
    placed = np.where(plan.layout.receivers < 0, 0, counts[..., places_in_order(plan)])
    gathers = plan.layout.with_sources(plan.positions[plan.sources]).assign(
        amplitude=amplitude, window_count=(amplitude.dims[:-1], placed, {"units": "1"})
    )
    if len(plan.pairs) == 1:
        gathers = gathers.isel(component=0)
    gathers = gathers.assign_coords(
        time=("time", plan.job.windowing.lag_times, {"units": "s"}),
        source_name=("source", [plan.names[number] for number in plan.sources]),
        **component_coordinate(plan.pairs),
    )
    if plan.job.processing.halves:
        gathers = with_halves(gathers)
    made = provenance(backends, plan.resolved_settings())
    return gathers.assign_attrs(plan.attrs | made, normalisation=plan.job.processing.normalisation)


def gather_dims(plan: CorrelationPlan) -> list[str]:
    return ["source", "component", *plan.layout.dims, "time"]


def places_in_order(plan: CorrelationPlan) -> HostArray:
    """Return, for each node of the layout, its station's place in the job's order; -1 in holes."""
    return np.append(np.argsort(plan.job.order), -1)[plan.layout.receivers]


def check_counts(plan: CorrelationPlan, gathers: xr.Dataset) -> None:
    """Tell of the correlations that no window has gone into."""
    is_station = plan.layout.receivers.ravel() >= 0
    counts = gathers["window_count"].values.reshape(-1, is_station.size)[:, is_station]
    if not counts.any():
        raise InputError(
            "No window of any virtual source is free of gaps and bursts. Try other sources, a "
            "shorter window, or a higher burst ratio."
        )
    if empty := np.count_nonzero(counts == 0):
        worst = plan.names[
            plan.layout.receivers.ravel()[is_station][(counts == 0).sum(axis=0).argmax()]
        ]
        warn(
            f"{empty:,} of {counts.size:,} correlations are NaN, because no window is free of gaps "
            f"and bursts at both stations; most are at {worst}. See window_count."
        )
