"""All that a tomography has reached."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray

_EMPTY = partial(np.zeros, 0)


@dataclass
class State:
    models: HostArray
    """vs on (n, depth, x): at the start, and at the end of each stage that has ended."""
    change: HostArray
    """Of ln vs since the start."""
    history: list[tuple[int, float, int]] = field(default_factory=list)
    """The stage, the misfit and the count of windows, as each stage starts and after each step."""
    stages: list[dict[str, Any]] = field(default_factory=list)
    """The settings of those that have begun."""
    backends: list[str] = field(default_factory=list)
    first_kernels: HostArray = field(default_factory=_EMPTY)
    illumination: HostArray = field(default_factory=_EMPTY)
    """As the stage began."""
    delays: HostArray = field(default_factory=_EMPTY)
    gradient: HostArray = field(default_factory=_EMPTY)
    pairs: HostArray = field(default_factory=_EMPTY)
    """Earlier steps, each with the gradient's change over it."""

    @property
    def stage(self) -> int:
        return len(self.models) - 1

    @property
    def misfits(self) -> list[float]:
        """Of the stage under way."""
        return [misfit for stage, misfit, _ in self.history if stage == self.stage]

    def vs(self, change: HostArray | None = None) -> HostArray:
        return np.asarray(self.models[0] * np.exp(self.change if change is None else change))
