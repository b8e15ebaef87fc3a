"""A survey fitted to the device and the memory of the process that stacks it."""

import dataclasses
import math
from dataclasses import dataclass

from ifdg_gpu.backend.base import STACK_PLANES, Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.cube import CUBE_BYTES_PER_VALUE
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.execution.budget import Budget, Needs, share_memory
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.survey import Survey
from ifdg_gpu.gradiometry.wavenumbers import padded_shape
from ifdg_gpu.gradiometry.windows import longest_window

# Offsets, windows, weights and index maps of the two shots in hand, with their temporaries.
_BYTES_PER_NODE = 220
# The rest is for the libraries' own work areas, and for gaps in the memory pool.
_DEVICE_SHARE = 0.75


@dataclass(frozen=True)
class Work:
    settings: Settings
    survey: Survey
    backend: Backend
    budget: Budget

    @property
    def tiling(self) -> Tiling:
        reader = self.survey.reader
        values = self.budget.block_bytes // max(reader.stored_itemsize, reader.dtype.itemsize)
        return Tiling(self.survey.geometry.grid.shape, reader.chunks, reader.samples, values)

    @property
    def passes(self) -> list[slice]:
        """The bands of frequencies that each take one pass over the data."""
        count, step = len(self.survey.frequencies), self.budget.frequencies_per_pass
        return [slice(low, min(low + step, count)) for low in range(0, count, step)]


def fit_work(
    survey: Survey, settings: Settings, backend: Backend, memory: int, result_in_memory: bool
) -> Work:
    """Share out `memory` (bytes). Arrays on the host and on a GPU are counted together."""
    grid, count = survey.geometry.grid, len(survey.frequencies)
    map_bytes = 8 * math.prod(padded_shape(grid, periodic=not settings.robust))
    # The stack, and two shots' spectra, whose place the finished maps then take.
    per_frequency = grid.node_count * (4 * len(STACK_PLANES) + max(16, CUBE_BYTES_PER_VALUE))
    if survey.bins is None and (time := survey.geometry.time) is not None:
        per_frequency += 48 * longest_window(survey.torus, survey.largest_offset(), time)
    needs = Needs(
        fixed=_BYTES_PER_NODE * grid.node_count,
        per_frequency=per_frequency,
        per_map=backend.copies_of_a_map * map_bytes,
        chunk=survey.reader.chunk_bytes,
        result=CUBE_BYTES_PER_VALUE * grid.node_count * count if result_in_memory else 0,
    )
    shape = count, usable_cores(), backend.threads, max(1, backend.batch_bytes // map_bytes)
    budget = share_memory(memory, needs, *shape)
    if (free := backend.free_device_memory()) is not None and budget.total > _DEVICE_SHARE * free:
        try:  # the result is gathered on the host
            limit = min(int(_DEVICE_SHARE * free), memory - needs.result)
            budget = share_memory(limit, dataclasses.replace(needs, result=0), *shape)
        except InputError:
            raise InputError(
                f"The GPU has {format_size(free)} free, too little for one frequency of this "
                "grid. Free some of its memory, or use backend 'cpu'."
            ) from None
    return Work(settings, survey, backend, budget)
