"""Collecting the profiles of blocks of columns into an Earth model."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.earth import EARTH_VARIABLES, filled
from ifdg_gpu.datasets.errors import warn
from ifdg_gpu.datasets.provenance import provenance
from ifdg_gpu.dispersion.inversion.gauss_newton import Appraisal
from ifdg_gpu.dispersion.inversion.medium import between_rows
from ifdg_gpu.dispersion.inversion.plan import InversionPlan
from ifdg_gpu.dispersion.inversion.sampling import (
    CHAINS,
    SAMPLES,
    Samples,
    effective_samples,
    split_r_hat,
)

WORST_R_HAT = 1.2
# A fit is poor if it misses by this many standard errors, and by this share of the velocity.
_POOR_FIT = 3.0, 0.01


class EarthInMemory:
    """Blocks may be written from several threads at once."""

    def __init__(self, plan: InversionPlan) -> None:
        self._plan, curves = plan, plan.curves
        self._modes, self._mode_row = np.unique(curves.modes, return_inverse=True)
        self._frequencies, self._frequency_row = np.unique(curves.frequencies, return_inverse=True)
        depth = {"depth": len(plan.depths)}
        points = {"mode": len(self._modes), "frequency": len(self._frequencies)}
        self._sizes: dict[str, dict[str, int]] = dict.fromkeys(
            ("vp", "vs", "density", "vs_std"), depth
        )
        self._sizes |= {n: {} for n in ("water_depth", "investigation_depth", "misfit", "at_bound")}
        self._sizes |= {"predicted_velocity": points, "velocity_residual": points}
        if plan.settings.method == "bayesian":
            trace = {"chain": CHAINS, "sample": SAMPLES}
            self._sizes |= {"r_hat": depth, "effective_samples": {}, "acceptance": {}}
            self._sizes |= {"sample_misfit": trace, "sample_knots": trace}
        self._values = {
            name: np.full((*sizes.values(), plan.columns.count), np.nan, np.float32)
            for name, sizes in self._sizes.items()
        }
        self._values["at_bound"] = np.zeros(plan.columns.count, np.int32)
        self._is_poor = np.zeros(len(plan.numbers), bool)

    def write(self, part: slice, log_vs: HostArray, predicted: HostArray, found: Appraisal) -> None:
        plan, numbers = self._plan, self._plan.numbers[part]
        medium, observed = plan.medium.of(part), plan.curves.velocity[part]
        log_vs, log_std = (self._in_depth(part, v, found.reach) for v in (log_vs, found.log_std))
        vs, log_std = np.exp(log_vs), np.hypot(log_std, medium.log_std_from_vp)
        vp, density = medium.vp_and_density(vs, plan.depths - medium.seabed[:, None])
        self._put(numbers, {"vp": vp + 0 * vs, "vs": vs, "density": density + 0 * vs})
        self._put(
            numbers, {"vs_std": vs * log_std, "investigation_depth": medium.seabed + found.reach}
        )
        self._put(numbers, {"misfit": found.misfit, "at_bound": found.at_bound})
        where = self._mode_row, self._frequency_row, numbers[:, None]
        self._values["predicted_velocity"][where] = predicted
        self._values["velocity_residual"][where] = observed - predicted
        miss = np.nanmean(np.abs(np.nan_to_num(predicted) / observed - 1), axis=1)
        self._is_poor[part] = (found.misfit > _POOR_FIT[0]) & (miss > _POOR_FIT[1])

    def write_chains(self, part: slice, samples: Samples, reach: HostArray) -> None:
        is_seen = self._plan.medium.tops <= reach[:, None]
        values = {
            "r_hat": self._in_depth(part, split_r_hat(samples.log_vs), reach),
            "effective_samples": np.where(is_seen, effective_samples(samples.log_vs), np.inf).min(
                1
            ),
            "acceptance": samples.acceptance,
            "sample_misfit": samples.misfit,
            "sample_knots": samples.knots,
        }
        self._put(self._plan.numbers[part], values)

    def _put(self, numbers: HostArray, by_column: Mapping[str, HostArray]) -> None:
        for name, values in by_column.items():
            self._values[name][..., numbers] = np.moveaxis(values, 0, -1)

    def _in_depth(self, part: slice, by_layer: HostArray, reach: HostArray) -> HostArray:
        """Return values on (column, depth), and NaN in the water and where the data say nothing."""
        middles = self._plan.medium.middles
        below = self._plan.depths - self._plan.medium.seabed[part, None]
        values = between_rows(by_layer, np.interp(below, middles, np.arange(len(middles))))
        return np.where((below >= 0) & (below < reach[:, None]), values, np.nan)

    def finish(self) -> xr.Dataset:
        plan, columns, values = self._plan, self._plan.columns, self._values
        is_water, (speed, density) = plan.depths[:, None] < plan.seabed, plan.medium.water
        for name, value in {"vp": speed, "vs": 0, "density": density, "vs_std": 0}.items():
            values[name][is_water] = value
        values["water_depth"] = np.array(plan.seabed)
        variables = {
            name: (
                (*sizes, *columns.dims),
                values[name].reshape((*sizes.values(), *columns.shape)),
                dict(EARTH_VARIABLES[name]),
            )
            for name, sizes in self._sizes.items()
        }
        frequency = "frequency", self._frequencies, {"units": "Hz"}
        earth = plan.coordinates.assign_coords(mode=self._modes, frequency=frequency).assign(
            variables
        )
        earth = earth.squeeze("mode") if len(self._modes) == 1 else earth
        settings = plan.settings.as_json() | {"modes": self._modes.tolist(), "inputs": plan.inputs}
        settings["layer_tops"] = plan.medium.tops.round(6).tolist()
        settings["vp_power"] = plan.medium.power if plan.medium.log_std_from_vp else None
        earth.attrs |= provenance(plan.solver.backend.name, settings)
        earth.attrs["warnings"] = json.dumps(messages := self._warnings())
        for message in messages:
            warn(message)
        return filled(earth) if plan.settings.fill else earth

    def _warnings(self) -> list[str]:
        counts = {
            "have a vs that is stuck on a bound; see at_bound. Widen vs_bounds, or check vp and "
            "the units": np.count_nonzero(self._values["at_bound"]),
            "are fitted poorly; see misfit. Check the numbers of the modes, vp, the water "
            "depth and the ends of the band": self._is_poor.sum(),
        }
        if "r_hat" in self._values:
            disagree = (self._values["r_hat"] > WORST_R_HAT).any(axis=0).sum()
            counts["have chains that do not agree; see r_hat. Give more steps"] = disagree
        total = len(self._plan.numbers)
        return [f"{n:,} of {total:,} columns {fault}." for fault, n in counts.items() if n]
