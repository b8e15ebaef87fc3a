"""Sharing out the memory limit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ifdg_gpu.backend.base import DEVICE_SHARE, Backend
from ifdg_gpu.backend.machine import memory_limit, usable_cores
from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.datasets.errors import InputError
from ifdg_gpu.datasets.units import format_size

# Larger blocks fall out of the cache; smaller ones are mostly the cost of a request.
_LARGEST_BLOCK, _SMALLEST_BLOCK = 8_000_000, 64_000
# A block exists as fetched chunks, as an array in the store's order, and in ours; then windowed.
COPIES_OF_A_BLOCK = 4
# More only queue for the disk or the network.
_MOST_READERS = 32


@dataclass(frozen=True)
class Needs:
    """What a job holds in memory, in bytes. An item is a row of a sum, or a task of a map."""

    fixed: int = 0
    per_row: int = 0
    """For each row of a pass over the data."""
    per_item: int = 0
    """For each item of a batch that a thread is working on."""
    chunk: int | None = None
    """The smallest piece of the input that can be read, if threads of their own read it."""
    item_bytes: int = 0
    """The size by which batches are cut to suit the device; 0 for one item at a time."""
    result: int = 0
    """To gather the parts of the result in, if it takes several passes."""
    on_host: int = 0
    """Held all through, and never on a GPU."""
    threads: int | None = None
    """The most that are of use, if not the backend's own number."""
    advice: str = ""
    """What else would lower the needs."""

    def batch(self, batch_bytes: int) -> int:
        return max(1, batch_bytes // self.item_bytes) if self.item_bytes else 1


@dataclass(frozen=True)
class Budget:
    """How a run stays within its memory."""

    readers: int
    block_bytes: int
    threads: int
    batch: int
    """Items that a thread works on at once."""
    rows_per_pass: int
    total: int
    """Bytes in use at the peak, at most."""
    spare: int = 0
    """What that leaves of the memory."""

    def passes(self, rows: int) -> list[slice]:
        """Return the bands of rows that each take one pass over the data."""
        step = self.rows_per_pass
        return [slice(low, min(low + step, rows)) for low in range(0, rows, step)]


def fit_budget(
    needs: Needs, rows: int, backend: Backend, asked: float | str | None, free: int, share: float
) -> Budget:
    """Share out the memory asked for, or else a `share` of the `free` bytes, or all if need be.

    Arrays on the host and on a GPU are counted together.
    """
    shape = rows, needs.threads or backend.threads, needs.batch(backend.batch_bytes)
    memory = int(share * free) if asked is None else memory_limit(asked)
    try:
        budget = _share_memory(memory, needs, *shape)
    except InputError:
        if asked is not None:
            raise
        budget = _share_memory(memory := free, needs, *shape)
    device = DEVICE_SHARE * (backend.free_device_memory() or math.inf)
    if budget.total - needs.on_host > device:
        try:  # the result is gathered on the host
            limit = min(int(device), memory - needs.result - needs.on_host)
            budget = _share_memory(limit, replace(needs, result=0, on_host=0), *shape)
        except InputError:
            raise InputError(
                f"The GPU has {format_size(device / DEVICE_SHARE)} free, too little for the "
                "smallest step of this run. Free some of its memory, or use backend 'cpu'."
            ) from None
    return replace(budget, spare=max(int(min(memory, device) - budget.total), 0))


def _share_memory(limit: int, needs: Needs, rows: int, threads: int, batch: int) -> Budget:
    """Return the fastest way to run in `limit` bytes, with at most `threads` and `batch`.

    Another pass means reading everything again, so buffers shrink first, to a third of the limit.
    """
    # Twice as many readers as cores keep the disk busy while some of them compute.
    readers = 0 if needs.chunk is None else min(2 * usable_cores(), _MOST_READERS)
    block = _LARGEST_BLOCK * bool(readers)
    chunk = needs.chunk or 0
    fixed = needs.fixed + needs.on_host
    batch, threads = min(batch, math.ceil(rows / threads)), min(threads, rows)
    while True:
        reading = readers * COPIES_OF_A_BLOCK * max(block, chunk)
        buffers = reading + threads * batch * needs.per_item
        base = fixed + buffers
        if (total := base + rows * needs.per_row) <= limit:
            return Budget(readers, block, threads, batch, rows, total)
        per_pass = (limit - base - needs.result) // max(needs.per_row, 1)
        can_read_less = readers > 1 or block > max(_SMALLEST_BLOCK, chunk)
        smallest = not can_read_less and threads == batch == 1
        if per_pass >= 1 and (smallest or buffers <= (limit - fixed - needs.result) / 3):
            per_pass = math.ceil(rows / math.ceil(rows / per_pass))
            total = base + needs.result + per_pass * needs.per_row
            return Budget(readers, block, threads, batch, per_pass, total)
        if smallest:
            raise _too_small(limit, min(total, base + needs.result + needs.per_row), needs)
        if can_read_less and (reading >= buffers / 2 or threads == batch == 1):
            if block > max(_SMALLEST_BLOCK, chunk):
                block //= 2
            else:
                readers //= 2
        elif batch > 1:
            batch //= 2
        else:
            threads //= 2


def even_batches(due: HostArray, most: int) -> list[slice]:
    """Cut each run of rows into batches of one size, for which cuFFT needs one plan."""
    batches = []
    for low, high in np.flatnonzero(np.diff(due, prepend=False, append=False)).reshape(-1, 2):
        size = math.ceil((high - low) / math.ceil((high - low) / most))
        batches += [slice(i, min(i + size, int(high))) for i in range(low, high, size)]
    return batches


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


def _too_small(limit: int, least: int, needs: Needs) -> InputError:
    advice = f"Raise it{needs.advice}"
    if needs.chunk and not needs.advice and COPIES_OF_A_BLOCK * needs.chunk > least / 2:
        advice += (
            f", or rewrite the store with save_gathers: its chunks of {format_size(needs.chunk)} "
            "must be decoded whole"
        )
    return InputError(
        f"This needs {format_size(least * 1.01)} of memory, and a limit of {format_size(limit)} is "
        f"too small to work in. {advice}."
    )
