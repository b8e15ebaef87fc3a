"""What the benchmarks share: scratch space, the page cache, and timing in a fresh process."""

import argparse
import multiprocessing
import os
import platform
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil

from ifdg_gpu import open_gathers, phase_velocity
from ifdg_gpu.backend.machine import usable_cores
from ifdg_gpu.execution.runner import Runner
from ifdg_gpu.gradiometry.plan import make_plan
from ifdg_gpu.gradiometry.settings import Settings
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
    for file in filter(Path.is_file, [store, *store.rglob("*")]):
        with file.open("rb") as stream:
            os.fsync(stream.fileno())
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def merely_read(store, boxes, readers):
    amplitude = open_gathers(store).amplitude.variable
    with ThreadPoolExecutor(readers) as pool:
        return sum(pool.map(lambda box: amplitude[box].values.size, boxes))


def reads_of_the_engine(store, **settings):
    """Return the boxes that the first stack reads, its threads for that, and the chunks' bytes."""
    plan = make_plan(open_gathers(store), Settings(**settings), Runner.of("cpu"))
    (survey, budget), boxes = (plan.parts[0].stack.survey, plan.parts[0].budget), []
    tiling = survey.traces(budget.block_bytes).tiling
    for shot in survey.shots:
        tiles = survey.tiles(tiling, shot.sign, survey.offsets(shot))
        boxes += [(shot.source, tile.y, tile.x, run) for tile in tiles for run in tile.runs]
    return boxes, budget.readers, plan.bytes_to_read


def _timed(function, arguments, options):
    # Loading the compiled loops is start-up, like importing, and is paid once a process.
    for preset in ("robust", "paper"):
        phase_velocity(correlations(sources=1), frequencies=[0.5], preset=preset, backend="cpu")
    started = time.perf_counter()
    result = function(*arguments, **options)
    seconds = time.perf_counter() - started
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return Measured(seconds, 1024 * int(status["VmHWM"].split()[0]), result)


def measure(function, *arguments, **options):
    """Call a function in a process of its own, so that the peak memory is that call's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, function, arguments, options).result()
