"""Launching the kernels of kernels/*.cu, with the checks that RawKernel leaves out."""

import math
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).parents[2]
# Inside the package when installed from a wheel, and beside it in a checkout.
KERNEL_FOLDER = (_PACKAGE if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent) / "kernels"
COMPILER_OPTIONS = ("--std=c++17",)
MOST_BLOCKS = 2**31 - 1, 65_535
"""Along x and y."""
ROW_BLOCK = 256, 1
ACROSS_MAPS = 16, 16
"""Where x runs over the maps of a batch, which may be few."""
MATRIX_BLOCK = 64, 1
"""Where a thread solves a whole matrix, small blocks spread few over many multiprocessors."""

_DTYPES = {"float": np.float32, "float2": np.complex64, "index_t": np.int64, "int": np.int32}
_DTYPES |= {"double": np.float64, "byte": np.uint8}


class Parameter(NamedTuple):
    name: str
    dtype: Any
    is_array: bool
    is_written: bool


@cache
def kernel_sources() -> dict[str, str]:
    """Return the source of each kernel's file, by the kernel's name.

    Headers are pasted in: CuPy keys its cache of compiled code on the text alone.
    """
    sources: dict[str, str] = {}
    for file in sorted(KERNEL_FOLDER.glob("*.cu")):
        text = re.sub(
            r'#include "(.+)"',
            lambda match: (KERNEL_FOLDER / match[1]).read_text().replace("#pragma once", ""),
            file.read_text(),
        )
        sources |= dict.fromkeys(re.findall(r"__global__ void (\w+)", text), text)
    return sources


@cache
def parameters_of(name: str) -> list[Parameter]:
    listed = kernel_sources()[name].split(f"void {name}(")[1].split(")")[0]
    listed = listed.replace("__restrict__", "")
    return [
        Parameter(title, _DTYPES[kind], bool(star), bool(star and not const))
        for const, kind, star, title in re.findall(r"(const )?(\w+)(\*?)\s+(\w+)", listed)
    ]


class Launcher:
    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._kernels = {
            name: cupy.RawKernel(source, name, options=COMPILER_OPTIONS)
            for name, source in kernel_sources().items()
        }

    def __call__(
        self, name: str, threads: tuple[int, int], block: tuple[int, int], *arguments: Any
    ) -> None:
        """Launch, on the current stream, enough blocks to cover `threads` along x and y."""
        if 0 in threads:  # a grid of no blocks would launch as one
            return
        spans = zip(threads, block, MOST_BLOCKS, strict=True)
        grid = tuple(min(math.ceil(count / size), most) for count, size, most in spans)
        pairs = zip(parameters_of(name), arguments, strict=True)
        self._kernels[name](grid, block, tuple(self._as_declared(*pair) for pair in pairs))

    def _as_declared(self, parameter: Parameter, value: Any) -> Any:
        """A kernel sees only a pointer or some bytes, whatever the strides or the type."""
        if not parameter.is_array:
            return parameter.dtype(value)
        if not isinstance(value, self._cupy.ndarray) or value.dtype != parameter.dtype:
            raise TypeError(
                f"{parameter.name} must be a device array of {np.dtype(parameter.dtype)}"
            )
        if parameter.is_written and not value.flags.c_contiguous:
            raise TypeError(f"{parameter.name} is written to, so it must be contiguous")
        return self._cupy.ascontiguousarray(value)
