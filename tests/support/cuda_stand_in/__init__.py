"""A strict stand-in for CuPy, with which the whole CUDA pipeline runs on the CPU.

Kernels are the real sources, emulated under AddressSanitizer. Calls are checked against the real
CuPy's signatures where it is installed.
"""

import collections
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.fft
import scipy.ndimage

from tests.support.cuda_stand_in import emulator
from tests.support.cuda_stand_in.arrays import apply, ndarray
from tests.support.cuda_stand_in.signatures import REAL, like, real_object
from tests.support.cuda_stand_in.timeline import Allocation, Device, Event, Gpu, Stream


class RawKernel:
    @like("cupy.RawKernel")
    def __init__(self, code, name, options=()):
        self.code, self.name = code, name

    @like("cupy.RawKernel.__call__")
    def __call__(self, grid, block, args):
        assert {type(size) for size in (*grid, *block)} == {int}
        assert min(grid) >= 1
        assert grid[1] <= 65_535
        assert np.prod(block) <= 1024
        # CuPy passes Python numbers as 64 bits, and would ignore an array's strides.
        values = [a.values if isinstance(a, ndarray) else np.asarray(a)[()] for a in args]
        assert not any(isinstance(argument, np.ndarray) for argument in args), "a host array"
        assert all(value.flags.c_contiguous for value in values), "a strided array"
        with (gpu := Gpu.current).lock:
            gpu.launches[self.name] += 1
            written = emulator.launch(self.code, self.name, grid, block, values)
            for argument, writing in zip(args, written, strict=True):
                if isinstance(argument, ndarray):
                    argument.allocation.touch(gpu.stream, writing)


def _empty(shape, dtype):
    values = np.empty(shape, dtype)
    values.view(np.uint8).fill(0xFF)  # NaN, so that reading before writing shows
    return ndarray(values)


def _asarray(a):
    if isinstance(a, ndarray):
        return a
    Gpu.current.uploaded += a.nbytes
    return ndarray(np.array(a))


def _fft(name):
    @like(f"cupyx.scipy.fft.{name}")
    def transform(x, overwrite_x=False):
        # Each thread keeps the work areas of its last 16 plans.
        plans = vars(Gpu.current.thread).setdefault("plans", collections.OrderedDict())
        plans[x.shape] = plans.pop(x.shape, None) or Allocation(x.nbytes)
        if len(plans) > 16:
            plans.popitem(last=False)
        result = x if overwrite_x else x.copy()
        apply(lambda v: np.copyto(v, getattr(scipy.fft, name)(v)), [result], written=result)
        return result

    return transform


def _on_device(path, function):
    return like(path)(lambda *arguments, **keywords: apply(function, arguments, keywords))


def _namespace(path, **members):
    return SimpleNamespace(**{name: like(f"{path}.{name}")(f) for name, f in members.items()})


class _Cupy(ModuleType):
    def __getattr__(self, name):
        if name.startswith("_") or (REAL and not real_object(f"cupy.{name}")):
            raise AttributeError(name)
        return _on_device(f"cupy.{name}", getattr(np, name))


def install(monkeypatch):
    """Put the stand-in in CuPy's place, and return the state of its device."""
    gpu, cupy = Gpu(), _Cupy("cupy")
    pool = _namespace(
        "cupy.cuda.MemoryPool",
        free_all_blocks=lambda self: None,
        free_bytes=lambda self: 0,
        get_limit=lambda self: 0,
        used_bytes=lambda self: gpu.used,
    )
    pool = type("Pool", (), vars(pool))()
    functions = _namespace(
        "cupy",
        empty=_empty,
        asarray=_asarray,
        get_default_memory_pool=lambda: pool,
        get_default_pinned_memory_pool=lambda: pool,
    )
    vars(cupy).update(vars(functions), ndarray=ndarray, RawKernel=RawKernel, __version__="14.0")
    cupy.fft = SimpleNamespace(ifft=_on_device("cupy.fft.ifft", np.fft.ifft))
    cupy.cuda = _namespace("cupy.cuda", alloc_pinned_memory=gpu.pin)
    vars(cupy.cuda).update(Stream=Stream, Event=Event, Device=Device)
    cupy.cuda.runtime = _namespace(
        "cupy.cuda.runtime",
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda device: {"name": b"stand-in"},
        memGetInfo=lambda: (gpu.claimed_capacity - gpu.used, gpu.claimed_capacity),
    )
    real = {n: _on_device(f"cupyx.scipy.fft.{n}", getattr(scipy.fft, n)) for n in ("rfft", "irfft")}
    filters = {
        name: _on_device(f"cupyx.scipy.ndimage.{name}", getattr(scipy.ndimage, name))
        for name in ("uniform_filter", "median_filter")
    }
    modules = {
        "cupy": cupy,
        "cupyx.scipy.fft": SimpleNamespace(fft2=_fft("fft2"), ifft2=_fft("ifft2"), **real),
        "cupyx.scipy.ndimage": SimpleNamespace(**filters),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    return gpu
