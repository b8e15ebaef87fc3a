"""The array layer: one array namespace, the FFTs and the few hot loops, for each kind of device."""

import logging

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu.device import CpuBackend
from ifdg_gpu.backend.devices import CudaUnusableError, cupy_is_installed, trusted_cuda
from ifdg_gpu.datasets.errors import InputError

__all__ = ["Backend", "mostly_on_host", "select_backend"]

_reasons_given: set[str] = set()


def mostly_on_host(name: str) -> str:
    """Return the backend to ask for, for work of which a GPU would leave about half to the CPU."""
    return "cpu" if name == "auto" else name


def select_backend(name: str, device: int | None = None) -> Backend:
    """Return the backend for "auto", "cpu" or "cuda", on this GPU or else the current one."""
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"The backend is {name!r}; choose auto, cpu or cuda.")
    if name == "cpu":
        return CpuBackend()
    try:
        return trusted_cuda(device)
    except CudaUnusableError as error:
        if name == "cuda":
            raise InputError(
                f"Cannot use CUDA: {error}. Run `ifdg doctor` for details, or use backend 'cpu'."
            ) from error
        # Whoever installed CuPy expects a GPU, and should hear that there is none, but once.
        is_news = cupy_is_installed() and str(error) not in _reasons_given
        _reasons_given.add(str(error))
        level = logging.WARNING if is_news else logging.INFO
        logging.getLogger("ifdg_gpu").log(level, "Running on the CPU: %s.", error)
        return CpuBackend(reason=str(error))
