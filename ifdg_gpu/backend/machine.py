"""The cores and memory that this process may use, within the limits of a container or a queue."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

from ifdg_gpu.datasets.units import parse_quantity

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of all above it, since each may set a limit.

    Version 2 has one tree, and version 1 a tree for each controller. In a container the path may
    be the host's, and then only the top of the tree exists.
    """
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            tree, own = _CGROUPS / (controllers and controller), Path(path.lstrip("/"))
            yield from (tree / level for level in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the positive numbers in these control files; none if one is absent or unlimited."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@cache
def _core_quotas() -> list[int]:
    quotas = (
        _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for group in _cgroups("cpu")
    )
    return [math.ceil(time / period) for time, period in filter(None, quotas)]


def usable_cores() -> int:
    """Return the number of cores, or the lower number that IFDG_THREADS asks for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_core_quotas()]
    if (asked := os.environ.get("IFDG_THREADS", "")).isdecimal() and int(asked) > 0:
        limits.append(int(asked))
    return min(limits)


def available_memory() -> int:
    """Return the bytes of host memory that are free to use."""
    free = int(psutil.virtual_memory().available)
    for group in _cgroups("memory"):
        for limit in _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes"):
            # The page cache is charged to a group too, but gives way.
            stat = group / "memory.stat"
            text = stat.read_text() if stat.exists() else ""
            held = re.search(r"^(anon|total_rss) (\d+)", text, re.M)
            free = min(free, max(limit - int(held[2] if held else 0), 0))
    return free


def memory_limit(asked: float | str | None) -> int:
    """Return the bytes that a run may use: those asked for, or else half of what is free."""
    if asked is None:
        return available_memory() // 2
    return int(parse_quantity(asked, "size", "The memory limit"))
