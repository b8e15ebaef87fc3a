"""Compiling a kernel's source with AddressSanitizer, and launching it in a process of its own."""

import atexit
import os
import re
import subprocess
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.cuda.launch import Launcher
from tests.support.gpu.building import built

HEADER = Path(__file__).with_name("sanitizer.hpp").read_text()
FLAGS = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class KernelError(AssertionError):
    pass


class SanitizedBackend(CpuBackend):
    """Its arrays are NumPy's, and its hot loops are the CUDA kernels, launched as on a GPU."""

    def __init__(self):
        super().__init__()
        self.launch = Launcher(
            SimpleNamespace(
                RawKernel=lambda source, name, options: partial(launch, source, name),
                ndarray=np.ndarray,
                ascontiguousarray=np.ascontiguousarray,
            )
        )


def _program(source):
    main = "".join(
        f'if (!strcmp(argv[1], "{name}")) emulator::serve({name}, {int("__syncthreads" in body)});'
        for name, body in re.findall(r"__global__ void (\w+)(.*?)^}", source, re.S | re.M)
    )
    return built(
        f"{HEADER}\n#include <cstring>\n{source}\nint main(int, char** argv) {{{main}}}", *FLAGS
    )


_processes = {}


def _end(process):
    with process:
        process.kill()


def _process(source, name):
    if (source, name) not in _processes:
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        options = {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"}
        process = subprocess.Popen([_program(source), name], env=os.environ | options, **pipes)
        atexit.register(_end, process)
        _processes[source, name] = process
    return _processes[source, name]


def launch(source, name, grid, block, arguments):
    """Run a kernel on NumPy arrays and scalars."""
    # CuPy would pass Python's numbers as 64 bits.
    arguments = [a if isinstance(a, np.ndarray) else np.asarray(a)[()] for a in arguments]
    request = [np.array([*grid, *block, len(arguments)], np.int64).tobytes()]
    for value in arguments:
        kind = ord(value.dtype.kind) * 1000 + value.itemsize * 10 + isinstance(value, np.ndarray)
        request += [np.array([kind, value.nbytes], np.int64).tobytes(), value.tobytes()]
    process = _process(source, name)
    process.stdin.write(b"".join(request))
    process.stdin.flush()
    for value in arguments:
        if not (flag := process.stdout.read(1)):
            del _processes[source, name]
            raise KernelError(f"{name}: {process.communicate()[1].decode()}")
        if flag == b"\1":
            content = process.stdout.read(value.nbytes)
            value[...] = np.frombuffer(content, value.dtype).reshape(value.shape)
