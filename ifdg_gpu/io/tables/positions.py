"""Positions in metres or in degrees, and projecting the latter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError

_DISTANT = 1e6  # m


@dataclass(frozen=True)
class Positions:
    values: HostArray
    """Rows of (x, y) in m, or of (longitude, latitude) in degrees."""
    geographic: bool = False

    def __post_init__(self) -> None:
        limits = (360, 90) if self.geographic else (1e9, 1e9)
        if (wrong := ~(np.abs(self.values) <= limits).all(axis=1)).any():
            kind = "a longitude and a latitude" if self.geographic else "a position in metres"
            x, y = self.values[wrong][0]
            raise InputError(f"{x:g}, {y:g} is not {kind}. Check the columns and their units.")

    def row(self, number: int) -> tuple[float, float, bool]:
        x, y = self.values[number].tolist()
        return x, y, self.geographic


def joined(parts: list[Positions]) -> Positions:
    if len({part.geographic for part in parts}) > 1:
        raise InputError(
            "Some positions are in degrees and some in metres. Give all in the same way, "
            "through tables if need be."
        )
    return Positions(np.concatenate([part.values for part in parts]), parts[0].geographic)


def in_metres(*groups: Positions) -> tuple[list[HostArray], dict[str, Any]]:
    """Return each group in m, and the attributes that describe the projection, if one was made.

    That is the UTM zone of the first group's centre, or UPS near a pole.
    """
    if not joined(list(groups)).geographic:
        return [group.values for group in groups], {}
    import pyproj  # only now, for a quick start

    # A mean of angles, for arrays that straddle the date line.
    longitude = float(np.angle(np.exp(1j * np.radians(groups[0].values[:, 0])).mean(), deg=True))
    latitude = float(groups[0].values[:, 1].mean())
    zone = int((longitude + 180) // 6) % 60 + 1 if -80 <= latitude <= 84 else 61
    crs = f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
    projection = pyproj.Proj(crs)
    projected = [np.column_stack(projection(*group.values.T.tolist())) for group in groups]
    middle = np.array(projection(longitude, latitude))
    factors = projection.get_factors(longitude, latitude)
    for group, places in zip(groups[1:], projected[1:], strict=True):
        # The zone would bend a distant source's path, so it keeps its true distance and azimuth.
        origins = np.broadcast_to([longitude, latitude], group.values.shape)
        azimuths, _, distances = pyproj.Geod(ellps="WGS84").inv(
            *origins.T.tolist(), *group.values.T.tolist()
        )
        toward = np.radians(np.subtract(azimuths, factors.meridian_convergence))
        exact = middle + (distances * np.array([np.sin(toward), np.cos(toward)])).T
        reach = max(_DISTANT, 1.5 * np.hypot(*(projected[0] - middle).T).max())
        places[:] = np.where(np.greater(distances, reach)[:, None], exact, places)
    if not all(np.isfinite(values).all() for values in projected):
        raise InputError(f"Some positions are too far from the rest to project to {crs}.")
    return projected, {"crs": crs, "grid_convergence": float(factors.meridian_convergence)}
