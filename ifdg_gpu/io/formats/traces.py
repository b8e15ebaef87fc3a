"""Arranging loose traces, as SEG-Y, SAC and SPECFEM hold them, into gathers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.axes import Axis
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.gathers import check_plausible_sizes, component_coordinate
from ifdg_gpu.datasets.layout import arrange
from ifdg_gpu.io.stores.lazy import Box, LazyArray, box_shape
from ifdg_gpu.io.tables.positions import Positions, in_metres

ReadTraces = Callable[[HostArray, slice], HostArray]
"""Returns (trace, sample) for rising trace numbers. Must be picklable, as all lazy arrays are."""

_MOST_PLACES_A_TRACE = 100  # emptier gathers come from wrong headers, and would fill the memory


@dataclass(frozen=True)
class Traces:
    """What a scan found; the arrays have a row for each trace."""

    read: ReadTraces
    time: Axis
    sources: Positions
    receivers: Positions
    components: HostArray
    """Names; empty where the file gives none."""
    shots: HostArray
    """Numbers that tell apart gathers which share a source position."""
    stations: Sequence[str] | None = None
    whole_traces: bool = False
    """Whether part of a trace takes as long to read as all of it."""


class TraceArray(LazyArray):
    def __init__(self, numbers: HostArray, samples: int, read: ReadTraces) -> None:
        """`numbers` holds the trace at each place, or -1 for none."""
        self._numbers, self._read = numbers, read
        self.shape, self.dtype = (*numbers.shape, samples), np.dtype(np.float32)

    def read_box(self, box: Box) -> HostArray:
        numbers = self._numbers[box[:-1]].ravel()
        values = np.full((len(numbers), box_shape(box)[-1]), np.nan, np.float32)
        places = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
        if places.size:
            values[places] = self._read(numbers[places], box[-1])
        return values.reshape(box_shape(box))


def numbered(*columns: HostArray) -> tuple[HostArray, HostArray]:
    """Number the distinct rows of columns as they first appear; return those firsts too."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, codes = np.unique(column, return_inverse=True)
        key = np.unique(key * len(distinct) + codes, return_inverse=True)[1]
    firsts = np.unique(key, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[key], np.sort(firsts)


def gathers_from(traces: Traces) -> xr.Dataset:
    receiver, first_at_receiver = numbered(*traces.receivers.values.round(9).T)
    component, first_of_component = numbered(traces.components)
    source_key = list(traces.sources.values.round(9).T)
    for key in (source_key, [*source_key, traces.shots]):
        source, first_of_source = numbered(*key)
        if len(numbered(source, component, receiver)[1]) == len(source):
            break
    else:
        raise InputError(
            "Several traces have the same source, receiver and component. Check the positions in "
            "the headers, and that no file is given twice."
        )
    shape = len(first_of_source), len(first_of_component), len(first_at_receiver)
    if np.prod(shape, dtype=float) > max(_MOST_PLACES_A_TRACE * len(source), 1e6):
        raise InputError(
            f"{len(source):,} traces have {shape[0]:,} source and {shape[2]:,} receiver positions, "
            "so they are not gathers on a fixed array. Check the positions in the headers."
        )
    (receivers, sources), projection = in_metres(
        Positions(traces.receivers.values[first_at_receiver], traces.receivers.geographic),
        Positions(traces.sources.values[first_of_source], traces.sources.geographic),
    )
    names = traces.stations and [traces.stations[first] for first in first_at_receiver]
    layout = arrange(receivers, names)
    numbers = np.full((*shape[:2], shape[2] + 1), -1)  # the last place stands for every hole
    numbers[source, component, receiver] = np.arange(len(source))
    numbers = numbers[..., layout.receivers]

    components = component_coordinate(traces.components[first_of_component].tolist())
    dims = ["source", *(["component"] if shape[1] > 1 else []), *layout.dims, "time"]
    array = TraceArray(numbers if shape[1] > 1 else numbers[:, 0], traces.time.size, traces.read)
    check_plausible_sizes(dict(zip(dims, array.shape, strict=True)))
    chunks = dict.fromkeys(dims, 1) | {"time": traces.time.size if traces.whole_traces else 1}
    gathers = layout.with_sources(sources).assign_attrs(projection)
    gathers = gathers.assign_coords(time=("time", traces.time.values, {"units": "s"}), **components)
    return gathers.assign(amplitude=array.as_variable(dims, chunks))


def shared_axis(axes: Sequence[Axis], files: Sequence[object]) -> Axis:
    """Return the time axis of the first file, if all have it."""
    for axis, file in zip(axes, files, strict=True):
        ends = np.subtract((axis.low, axis.high), (axes[0].low, axes[0].high))
        if axis.size != axes[0].size or np.abs(ends).max() > 0.02 * axis.spacing:
            own, first = (
                f"{a.size} every {a.step:g} s from {a.start:g} s" for a in (axis, axes[0])
            )
            raise InputError(
                f"{file}: its samples ({own}) are not those of {files[0]} ({first}). Resample "
                "them to one time axis."
            )
    return axes[0]
