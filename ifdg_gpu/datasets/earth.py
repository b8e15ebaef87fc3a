"""The layout of an Earth model."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError

ELASTIC = ("vp", "vs", "density")
EARTH_VARIABLES: dict[str, dict[str, Any]] = {
    "vp": {"units": "m/s", "long_name": "P velocity"},
    "vs": {"units": "m/s", "long_name": "shear velocity"},
    "density": {"units": "kg/m3", "long_name": "density"},
    "vs_std": {"units": "m/s", "long_name": "standard error of the shear velocity"},
    "water_depth": {"units": "m", "long_name": "depth of the seabed"},
    "investigation_depth": {"units": "m", "long_name": "depth below which the data say nothing"},
    "misfit": {"units": "1", "long_name": "RMS residual, in standard errors"},
    "at_bound": {"units": "1", "long_name": "number of layers whose vs is stuck on a bound"},
    "predicted_velocity": {"units": "m/s", "long_name": "phase velocity of the model"},
    "velocity_residual": {"units": "m/s", "long_name": "observed minus predicted phase velocity"},
    "velocity_std": {"units": "m/s", "long_name": "standard error of the observed phase velocity"},
    "r_hat": {"units": "1", "long_name": "split R-hat of the chains, which is 1 if they agree"},
    "effective_samples": {"units": "1", "long_name": "fewest independent samples at any depth"},
    "acceptance": {"units": "1", "long_name": "share of the proposals that were accepted"},
    "sample_misfit": {"units": "1", "long_name": "RMS residual of a sample, in standard errors"},
    "sample_knots": {"units": "1", "long_name": "number of knots in a sample's profile"},
}


def is_earth_model(dataset: xr.Dataset) -> bool:
    return "vs" in dataset.data_vars and "depth" in dataset["vs"].dims


def filled(earth: xr.Dataset) -> xr.Dataset:
    """Return the model with no NaN in vp, vs and density, as a wave solver needs it.

    A column continues downward with its last values. One with none takes the sediment of the
    nearest that has some, hung from its own seabed. `vs_std` stays NaN where values were made up.
    """
    earth, columns = earth.sortby("depth"), Columns.of(earth["vs"])
    names = [name for name in ELASTIC if name in earth]
    values = {n: columns.flattened(earth[n].broadcast_like(earth["vs"])) for n in names}
    donor = donors(np.asarray(_known_and_solid(values)[1].any(axis=0)), columns)
    whole = filled_columns(values, {name: own[:, donor] for name, own in values.items()})
    dims, shape = ("depth", *columns.dims), (-1, *columns.shape)
    return earth.assign({n: (dims, whole[n].reshape(shape), earth[n].attrs) for n in names})


def donors(has_solid: HostArray, columns: Columns) -> HostArray:
    """Return the nearest column that has sediment, which is a column itself if it has any."""
    if not has_solid.any():
        raise InputError("The model has no shear velocity anywhere, so there is none to fill with.")
    donor, places = np.arange(columns.count), columns.places()
    nearest = KDTree(places[has_solid]).query(places[~has_solid])[1]
    donor[~has_solid] = np.flatnonzero(has_solid)[nearest]
    return donor


def filled_columns(own: dict[str, HostArray], given: dict[str, HostArray]) -> dict[str, HostArray]:
    """Fill elastic values on (depth, column) from those of each column's donor."""
    (is_known, is_solid), (known, solid) = _known_and_solid(own), _known_and_solid(given)
    rows, their_seabed = np.arange(len(known), dtype=np.int32)[:, None], (known & ~solid).sum(0)
    has_seabed = is_solid.any(axis=0) | is_known[0]
    seabed = np.where(has_seabed, (is_known & ~is_solid).sum(axis=0), their_seabed)
    # The row that each value comes from: its own, or the nearest solid one above, or else below.
    source: HostArray = np.maximum.accumulate(np.where(solid, rows, -1), axis=0)
    source = np.where(known, rows, np.where(source < 0, solid.argmax(axis=0), source))
    shifted = np.clip(rows - seabed + their_seabed, 0, len(rows) - 1)
    shifted = np.where(rows < seabed, np.minimum(rows, shifted), shifted)
    source = np.take_along_axis(source, shifted, 0)
    return {n: np.where(is_known, own[n], np.take_along_axis(given[n], source, 0)) for n in own}


def _known_and_solid(values: dict[str, HostArray]) -> tuple[HostArray, HostArray]:
    is_known = np.logical_and.reduce([np.isfinite(own) for own in values.values()])
    return is_known, is_known & (values["vs"] > 0)
