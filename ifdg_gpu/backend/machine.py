"""The cores and memory that this process may use, container limits included."""

import math
import os
from functools import cache
from pathlib import Path

import psutil

from ifdg_gpu.datasets.units import parse_quantity

_CGROUP = Path("/sys/fs/cgroup")


@cache
def _cgroup_numbers(*names: str) -> list[int]:
    """Return the positive numbers in these control files; none if one is absent or unlimited."""
    try:
        numbers = [int(word) for name in names for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def usable_cores() -> int:
    """Return the number of cores, or the lower number that IFDG_THREADS asks for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    quota = _cgroup_numbers("cpu.max") or _cgroup_numbers(
        "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"
    )
    if len(quota) == 2:
        limits.append(math.ceil(quota[0] / quota[1]))
    if (asked := os.environ.get("IFDG_THREADS", "")).isdecimal() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def available_memory() -> int:
    """Return the bytes of host memory that are free to use."""
    limit = _cgroup_numbers("memory.max") or _cgroup_numbers("memory/memory.limit_in_bytes")
    return min([int(psutil.virtual_memory().available), *limit])


def memory_limit(asked: float | str | None) -> int:
    """Return the bytes that a run may use: those asked for, or else half of what is free."""
    if asked is None:
        return available_memory() // 2
    return int(parse_quantity(asked, "size", "The memory limit"))
