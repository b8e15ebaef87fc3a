"""The array layer: one array namespace, the FFTs and the few hot loops, for each kind of device."""

from ifdg_gpu.backend.base import Backend
from ifdg_gpu.backend.cpu import CpuBackend
from ifdg_gpu.datasets.errors import InputError

__all__ = ["Backend", "select_backend"]


def select_backend(name: str) -> Backend:
    """Return the backend for "auto", "cpu" or "cuda"."""
    if name == "cuda":
        raise InputError("This version has no CUDA backend. Use backend 'cpu' or 'auto'.")
    if name not in ("auto", "cpu"):
        raise InputError(f"The backend is {name!r}; choose auto, cpu or cuda.")
    return CpuBackend()
