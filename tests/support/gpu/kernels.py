"""Turning the source of a kernel, CuPy's or ours, into something that the CPU can run."""

import ctypes
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.support.gpu.building import built

HERE = Path(__file__).parent
INCLUDES = Path(find_spec("cupy").origin).parent / "_core/include"
FLAGS = "-O1", "-fPIC", "-w", "-fpermissive", f"-I{INCLUDES}", f"-I{HERE / 'include'}"
DEVICE = (HERE / "device.hpp").read_text()
HEADERS = "complex.cuh", "carray.cuh", "math_constants.h"


@cache
def _threads():
    library = built((HERE / "threads.cpp").read_text(), "-O2", "-fPIC", "-shared")
    run = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL).run
    run.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_int
    return run


@cache
def _precompiled():
    """CuPy's headers take several times as long to compile as a kernel does."""
    text = DEVICE + "".join(f"#include <cupy/{name}>\n" for name in HEADERS)
    return built(text, *FLAGS, suffix=".gch", depends=version_of_cupy()).with_suffix("")


def version_of_cupy():
    return (INCLUDES.parents[1] / "_version.py").read_text()


@cache
def _library(source):
    names = re.findall(r"__global__ void (\w+)", source)
    text = re.sub(r"#include <cupy/.*>", "", source)
    text = re.sub(
        r"extern __shared__ (.+?) (\w+)\[\];", r"\1* \2 = (\1*)shared_of_the_launch;", text
    )
    for name in names:
        text += (
            f'\nextern "C" Call* queue_{name}(void** p) {{ return call_of<{name}>({name}, p); }}'
        )
    _threads()
    linking = "-shared", "-Wl,-Bsymbolic"
    if "FOR_EACH" in source:
        return ctypes.CDLL(str(built(DEVICE + text, "-O2", "-fPIC", *linking)))
    return ctypes.CDLL(str(built(text, *FLAGS, *linking, "-include", str(_precompiled()))))


class Kernel:
    def __init__(self, source, name):
        self.source, self.name = source, name
        body = source[source.index(f"void {name}(") :]
        body = body.partition("\n}")[0] if "FOR_EACH" in source else source
        self._has_barriers = any(word in body for word in ("__sync", "__shfl", "__any"))
        # The CPU would flush doubles too.
        self._flushes = "FOR_EACH" not in source or "double" not in body

    def queued(self, arguments, grid, block):
        """Copy the arguments, and return a function that runs the launch."""
        queue = getattr(_library(self.source), f"queue_{self.name}")
        queue.restype = ctypes.c_void_p
        call, sizes = queue(ctypes.c_void_p(arguments)), (ctypes.c_uint * 4)(*grid, *block)
        return lambda: _threads()(call, sizes, self._has_barriers, self._flushes)
