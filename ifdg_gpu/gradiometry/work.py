"""A survey fitted to the device and the memory of the process that stacks it."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from ifdg_gpu.backend.base import DEVICE_SHARE, STACK_PLANES, Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size
from ifdg_gpu.execution.blocks import Tiling
from ifdg_gpu.execution.budget import Budget, Needs, share_memory
from ifdg_gpu.gradiometry.estimators.local.covariances import row_count
from ifdg_gpu.gradiometry.estimators.local.method import bytes_per_frequency, member_count
from ifdg_gpu.gradiometry.estimators.spectral.anisotropy import ANISOTROPY_PLANES
from ifdg_gpu.gradiometry.estimators.spectral.wavenumbers import padded_shape
from ifdg_gpu.gradiometry.settings import Settings
from ifdg_gpu.gradiometry.windowing.windowing import Shot, Survey
from ifdg_gpu.gradiometry.windowing.windows import longest_window

# Offsets, windows, weights and index maps of the two shots in hand, with their temporaries.
_BYTES_PER_NODE = 220
# The first look of a torus that follows the arrival, and the weights that regrid.
_BYTES_TO_FOLLOW, _BYTES_TO_REGRID = 1500, 1500
# The copies of one frequency's sums that its fit makes, and the further maps of anisotropy.
_COPIES_OF_SUMS, _COPIES_FOR_ANISOTROPY = 4, 12


@dataclass(frozen=True)
class Work:
    settings: Settings
    survey: Survey
    backend: Backend
    budget: Budget
    spare_bytes: int
    """What the budget leaves of the memory."""
    held_spectra: dict[Shot, Any] = field(default_factory=dict)
    """The `ShotSpectra`, at all frequencies, of shots that have been read already."""

    @property
    def sums_shape(self) -> tuple[int, ...]:
        """Of the stack at one frequency."""
        return _sums_shape(self.survey, self.settings)

    @property
    def sums_bytes(self) -> int:
        return 4 * math.prod(self.sums_shape) * len(self.survey.frequencies)

    @property
    def tiling(self) -> Tiling:
        reader = self.survey.reader
        values = self.budget.block_bytes // max(reader.stored_itemsize, reader.dtype.itemsize)
        return Tiling(self.survey.geometry.nodes.shape, reader.chunks, reader.samples, values)

    @property
    def passes(self) -> list[slice]:
        """The bands of frequencies that each take one pass over the data."""
        count, step = len(self.survey.frequencies), self.budget.frequencies_per_pass
        return [slice(low, min(low + step, count)) for low in range(0, count, step)]


def _sums_shape(survey: Survey, settings: Settings) -> tuple[int, ...]:
    nodes = survey.mapped
    if survey.is_local:
        return row_count(member_count(nodes.node_count, settings.stencil_choices)), nodes.node_count
    return len(STACK_PLANES) + ANISOTROPY_PLANES * settings.anisotropy, *nodes.shape


def fit_work(
    survey: Survey, settings: Settings, backend: Backend, memory: int, result_in_memory: bool
) -> Work:
    """Share out `memory` (bytes). Arrays on the host and on a GPU are counted together."""
    nodes, count = survey.mapped.node_count, len(survey.frequencies)
    sums, result = 4 * math.prod(_sums_shape(survey, settings)), 4 * len(settings.map_names) * nodes
    if survey.is_local:
        map_bytes, copies = sums, _COPIES_OF_SUMS
        per_frequency = bytes_per_frequency(nodes, settings.stencil_choices)
    else:
        map_bytes = 8 * math.prod(padded_shape(survey.grid, periodic=not settings.robust))
        copies = backend.copies_of_a_map + _COPIES_FOR_ANISOTROPY * settings.anisotropy
        # The stack, and two shots' spectra, whose place the finished maps then take.
        per_frequency = sums + max(16 * nodes, result)
    if survey.bins is None and (time := survey.geometry.time) is not None:
        per_frequency += 48 * longest_window(survey.torus, survey.largest_offset(), time)
    per_node = _BYTES_PER_NODE + _BYTES_TO_FOLLOW * settings.follow
    needs = Needs(
        fixed=nodes * (per_node + _BYTES_TO_REGRID * (survey.regridded is not None)),
        per_frequency=per_frequency,
        per_map=copies * map_bytes,
        chunk=survey.reader.chunk_bytes,
        result=result * count if result_in_memory else 0,
    )
    shape = count, usable_cores(), backend.threads, max(1, backend.batch_bytes // map_bytes)
    budget = share_memory(memory, needs, *shape)
    if (free := backend.free_device_memory()) is not None and budget.total > DEVICE_SHARE * free:
        try:  # the result is gathered on the host
            limit = min(int(DEVICE_SHARE * free), memory - needs.result)
            budget = share_memory(limit, dataclasses.replace(needs, result=0), *shape)
        except InputError:
            raise InputError(
                f"The GPU has {format_size(free)} free, too little for one frequency of this "
                "array. Free some of its memory, or use backend 'cpu'."
            ) from None
    spare = min(memory, DEVICE_SHARE * (free or math.inf)) - budget.total
    return Work(settings, survey, backend, budget, max(int(spare), 0))
