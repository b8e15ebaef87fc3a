"""Compiling a kernel's source with AddressSanitizer, and launching it in a process of its own."""

import atexit
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.hpp")
FLAGS = ["-std=c++17", "-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

_folder = None


class KernelError(AssertionError):
    pass


def use_folder(folder):
    """Keep programs here. Test processes that share a folder compile each source only once."""
    global _folder
    _folder = folder


def _program(source):
    main = "".join(
        f'if (!strcmp(argv[1], "{name}")) emulator::serve({name}, {int("__syncthreads" in body)});'
        for name, body in re.findall(r"__global__ void (\w+)(.*?)^}", source, re.S | re.M)
    )
    text = (
        f'#include "{HEADER}"\n#include <cstring>\n{source}\nint main(int, char** argv) {{{main}}}'
    )
    program = _folder / f"kernels-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    if not program.exists():
        draft = program.with_suffix(f".{os.getpid()}")
        command = ["g++", *FLAGS, "-x", "c++", "-", "-o", draft]
        subprocess.run(command, input=text.encode(), check=True)
        draft.replace(program)
    return program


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
    """Run a kernel on NumPy arrays and scalars, and return whether it may write to each."""
    request = [np.array([*grid, *block, len(arguments)], np.int64).tobytes()]
    for value in arguments:
        kind = ord(value.dtype.kind) * 1000 + value.itemsize * 10 + isinstance(value, np.ndarray)
        request += [np.array([kind, value.nbytes], np.int64).tobytes(), value.tobytes()]
    process, written = _process(source, name), []
    process.stdin.write(b"".join(request))
    process.stdin.flush()
    for value in arguments:
        if not (flag := process.stdout.read(1)):
            del _processes[source, name]
            raise KernelError(f"{name}: {process.communicate()[1].decode()}")
        written.append(flag == b"\1")
        if written[-1]:
            content = process.stdout.read(value.nbytes)
            value[...] = np.frombuffer(content, value.dtype).reshape(value.shape)
    return written
