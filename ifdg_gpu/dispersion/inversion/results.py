"""From the records of inverted columns to an Earth model, a band at a time."""

import json
from collections import Counter

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, HostArray
from ifdg_gpu.datasets.earth import EARTH_VARIABLES, ELASTIC, donors, filled_columns
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.datasets.results import Piece, Sink
from ifdg_gpu.dispersion.inversion.curves import rows_of
from ifdg_gpu.dispersion.inversion.medium import between_rows
from ifdg_gpu.dispersion.inversion.plan import InversionPlan
from ifdg_gpu.execution.runner import Runner

WORST_R_HAT = 1.2
# A fit is poor if it misses by this many standard errors, and by this share of the velocity.
_POOR_FIT = 3.0, 0.01
_AXES = {
    **dict.fromkeys((*ELASTIC, "vs_std", "r_hat"), ("depth",)),
    **dict.fromkeys(
        ("predicted_velocity", "velocity_residual", "velocity_std"), ("mode", "frequency")
    ),
    **dict.fromkeys(("sample_misfit", "sample_knots"), ("chain", "sample")),
}


def write_earth(plan: InversionPlan, table: Array, sink: Sink, runner: Runner) -> xr.Dataset:
    """`table` holds the records of `ColumnFits`."""
    columns, faults, donor = plan.columns, Counter[str](), None
    if plan.settings.fill:
        vs = (_values(plan, table, np.array(span))["vs"] for _, span in plan.bands)
        donor = donors(np.concatenate([(own > 0).any(axis=0) for own in vs]), columns)
    for box, span in plan.bands:
        runner.progress(0)
        faults.update(_faults(values := _values(plan, table, np.array(span))))
        if donor is not None:
            given = _values(plan, table, donor[span])
            values |= filled_columns(*({n: own[n] for n in ELASTIC} for own in (values, given)))
        for name, own in values.items():
            sizes = dict(zip(_AXES.get(name, ()), own.shape, strict=False))
            sizes = {dim: size for dim, size in sizes.items() if (dim, size) != ("mode", 1)}
            own = own.reshape((*sizes.values(), *[-1][: len(box)], *columns.shape[1:]))
            sizes |= zip(columns.dims, columns.shape, strict=True)
            place = tuple(box.get(dim, slice(None)) for dim in sizes)
            sink.write(Piece(name, sizes, EARTH_VARIABLES[name], place, own))
    messages = [f"{n:,} of {len(plan.numbers):,} columns {f}." for f, n in faults.items() if n]
    for message in messages:
        warn(message)
    settings = plan.settings.as_json() | {
        "modes": np.unique(plan.curves.modes).tolist(),
        "inputs": plan.inputs,
        "layer_tops": plan.medium.tops.round(6).tolist(),
    }
    return sink.finish(provenance(runner.backends, settings) | {"warnings": json.dumps(messages)})


def _values(plan: InversionPlan, table: Array, columns: HostArray) -> dict[str, HostArray]:
    """Return the variables of these columns, on (..., column)."""
    rows = np.searchsorted(plan.numbers, columns).clip(max=len(plan.numbers) - 1)
    rows = rows[is_fitted := plan.numbers[rows] == columns]
    records, medium = rows_of(table, rows).view(plan.fits.record)[:, 0], plan.medium.of(rows)
    below, reach = plan.depths - medium.seabed[:, None], records["reach"]
    place = np.interp(below, medium.middles, np.arange(len(medium.middles)))

    def in_depth(name: str) -> HostArray:
        """NaN in the water, and where the data say nothing."""
        is_seen = (below >= 0) & (below < reach[:, None])
        return np.where(is_seen, between_rows(records[name][:, -len(medium.tops) :], place), np.nan)

    def by_mode(points: HostArray) -> HostArray:
        modes, mode = np.unique(plan.curves.modes, return_inverse=True)
        frequencies, frequency = np.unique(plan.curves.frequencies, return_inverse=True)
        table = np.full((len(rows), len(modes), len(frequencies)), np.nan)
        table[:, mode, frequency] = points
        return table

    vs, curves = np.exp(in_depth("model")), plan.curves.of(columns[is_fitted])
    (vp, density), observed = medium.vp_and_density(records["model"], vs, below), curves.velocity
    fitted = {
        "vp": vp + 0 * vs,
        "vs": vs,
        "density": density + 0 * vs,
        "vs_std": vs * in_depth("log_std"),
        "investigation_depth": medium.seabed + reach,
        "predicted_velocity": by_mode(records["predicted"]),
        "velocity_residual": by_mode(observed - records["predicted"]),
        "velocity_std": by_mode(observed * np.hypot(curves.error, plan.settings.error_floor)),
        "miss": np.nanmean(np.abs(np.nan_to_num(records["predicted"]) / observed - 1), axis=1),
    }
    fitted |= {name: records[name] for name in records.dtype.names or () if name in EARTH_VARIABLES}
    fitted |= {"r_hat": in_depth("r_hat")} if "r_hat" in fitted else {}
    values = {}
    for name, own in fitted.items():
        values[name] = np.full((*own.shape[1:], len(columns)), np.nan, np.float32)
        values[name][..., is_fitted] = np.moveaxis(own, 0, -1)
    for name, water in zip(("vp", "density", "vs", "vs_std"), (*medium.water, 0, 0), strict=True):
        values[name][plan.depths[:, None] < plan.seabed[columns]] = water
    at_bound = np.nan_to_num(values["at_bound"]).astype(np.int32)
    return values | {"at_bound": at_bound, "water_depth": plan.seabed[columns]}


def _faults(values: dict[str, HostArray]) -> dict[str, int]:
    """Count the columns with each fault, and take `miss` out of the values."""
    is_poor = (values["misfit"] > _POOR_FIT[0]) & (values.pop("miss") > _POOR_FIT[1])
    faults: dict[str, Array] = {
        "have a vs that is stuck on a bound; see at_bound. Widen vs_bounds, or check vp and "
        "the units": values["at_bound"],
        "are fitted poorly; see misfit. Check the numbers of the modes, vp, the water "
        "depth and the ends of the band": is_poor,
    }
    if "r_hat" in values:
        disagree = (values["r_hat"] > WORST_R_HAT).any(axis=0)
        faults["have chains that do not agree; see r_hat. Give more steps"] = disagree
    return {fault: int(np.count_nonzero(where)) for fault, where in faults.items()}
