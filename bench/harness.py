"""What the benchmarks share: scratch space, the page cache, and timing in a fresh process."""

import argparse
import multiprocessing
import os
import platform
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from ifdg_gpu import phase_velocity
from ifdg_gpu.backend.machine import usable_cores
from tests.support.wavefields import correlations


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int
    """Of the whole process, interpreter and libraries included."""
    result: object


def print_hardware():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    memory = psutil.virtual_memory().total / 2**30
    print(f"{(models or [platform.machine()])[0]}, {usable_cores()} cores, {memory:.0f} GiB")


def start(description, **sizes):
    """Parse --scratch and a flag for each size, and print the hardware."""
    parser = argparse.ArgumentParser(description=description)
    for name, default in {**sizes, "scratch": tempfile.gettempdir()}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    arguments = parser.parse_args()
    print_hardware()
    return arguments


@contextmanager
def scratch(parent, size):
    """Yield a folder with room for `size` bytes, and remove it afterwards."""
    if (free := shutil.disk_usage(parent).free) < 1.2 * size:
        raise SystemExit(f"{parent} has {free / 1e9:.0f} GB free; this needs {size / 1e9:.0f} GB.")
    with tempfile.TemporaryDirectory(dir=parent, prefix="ifdg-bench-") as folder:
        yield Path(folder)


def evict(store):
    """Drop a store from the page cache, as a survey larger than memory always is."""
    for file in filter(Path.is_file, store.rglob("*")):
        with file.open("rb") as stream:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _timed(function, arguments, options):
    # Loading the compiled loops is start-up, like importing, and is paid once a process.
    phase_velocity(correlations(sources=1), frequencies=[0.5], backend="cpu")
    started = time.perf_counter()
    result = function(*arguments, **options)
    seconds = time.perf_counter() - started
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return Measured(seconds, 1024 * int(status["VmHWM"].split()[0]), result)


def measure(function, *arguments, **options):
    """Call a function in a process of its own, so that the peak memory is that call's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, function, arguments, options).result()
