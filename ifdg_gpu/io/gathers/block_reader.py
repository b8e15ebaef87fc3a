"""Reading boxes of samples from gathers, wherever they live and whatever their order."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import Array, loaded
from ifdg_gpu.datasets.gathers import DIMENSION_ORDER
from ifdg_gpu.io.stores.lazy import read_directly

_SLICES_AT_ONCE = 32  # more would not stay in the cache


class BlockReader:
    """Reads the amplitudes of standardised gathers. Safe to share between threads."""

    def __init__(self, gathers: xr.Dataset) -> None:
        self._variable = variable = gathers["amplitude"].variable
        self.dims = tuple(dim for dim in DIMENSION_ORDER if dim in variable.dims)
        self.sample_dim = "time" if "time" in self.dims else "frequency"
        self.dtype = np.dtype(np.float32 if self.sample_dim == "time" else np.complex64)
        self.stored_itemsize: int = variable.dtype.itemsize
        self.chunks = _chunk_shape(variable)
        """The length along each dimension of what must be fetched whole; empty if nothing must."""
        self.samples: int = variable.sizes.get(self.sample_dim, 1)
        data: Any = variable._data
        self.device: int | None = data.device.id if _on_gpu(data) else None
        """The GPU that holds the samples, if one does."""
        self._first_source = 0

    def only(self, sources: range) -> "BlockReader":
        """Return a reader that holds just these sources, under the same numbers, to send away."""
        reader = copy.copy(self)
        part = {"source": slice(sources.start, sources.stop)}
        reader._variable = self._variable.isel(part, missing_dims="ignore")
        reader._first_source = sources.start
        return reader

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks.values()) * self.stored_itemsize

    def read(self, box: Mapping[str, int | slice], to_host: bool = True) -> Array:
        """Return a contiguous box, as float32 traces or complex64 spectra, in standard order.

        A dimension of `box` that the gathers lack counts as having length 1. Samples on a GPU
        stay there unless `to_host`.
        """
        values = self.read_in_any_order(box, to_host)
        if _on_gpu(values) or values.strides[-1] <= 1024:
            return values.astype(self.dtype, order="C", copy=False)
        # From time slices to traces, a few slices at once.
        traces = np.empty(values.shape, self.dtype)
        for low in range(0, values.shape[-1], _SLICES_AT_ONCE):
            traces[..., low : low + _SLICES_AT_ONCE] = values[..., low : low + _SLICES_AT_ONCE]
        return traces

    def read_in_any_order(self, box: Mapping[str, int | slice], to_host: bool = True) -> Array:
        """Like `read`, but laid out in memory as it is stored."""
        # Indexing comes first: transposing a lazy array makes xarray fetch it value by value.
        if (stored := read_directly(self._variable, box)) is None:
            stored = loaded(self._variable.isel({d: box[d] for d in self.dims if d in box})).data
        left = [d for d in self._variable.dims if isinstance(box.get(str(d), slice(0)), slice)]
        values: Array = stored.transpose([left.index(dim) for dim in self.dims if dim in left])
        if self.sample_dim not in self.dims:
            values = values[..., None]
        with np.errstate(over="ignore"):  # too large for float32 is as unusable as NaN
            values = values.astype(self.dtype, copy=False)
        return values.get() if to_host and _on_gpu(values) else values

    def read_traces(
        self,
        source: int,
        y: slice,
        x: slice,
        samples: slice,
        to_host: bool = True,
        any_order: bool = False,
    ) -> Array:
        """Return an array (y, x, sample) of one gather. Stations count as one row along x."""
        box: dict[str, int | slice] = {"source": source - self._first_source, "y": y, "x": x}
        read = self.read_in_any_order if any_order else self.read
        traces = read(box | {"station": x, self.sample_dim: samples}, to_host)
        return traces[None] if "station" in self.dims else traces


def _on_gpu(array: object) -> bool:
    return hasattr(type(array), "__cuda_array_interface__")


def _chunk_shape(variable: xr.Variable) -> dict[str, int]:
    if variable.chunks is not None:
        return {str(dim): max(sizes) for dim, sizes in variable.chunksizes.items()}
    if variable._in_memory or _on_gpu(variable._data):
        return {}
    stored: Mapping[Any, Any] = variable.encoding.get("preferred_chunks", {})
    # The encoding keeps the names that dimensions had in the file.
    renamed = {str(dim).lower().replace("lag", "time"): size for dim, size in stored.items()}
    return {dim: int(np.max(size)) for dim, size in renamed.items()}
