"""From a column's unknowns to its layers, by way of the water and the rules for vp and density.

The unknowns, called the model, are some departures from those rules and then ln vs in each layer.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import Quantity, values_in_si
from ifdg_gpu.dispersion.inversion.curves import Curves
from ifdg_gpu.dispersion.roots import DENSITY, THICKNESS, VP, VS

Property: TypeAlias = float | xr.DataArray | None

# The top layer is this share of the shortest wavelength, which resolves nothing thinner.
_TOP_LAYER, _GROWTH, _MOST_LAYERS = 1 / 12, 1.13, 40
# In wavelengths: how deep the fundamental mode reaches, and how deep the others do.
_REACH = 0.9, 1.5
# In saturated sediment, vp passes from that of the pore water to a fixed ratio.
_VP_OF_MUD, _VP_TO_VS_OF_ROCK, _VP_TO_VS_IF_DRY = 1500.0, 1.68, 1.75
# The departures are ln vp and the dryness at so many depths, and ln density. Dryness is from -1/2
# for saturated ground to 1/2 for dry, and counts only on land.
_KNOTS = 4
_DEPARTURES = 2 * _KNOTS + 1
_FARTHEST = np.repeat([0.3, 0.5, 0.25], [_KNOTS, _KNOTS, 1])
# Standard deviations beforehand: of what all depths share, and of each depth's own.
_SPREAD_OF_VP, _SPREAD_OF_DRYNESS, _SPREAD_OF_DENSITY = (0.15, 0.05), (0.35, 0.2), 0.05
# The Nafe-Drake curve as a polynomial from km/s to g/cm3, and the range of vp where it holds.
_NAFE_DRAKE = np.array([0.000106, -0.0043, 0.0671, -0.4721, 1.6612, 0])
_NAFE_DRAKE_RANGE = 1.5, 8.5
# That of a Poisson's ratio of 0, which a given vp holds vs below.
_LEAST_VP_TO_VS = math.sqrt(2)


def layer_tops(curves: Curves) -> HostArray:
    """Return depths below the seabed (m), in steps that grow as the resolution fades."""
    wavelength = curves.velocity / curves.frequencies
    reach = wavelength * np.where(curves.modes > 0, _REACH[1], _REACH[0])
    first = _TOP_LAYER * np.percentile(np.nanmin(wavelength, axis=1), 1)
    bottom = np.percentile(np.nanmax(reach, axis=1), 99)
    knee = first / (_GROWTH - 1)
    count = min(math.ceil(math.log1p(bottom / knee) / math.log(_GROWTH)), _MOST_LAYERS)
    return np.asarray(np.geomspace(knee, knee + bottom, count + 1) - knee)


@dataclass(frozen=True)
class Profiles:
    """A property that the user gave, as a number or as a model in depth."""

    depth: HostArray
    values: HostArray
    """On (depth, profile)."""
    profile: HostArray
    """Which one each column takes."""

    @classmethod
    def at_columns(cls, given: Property, name: str, columns: Columns) -> "Profiles | None":
        if given is None:
            return None
        quantity: Quantity = "density" if name == "density" else "velocity"
        model = given if isinstance(given, xr.DataArray) else xr.DataArray(given)
        if model.ndim and ("depth" not in model.dims or "depth" not in model.coords):
            raise InputError(f"{name} must be a number, or a DataArray with the coordinate depth.")
        model = (model if model.ndim else model.expand_dims(depth=[0.0])).sortby("depth")
        own = Columns.of(model)
        values = own.flattened(model.copy(data=values_in_si(model, quantity, name)))
        profile, is_covered = columns.nearest(own, name)
        if not is_covered.all():
            x, y = columns.map_places[np.argmin(is_covered)]
            raise InputError(f"The model of {name} does not reach x = {x:.8g}, y = {y:.8g} m.")
        if not (np.isfinite(values) & (values > 20)).all():
            raise InputError(f"{name} has values that are missing or under 20. Give SI units.")
        return cls(values_in_si(model["depth"], "length", "'depth'"), values, profile)

    def check_reach(self, name: str, bottom: float) -> None:
        """A model goes on downward with its last value, but hardly from so near its top."""
        if self.depth[-1] < bottom / 100 and np.ptp(self.values, axis=0).any():
            raise InputError(
                f"The profile of {name} ends at {self.depth[-1]:g} m, and the model at "
                f"{bottom:.0f} m. If its depths are in km, head them 'depth (km)'. Else add a row."
            )

    def of(self, columns: HostArray | slice) -> "Profiles":
        used, profile = np.unique(self.profile[columns], return_inverse=True)
        return Profiles(self.depth, self.values[:, used], profile)

    def at(self, seabed: HostArray, below: HostArray) -> HostArray:
        """Return values on (column, depth). Samples in the water play no part."""
        last = len(self.depth) - 1
        first_solid = np.minimum(np.searchsorted(self.depth, seabed, "right"), last)
        place = np.interp(seabed[:, None] + below, self.depth, np.arange(last + 1))
        return between_rows(self.values[:, self.profile].T, np.maximum(place, first_solid[:, None]))


def between_rows(values: HostArray, place: HostArray) -> HostArray:
    """Interpolate each row of `values` at the fractional indices in that row of `place`."""
    low = place.astype(np.int64)
    pair = (np.take_along_axis(values, np.minimum(low + n, values.shape[1] - 1), 1) for n in (0, 1))
    near = next(pair)
    return np.asarray(near + (place - low) * (next(pair) - near))


@dataclass(frozen=True)
class Medium:
    tops: HostArray
    """Of the layers and of the half-space, below the seabed (m)."""
    seabed: HostArray
    """The depth of the water in each column (m)."""
    water: tuple[float, float]
    """Its velocity and density."""
    vp: Profiles | None
    density: Profiles | None
    vp_vs_ratio: float | None
    vs_bounds: tuple[float, float]
    guesses_vp: bool = False
    """Whether vp matters, and only the rule gives it."""

    def of(self, columns: HostArray | slice) -> "Medium":
        vp, density = (p and p.of(columns) for p in (self.vp, self.density))
        return replace(self, seabed=self.seabed[columns], vp=vp, density=density)

    @property
    def middles(self) -> HostArray:
        """The depth below the seabed (m) that each layer's values stand for."""
        thickness = np.diff(self.tops)
        return np.asarray(self.tops + np.append(thickness, thickness[-1]) / 2)

    @property
    def departures(self) -> int:
        """How many of the unknowns come before ln vs."""
        return _DEPARTURES * self.guesses_vp

    @property
    def covariance(self) -> HostArray:
        """Of the departures beforehand. Their mean is 0."""
        spreads = _SPREAD_OF_VP, _SPREAD_OF_DRYNESS
        blocks = (shared**2 + own**2 * np.eye(_KNOTS) for shared, own in spreads)
        whole = block_diag(*blocks, _SPREAD_OF_DENSITY**2)
        return np.asarray(whole[: self.departures, : self.departures])

    def bounds(self) -> tuple[HostArray, HostArray]:
        """Return the least and the greatest model, on (column, unknown)."""
        high = np.full((len(self.seabed), len(self.tops)), self.vs_bounds[1])
        if self.vp is not None:
            high = np.minimum(high, self.vp.at(self.seabed, self.middles) / _LEAST_VP_TO_VS)
        farthest = np.tile(_FARTHEST[: self.departures], (len(high), 1))
        low = np.minimum(self.vs_bounds[0], high)
        return np.hstack([-farthest, np.log(low)]), np.hstack([farthest, np.log(high)])

    def _shares(self, below: HostArray) -> HostArray:
        """Return what each knot counts for at depths below the seabed, on (..., knot)."""
        place = np.interp(below, self.middles, np.linspace(0, _KNOTS - 1, len(self.tops)))
        return np.asarray(np.maximum(1 - np.abs(place[..., None] - np.arange(_KNOTS)), 0))

    def vp_and_density(
        self, model: HostArray, vs: HostArray, below: HostArray
    ) -> tuple[HostArray, HostArray]:
        """Return both on (column, depth), at these depths below the seabed."""
        departures = model[:, :_DEPARTURES] if self.guesses_vp else np.zeros((len(vs), _DEPARTURES))
        if self.vp is not None:
            vp = self.vp.at(self.seabed, below)
        elif self.vp_vs_ratio is not None:
            vp = self.vp_vs_ratio * vs
        else:
            knots = departures[:, :-1].reshape(len(vs), 2, _KNOTS)
            log_vp, dryness = (knots @ np.swapaxes(self._shares(below), -1, -2)).transpose(1, 0, 2)
            dry = (0.5 + dryness) * (self.seabed == 0)[:, None]
            wet = np.cbrt(_VP_OF_MUD**3 + (_VP_TO_VS_OF_ROCK * vs) ** 3)
            # Mixed as 1 / vp squared, which is what phase velocity follows about linearly.
            vp = np.exp(log_vp) / np.sqrt(dry / (_VP_TO_VS_IF_DRY * vs) ** 2 + (1 - dry) / wet**2)
        if self.density is not None:
            return vp, self.density.at(self.seabed, below)
        usual = 1e3 * np.polyval(_NAFE_DRAKE, np.clip(vp / 1e3, *_NAFE_DRAKE_RANGE))
        return vp, usual * np.exp(departures[:, -1:])

    def layers(self, model: HostArray) -> HostArray:
        """Return the columns (column, 4, layer) for the mode solver. The first layer is water."""
        layers, vs = (
            np.empty((len(model), 4, 1 + len(self.tops))),
            np.exp(model[:, self.departures :]),
        )
        layers[:, THICKNESS, 0] = self.seabed
        layers[:, THICKNESS, 1:] = np.append(np.diff(self.tops), 0)
        layers[:, 1:, 0], layers[:, VS, 1:] = (self.water[0], 0, self.water[1]), vs
        layers[:, VP, 1:], layers[:, DENSITY, 1:] = self.vp_and_density(model, vs, self.middles)
        return layers

    def chained(self, model: HostArray, layers: HostArray, partial: HostArray) -> HostArray:
        """Return derivatives by the model, on (column, unknown, point).

        `partial` are those by ln vp, ln vs and ln density, on (column, 3, solid layer, point).
        """

        def by_layer(unknowns: slice) -> HostArray:
            (nudged := model.copy())[:, unknowns] += (nudge := 1e-6)
            change = np.log(self.layers(nudged)[:, 1:, 1:] / layers[:, 1:, 1:]) / nudge
            return np.asarray(np.einsum("cklp,ckl->clp", partial, change))

        parts = [by_layer(slice(self.departures, None))]
        if self.guesses_vp:
            shares, (vp, dryness) = (
                self._shares(self.middles).T,
                (slice(n, n + _KNOTS) for n in (0, _KNOTS)),
            )
            density = by_layer(slice(2 * _KNOTS, _DEPARTURES)).sum(axis=1, keepdims=True)
            parts = [shares @ by_layer(vp), shares @ by_layer(dryness), density, *parts]
        return np.concatenate(parts, axis=1)
