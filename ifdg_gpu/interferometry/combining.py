"""Adding and subtracting stacks of correlations, each by its number of windows."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.gathers import STACKS
from ifdg_gpu.io.stores.lazy import Box, LazyArray, box_shape

Term = tuple[xr.Variable, HostArray]
"""Mean correlations, and the windows in each trace, which are negative if they are to go."""


class _Mean(LazyArray):
    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms, self.shape, self.dtype = terms, terms[0][0].shape, np.dtype(np.float32)

    def read_box(self, box: Box) -> HostArray:
        sums, windows = np.zeros(box_shape(box)), np.zeros((*box_shape(box)[:-1], 1))
        for mean, counts in self._terms:
            if (own := counts[box[:-1]][..., None]).any():
                sums += np.where(own == 0, 0, mean[box].values) * own
                windows += own
        return np.asarray(sums / np.where(windows > 0, windows, np.nan), np.float32)


def _summed(name: str, terms: Sequence[Term]) -> dict[str, xr.Variable]:
    dims, counts = list(map(str, terms[0][0].dims)), np.sum([own for _, own in terms], 0, np.int32)
    return {
        name: _Mean(terms).as_variable(dims, {}),
        STACKS[name]: xr.Variable(dims[:-1], counts, {"units": "1"}),
    }


def with_halves(doubled: xr.Dataset) -> xr.Dataset:
    """Return gathers and their halves, from those of the first half followed by the second's."""
    count = doubled.sizes["source"] // 2
    halves = [doubled.isel(source=slice(low, low + count)) for low in (0, count)]
    terms = [(half["amplitude"].variable, half["window_count"].values) for half in halves]
    gathers = halves[0].assign(_summed("amplitude", terms))
    for name, half in zip(list(STACKS)[1:], halves, strict=True):
        gathers[name], gathers[STACKS[name]] = (
            half["amplitude"].variable,
            half["window_count"].variable,
        )
    return gathers


def combined(added: Sequence[xr.Dataset], removed: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return lazily one stack of gathers that are alike. It has the last added one's attributes."""
    signed = [*((1, own) for own in added), *((-1, own) for own in removed)]
    result = added[-1]
    for name, count in ((name, count) for name, count in STACKS.items() if name in result):
        terms = [
            (own[name].variable, sign * own[count].values.astype(np.int32)) for sign, own in signed
        ]
        result = result.assign(_summed(name, terms))
    return result
