"""Compiling loops into Numba's cache on a core that would be idle.

It takes a second process, because Numba compiles one thing at a time and holds the GIL.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.backend.self_check import QUICK_SIDE, cases


@contextmanager
def compiling_aside(*names: str) -> Iterator[None]:
    """Work through some of the self-check's loops, in order, for as long as the context lasts."""
    if usable_cores() == 1:
        yield
        return
    command = [sys.executable, "-P", "-m", __name__, *names]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


if __name__ == "__main__":
    by_name = {case.name: case for case in cases(QUICK_SIDE)}
    for name in sys.argv[1:]:
        by_name[name].prepared(CpuBackend())()
