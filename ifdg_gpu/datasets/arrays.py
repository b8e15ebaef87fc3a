"""Type names for arrays, and loading lazy ones."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

HostArray: TypeAlias = NDArray[Any]
"""A NumPy array."""

Array: TypeAlias = Any
"""An array that lives where the backend computes."""


def loaded(variable: Any) -> Any:
    """Load an xarray variable on this thread, which is one of many already."""
    return variable if variable.chunks is None else variable.compute(scheduler="synchronous")
