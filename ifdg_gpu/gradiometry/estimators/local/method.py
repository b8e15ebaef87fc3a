"""What each preset does at stations: the neighbourhoods that it takes, and how it solves them."""

import math
from functools import cached_property

import numpy as np

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Grid, Nodes
from ifdg_gpu.datasets.cube import Maps
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.gradiometry.estimators.local.bessel_maps import Request, fitted_maps
from ifdg_gpu.gradiometry.estimators.local.covariances import LocalField, row_count
from ifdg_gpu.gradiometry.estimators.local.scan import ArrayWave
from ifdg_gpu.gradiometry.estimators.local.taylor_maps import (
    STENCIL_SIZE,
    has_stencil,
    two_step_maps,
)
from ifdg_gpu.gradiometry.maps.ellipse import widen_unresolved
from ifdg_gpu.gradiometry.neighbours.kriging import Spectrum, Surroundings
from ifdg_gpu.gradiometry.neighbours.neighbourhoods import (
    FIT_SIZE,
    RADIUS_IN_WAVELENGTHS,
    Neighbourhoods,
    for_wavelength,
    within,
)
from ifdg_gpu.gradiometry.settings import Stencils

FEWEST_STATIONS = 6
# Wavelengths this close share their neighbourhoods.
_LEVELS_AN_OCTAVE = 3
# Gaps are filled for waves up to so many times shorter than the array's.
_FILL_LIMIT = 1.3
# With more, a gap's nearest stations are too often gaps themselves.
_FEW_GAPS = 0.3
_WIDENINGS = 1.15 ** np.arange(5)
_LEAST_SHARE_WITH_STENCILS = 0.2


def member_count(stations: int, stencils: Stencils | None) -> int:
    return min(stations, FIT_SIZE if stencils is None else STENCIL_SIZE)


def bytes_per_frequency(stations: int, stencils: Stencils | None, parts: int = 1) -> int:
    """Return the size of one frequency's sums and neighbourhoods."""
    members = member_count(stations, stencils)
    return stations * (4 * parts * row_count(members) + 28 * members + 64)


def check_stations(stations: Nodes) -> None:
    """Refuse an array that could not give a map."""
    distinct = stations.node_count
    if not isinstance(stations, Grid):
        distinct = len(np.unique(stations.positions @ [1, 1j]))
    if distinct < FEWEST_STATIONS:
        raise InputError(
            f"There are stations at {distinct} place(s), and gradiometry needs at least "
            f"{FEWEST_STATIONS}. Check their positions."
        )
    if stations.aperture < 1e-3 * np.hypot(*np.ptp(stations.corners, axis=0)):
        raise InputError(
            "The stations lie on one line, and gradiometry needs an area. For records on a line, "
            "`ifdg beam` gives the speeds along it."
        )


class LocalMethod:
    """The local Bessel fit, or with `stencils` the Taylor stencils of the paper preset."""

    def __init__(
        self, stations: Nodes, usable: HostArray, stencils: Stencils | None, radius: float | None
    ) -> None:
        self._stations, self._positions, self._usable = stations, stations.positions, usable
        self._stencils, self._radius = stencils, radius
        self._made: dict[float, Neighbourhoods] = {}

    def neighbourhoods(self, wave: ArrayWave) -> Neighbourhoods | None:
        if math.isnan(wavelength := 2 * math.pi / wave.wavenumber):
            return None
        if self._radius is not None:
            return self._within(self._radius)
        if self._stencils is not None:
            # One radius for all stations, as in the paper, but wide enough for most to have one.
            for radius in RADIUS_IN_WAVELENGTHS * wavelength * _WIDENINGS:
                found = self._within(float(radius))
                if np.mean(has_stencil(found)[self._usable]) >= _LEAST_SHARE_WITH_STENCILS:
                    return found
                del self._made[float(radius)]
            return found
        level = 2 ** (round(_LEVELS_AN_OCTAVE * math.log2(wavelength)) / _LEVELS_AN_OCTAVE)
        if level not in self._made:
            self._made[level] = for_wavelength(self._positions, self._usable, level)
        return self._made[level]

    def _within(self, radius: float) -> Neighbourhoods:
        if radius not in self._made:
            nodes = np.arange(len(self._usable))
            size = member_count(len(nodes), self._stencils)
            self._made[radius] = within(self._positions, self._usable, nodes, radius, size)
        return self._made[radius]

    def fill(
        self, samples: HostArray, known: HostArray, gaps: HostArray, wave: ArrayWave, most: float
    ) -> HostArray:
        """Fill `gaps` in samples (sample, station) from the `known` stations; return its error.

        Otherwise one gap would take the samples from every node that the station is a member of.
        The error is a share of the power: 0 at known stations, and infinite where it would pass
        `most` and the gap is left.
        """
        errors, targets = np.where(known, 0, np.inf), np.flatnonzero(gaps)
        if targets.size and np.count_nonzero(known) >= FEWEST_STATIONS:
            spectrum = Spectrum(_FILL_LIMIT * wave.wavenumber, max(wave.noise / 10, 1e-5))
            if len(targets) <= _FEW_GAPS * np.count_nonzero(known):
                around = self._surroundings.take(targets)
            else:
                around = Surroundings.of_targets(self._stations, self._positions[targets], known)
            predict = around.predictor(known, spectrum)
            sure = predict.variance <= most + spectrum.noise
            samples[:, targets[sure]] = predict(np.ascontiguousarray(samples.T))[sure].T
            errors[targets[sure]] = np.maximum(predict.variance[sure], 1e-9)
        return errors

    @cached_property
    def _surroundings(self) -> Surroundings:
        return Surroundings.of_nodes(self._stations)

    def maps(
        self, backend: Backend, field: LocalField, fold: HostArray, request: Request
    ) -> tuple[Maps, float]:
        """Return the maps at one frequency, and the typical width (m) that they average over."""
        width = float(np.median(field.neighbourhoods.centred()[2])) / math.sqrt(2)
        if self._stencils is None:
            maps = fitted_maps(backend, field, fold, request)
        else:
            maps = two_step_maps(field, fold, request, self._stencils)
        if request.anisotropy:
            widen_unresolved(maps)
        return maps, width
