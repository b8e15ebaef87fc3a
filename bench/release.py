"""Running the same thing on this checkout and on the latest release, turn about."""

import json
import os
import statistics
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

from tests.support.wavefields import scholte_velocity

RELEASE = "736f505"
ROOT = Path(__file__).parents[1]

# Runs in either tree, so it uses the public names alone.
_CALL = """
import json, sys, time, numpy
from ifdg_gpu import open_gathers, phase_velocity
store, count, settings = json.loads(sys.argv[1])
started = time.perf_counter()
gathers = open_gathers(store).isel(source=slice(count))
cube = phase_velocity(gathers, backend="cpu", **settings)
print(time.perf_counter() - started)
numpy.savez(sys.argv[2], cube.phase_velocity.values[::8], cube.frequency.values[::8])
"""


@cache
def trees():
    """Return the folder of each side. The release's is unpacked from git, once."""
    if not (folder := ROOT / "build" / RELEASE).exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"release": folder, "checkout": ROOT}


def python(side, *arguments, **environment):
    """Return the seconds that a process takes, its peak memory in bytes, and its output."""
    environment = os.environ | {"PYTHONPATH": str(trees()[side])} | environment
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command, started = [sys.executable, "-P", *map(str, arguments)], time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        output = process.stdout.read()
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(output)
    return time.perf_counter() - started, 1024 * usage.ru_maxrss, output


def command(side, *words, **environment):
    return python(side, "-m", "ifdg_gpu", *words, **environment)[:2]


def call(side, /, store, count=None, **settings):
    """Time `phase_velocity`. Some of its maps are left beside the store, for `accuracy`."""
    arguments = json.dumps([str(store), count, settings]), store.with_name(f"{side}.npz")
    _, peak, output = python(side, "-c", _CALL, *arguments)
    return float(output.split()[-1]), peak


def accuracy(side, store):
    """Describe the last call's maps, as proof that it did the work."""
    velocity, frequencies = np.load(store.with_name(f"{side}.npz")).values()
    error = 100 * np.abs(velocity.T / scholte_velocity(frequencies) - 1)
    return f"median error {np.nanmedian(error):.2f} %, {np.isfinite(error).mean():.0%} mapped"


def compare(repeats, **contenders):
    """Print each one's median against the first one's. A contender returns seconds and bytes."""
    rounds = [[run() for run in contenders.values()] for _ in range(repeats)]
    medians = {}
    for name, *runs in zip(contenders, *rounds, strict=True):
        seconds, peaks = zip(*runs, strict=True)
        medians[name] = statistics.median(seconds)
        print(
            f"  {name}: {medians[name]:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
            f"{next(iter(medians.values())) / medians[name]:.2f} x, peak {max(peaks) / 1e9:.2f} GB",
            flush=True,
        )
    return medians
