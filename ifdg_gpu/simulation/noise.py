"""Where ambient noise comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.signal
import xarray as xr
from numpy.typing import ArrayLike

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.columns import Columns
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.simulation.solver.points import Channels, seabed_at
from ifdg_gpu.simulation.survey import Survey, checked_rows

# Uniform noise fades over this share of the model at each end, or its edges would act as sources.
_FADE = 0.1


@dataclass(frozen=True, eq=False)
class Noise:
    """Uncorrelated sources whose autocorrelation is the simulation's wavelet.

    Parameters
    ----------
    kind
        "pressure" in the water, or "force" in all directions on the seabed.
    depth
        Of pressure sources (m). At 0 they press on the surface; below it they inject volume.
    strength
        Their power for each unit of area, or of length in a plane: a DataArray on x and y, or a
        function of arrays x and y (m). By default 1, fading to 0 over the model's outer tenths.
        With `places`, the power of each.
    places
        Rows of (x, [y], depth) in m, in place of a sheet of sources across the model.
    """

    kind: str = "pressure"
    depth: float = 0.0
    strength: xr.DataArray | Callable[[HostArray, HostArray], ArrayLike] | ArrayLike | None = None
    places: ArrayLike | None = None

    def __post_init__(self) -> None:
        if str(self.kind).lower() not in ("pressure", "force"):
            raise InputError(f"The noise's kind is {self.kind!r}; choose pressure or force.")
        object.__setattr__(self, "kind", self.kind.lower())
        if not (isinstance(self.depth, int | float | np.number) and 0 <= self.depth < np.inf):
            raise InputError(f"The noise's depth is {self.depth!r}; give 0 m or more.")
        if self.depth and (self.kind == "force" or self.places is not None):
            raise InputError("Only a sheet of pressure sources has a depth. Leave it out.")


def noise_sources(noise: Noise, survey: Survey) -> tuple[Channels, HostArray]:
    """Return the sources, and the power of each place."""
    if not isinstance(noise, Noise):
        raise InputError(f"noise must be a Noise, not {type(noise).__name__}.")
    mesh, forces = survey.mesh, "XYZ" if survey.mesh.axes == 3 else "XZ"
    if noise.places is not None:
        places = checked_rows(noise.places, "The noise's places", mesh.axes)
        power = np.ones(len(places))
    else:
        x, y = (
            np.zeros(1) if a is None else a.values[mesh.edge : -mesh.edge] for a in (mesh.x, mesh.y)
        )
        depth = np.nan if noise.kind == "force" else noise.depth
        places = np.stack(np.broadcast_arrays(x, y[:, None], depth), axis=-1).reshape(-1, 3)
        power = np.full(len(places), mesh.footprint)
        if noise.strength is None:
            power *= np.outer(
                *(scipy.signal.windows.tukey(len(a), 2 * _FADE) for a in (y, x))
            ).ravel()
    places = survey.placed(places, "Noise source")
    if noise.strength is not None:
        power *= _strength(noise.strength, places)
    is_used, is_on_top = power > 0, not places[:, 2].any()
    if noise.kind == "pressure":
        is_used &= places[:, 2] <= seabed_at(survey.materials, places)
        if not is_on_top and not places[:, 2].all():
            raise InputError("Pressure sources must be all on the sea surface, or all below it.")
    if not is_used.any():
        raise InputError("No noise source has any strength, or none lies in the water.")
    components = forces if noise.kind == "force" else "Z" if is_on_top else "P"
    return Channels(places[is_used], components), power[is_used]


def _strength(given: Any, places: HostArray) -> HostArray:
    x, y = places.T[:2]
    if isinstance(given, xr.DataArray) and {"x", "y"} & set(given.coords):
        points = xr.DataArray(x, {"x": ("place", x), "y": ("place", y)}, "place")
        given = np.nan_to_num(Columns.of(points).interpolated(given, "The noise's strength"))
    values = given(x, y) if callable(given) else given
    try:
        strength = np.broadcast_to(np.asarray(values, np.float64), x.shape)
    except (TypeError, ValueError):
        strength = np.array(np.nan)
    if not (np.isfinite(strength) & (strength >= 0)).all():
        raise InputError(
            f"The noise's strength must give a number of 0 or more at all {x.size:,} places."
        )
    return strength
