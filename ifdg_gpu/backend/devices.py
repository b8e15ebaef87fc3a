"""Finding out whether there is a GPU that can be trusted."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.cuda.device import CudaBackend
from ifdg_gpu.backend.self_check import QUICK_SIDE, compare_backends
from ifdg_gpu.datasets import put_off


class CudaUnusableError(Exception):
    """Its text completes the sentence "Cannot use CUDA: ..."."""


def cupy_is_installed() -> bool:
    put_off.reveal("cupy")
    return sys.modules.get("cupy") is not None or find_spec("cupy") is not None


@contextmanager
def failing_as(what: str) -> Iterator[None]:
    """Report any failure: a broken driver or library can raise anything."""
    try:
        yield
    except CudaUnusableError:
        raise
    except Exception as error:
        detail = " ".join(str(error).strip("= \n").split())[:300]
        raise CudaUnusableError(f"{what} ({type(error).__name__}: {detail})") from error


def load_cupy() -> Any:
    if not cupy_is_installed():
        raise CudaUnusableError(
            "CuPy is not installed (pip install 'ifdg-gpu[cuda13]', or [cuda12] for CUDA 12)"
        )
    with failing_as("CuPy fails on import"):
        return import_module("cupy")


def device_count() -> int:
    """Return the number of GPUs, which is at least 1."""
    cupy = load_cupy()
    with failing_as("CUDA finds no device"):
        count = int(cupy.cuda.runtime.getDeviceCount())
    if count == 0:
        raise CudaUnusableError("CUDA finds no device")
    return count


def trusted_cuda(device: int | None) -> CudaBackend:
    """Return the backend of a GPU on which every kernel has just agreed with the CPU."""
    device_count()
    with failing_as("the GPU fails on first use"):
        cupy = load_cupy()
        return _checked(cupy, cupy.cuda.runtime.getDevice() if device is None else device)


@cache
def _checked(cupy: Any, device: int) -> CudaBackend:
    backend = CudaBackend(cupy, device)
    # Interpreted, because compiling the CPU's loops would take far longer than the check.
    for result in compare_backends(backend, CpuBackend(compiled=False), QUICK_SIDE):
        if not result.agrees:
            raise CudaUnusableError(
                f"the GPU's {result.name} differs from the CPU's by {result.difference:.1e}"
            )
    return backend
