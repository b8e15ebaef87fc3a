"""Sharing out the memory limit."""

import math
from dataclasses import dataclass, replace

from ifdg_gpu.backend.base import DEVICE_SHARE, Backend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

_LARGEST_BLOCK = 8_000_000
_SMALLEST_BLOCK = 64_000
# A block exists as fetched chunks, as an array in the store's order, and in ours; then windowed.
_COPIES_OF_A_BLOCK = 4
_MOST_READERS = 32


@dataclass(frozen=True)
class Needs:
    """What a run holds in memory, in bytes."""

    fixed: int
    per_frequency: int
    """For each frequency of a pass over the data."""
    per_map: int
    """For each map of a batch that a thread is working on."""
    chunk: int
    """The smallest piece of the input that can be read."""
    map_bytes: int
    """The size of one map, by which batches are cut to suit the device."""
    result: int = 0
    """To gather the parts of the result in, if it takes several passes."""


@dataclass(frozen=True)
class Budget:
    """How a run stays within its memory."""

    readers: int
    block_bytes: int
    threads: int
    batch: int
    """Maps that a thread works on at once."""
    frequencies_per_pass: int
    total: int
    """Bytes in use at the peak, at most."""
    spare: int = 0
    """What that leaves of the memory."""

    def passes(self, frequencies: int) -> list[slice]:
        """Return the bands of frequencies that each take one pass over the data."""
        step = self.frequencies_per_pass
        return [slice(low, min(low + step, frequencies)) for low in range(0, frequencies, step)]


def fit_budget(needs: Needs, frequencies: int, backend: Backend, memory: int) -> Budget:
    """Share out `memory` (bytes). Arrays on the host and on a GPU are counted together."""
    batch = max(1, backend.batch_bytes // needs.map_bytes)
    shape = frequencies, usable_cores(), backend.threads, batch
    budget = share_memory(memory, needs, *shape)
    if (free := backend.free_device_memory()) is not None and budget.total > DEVICE_SHARE * free:
        try:  # the result is gathered on the host
            limit = min(int(DEVICE_SHARE * free), memory - needs.result)
            budget = share_memory(limit, replace(needs, result=0), *shape)
        except InputError:
            raise InputError(
                f"The GPU has {format_size(free)} free, too little for one frequency of this "
                "array. Free some of its memory, or use backend 'cpu'."
            ) from None
    spare = min(memory, DEVICE_SHARE * (free or math.inf)) - budget.total
    return replace(budget, spare=max(int(spare), 0))


def share_memory(
    limit: int, needs: Needs, frequencies: int, cores: int, threads: int, batch: int
) -> Budget:
    """Return the fastest way to run in `limit` bytes, with at most `threads` and `batch`.

    Another pass means reading everything again, so buffers shrink first, to a third of the limit.
    """
    # Twice as many readers as cores keep the disk busy while some of them compute.
    readers, block = min(2 * cores, _MOST_READERS), _LARGEST_BLOCK
    batch = min(batch, math.ceil(frequencies / threads))
    threads = min(threads, frequencies)
    while True:
        reading = readers * _COPIES_OF_A_BLOCK * max(block, needs.chunk)
        buffers = reading + threads * batch * needs.per_map
        base = needs.fixed + buffers
        if (total := base + frequencies * needs.per_frequency) <= limit:
            return Budget(readers, block, threads, batch, frequencies, total)
        per_pass = (limit - base - needs.result) // needs.per_frequency
        can_read_less = readers > 1 or block > max(_SMALLEST_BLOCK, needs.chunk)
        smallest = not can_read_less and threads == batch == 1
        if per_pass >= 1 and (smallest or buffers <= (limit - needs.fixed - needs.result) / 3):
            per_pass = math.ceil(frequencies / math.ceil(frequencies / per_pass))
            total = base + needs.result + per_pass * needs.per_frequency
            return Budget(readers, block, threads, batch, per_pass, total)
        if smallest:
            raise _too_small(limit, min(total, base + needs.result + needs.per_frequency), needs)
        if can_read_less and (reading >= buffers / 2 or threads == batch == 1):
            if block > max(_SMALLEST_BLOCK, needs.chunk):
                block //= 2
            else:
                readers //= 2
        elif batch > 1:
            batch //= 2
        else:
            threads //= 2


def with_smaller_buffers(budget: Budget) -> Budget:
    """Halve what can be halved without starting a pass again."""
    return replace(
        budget,
        readers=math.ceil(budget.readers / 2),
        block_bytes=min(budget.block_bytes, max(budget.block_bytes // 2, _SMALLEST_BLOCK)),
        threads=budget.threads if budget.batch > 1 else math.ceil(budget.threads / 2),
        batch=math.ceil(budget.batch / 2),
        spare=0,
    )


def with_shorter_passes(budget: Budget, too_many: int) -> Budget:
    return replace(budget, frequencies_per_pass=math.ceil(too_many / 2), spare=0)


def _too_small(limit: int, least: int, needs: Needs) -> InputError:
    advice = f"Raise the memory to at least {format_size(least * 1.01)}"
    if _COPIES_OF_A_BLOCK * needs.chunk > least / 2:
        advice += (
            f", or rewrite the store with save_gathers: its chunks of {format_size(needs.chunk)} "
            "must be decoded whole"
        )
    return InputError(f"A memory limit of {format_size(limit)} is too small to work in. {advice}.")
