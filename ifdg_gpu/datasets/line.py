"""A straight line on the map, along which a section or a line of sensors lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray

# The cosine within which a line takes its distances from a map axis.
_ALONG_AN_AXIS = 0.999


@dataclass(frozen=True, eq=False)
class Line:
    origin: HostArray
    """(x, y) in m of the place at distance 0."""
    direction: HostArray
    """A unit vector."""

    @classmethod
    def along_axis(cls, axis: int, across: float) -> "Line":
        return cls(across * np.eye(2)[1 - axis], np.eye(2)[axis])

    @classmethod
    def through(cls, points: HostArray) -> "Line":
        """Fit rows of (x, y). Distances are nearly x or y if they can be, or else from one end."""
        centre = points.mean(axis=0)
        direction = np.linalg.eigh((points - centre).T @ (points - centre))[1][:, 1]
        main = int(np.abs(direction).argmax())
        direction = direction * np.sign(direction[main])
        is_axis = direction[main] > _ALONG_AN_AXIS
        distance = centre[main] if is_axis else -((points - centre) @ direction).min()
        return cls(centre - distance * direction, direction)

    def along(self, points: HostArray) -> HostArray:
        return np.asarray((points - self.origin) @ self.direction)

    def across(self, points: HostArray) -> HostArray:
        """Return the distance (m) of each point from the line."""
        return np.asarray(np.abs((points - self.origin) @ (self.direction[::-1] * [-1, 1])))

    def places(self, distances: HostArray) -> HostArray:
        return np.asarray(self.origin + distances[:, None] * self.direction)

    def map_coordinates(self, x: HostArray) -> dict[str, Any]:
        """Return the coordinates that place an axis x of distances on the map."""
        if self.direction[1] == 0:
            return {"y": ((), self.origin[1] + 0.0, {"units": "m"})}
        named = zip(("easting", "northing"), self.places(x).T, strict=True)
        return {name: ("x", values, {"units": "m"}) for name, values in named}
