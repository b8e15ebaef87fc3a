"""Running a command as a process of its own, and checking what it leaves."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

import numpy as np
import xarray as xr

from ifdg_gpu.cli import main

SETTINGS = {"fmin": 0.3, "fmax": 0.7, "df": 0.05}
FIRST_STACK = 9 / 10
"""Of the work on `long_survey`: the carrier's nine frequencies. Another estimator shares one."""
FLAGS = [word for name, value in SETTINGS.items() for word in (f"--{name}", str(value))]


def command(gathers, output, *flags):
    """The arguments of a run that checkpoints after every gather."""
    fixed = ["--backend", "cpu", "--checkpoint-every", "0", "--log-format", "json"]
    return ["run", str(gathers), "-o", str(output), *FLAGS, *fixed, *flags]


def start(arguments, **options):
    program = [sys.executable, "-m", "ifdg_gpu", *arguments]
    return subprocess.Popen(program, stderr=subprocess.PIPE, text=True, **options)


def _run_logged(arguments, log, folder):
    os.chdir(folder)
    with log.open("a", buffering=1) as stream, redirect_stderr(stream):
        main(arguments)


@contextmanager
def forked(arguments, log):
    """Yield a run that has made its plan, and kill -9 it after. Forking spares the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "tests.support.warm_process"])
    log.write_text("")
    process = context.Process(target=_run_logged, args=(arguments, log, Path.cwd()))
    process.start()
    try:
        while not log.read_text():
            assert process.is_alive()
            time.sleep(0.002)
        yield process
    finally:
        process.kill()
        process.join()


def events(log):
    """Return the last entry of each kind. Every line must be JSON."""
    return {entry["event"]: entry for entry in map(json.loads, log.splitlines())}


def assert_same_to_1e_6(found, expected):
    found = found if isinstance(found, xr.Dataset) else xr.open_zarr(found, chunks=None)
    assert expected.phase_velocity.notnull().mean() > 0.4
    np.testing.assert_allclose(found.phase_velocity, expected.phase_velocity, rtol=1e-6)
    np.testing.assert_allclose(found.coherence, expected.coherence, atol=1e-6)
    # The error bar holds a difference of two nearly equal wavenumbers.
    np.testing.assert_allclose(found.phase_velocity_std, expected.phase_velocity_std, rtol=1e-4)
    np.testing.assert_array_equal(found.fold, expected.fold)
    assert found.warnings == expected.warnings
