"""CuPy's own wheel, with a CPU in the place of the driver.

Its indexing, types, memory pools, streams and generated kernels are the real ones. It shows what a
run asks of a GPU and whether that is ordered, and nothing of a GPU's speed or rounding.
"""

import ctypes
import re
import shutil
import sys
from functools import partial
from importlib.util import find_spec

from tests.support.gpu.building import built

_PYTHON = """#include <cstddef>
#include <cstdint>
extern "C" {
void* PyObject_CallMethod(void*, const char*, const char*, ...);
long long PyLong_AsLongLong(void*);
void Py_DecRef(void*);
void* driver;
static long long number(void* result, long long failure) {
    if (!result) return failure;
    const long long value = PyLong_AsLongLong(result);
    Py_DecRef(result);
    return value;
}
"""


def install():
    """Return the `Driver`, or None if CuPy or g++ is lacking, or there is a real GPU.

    This must come before the first import of CuPy, whose modules then bind to it for good.
    """
    if find_spec("cupy") is None or shutil.which("g++") is None or "cupy" in sys.modules:
        return None
    from cupy_backends.cuda import libs
    from cupy_backends.cuda.api import driver, runtime

    from tests.support.gpu import libraries
    from tests.support.gpu.driver import Driver

    try:
        if runtime.getDeviceCount():
            return None
    except runtime.CUDARuntimeError:
        pass
    gpu = Driver(runtime)
    _redirect(gpu, [runtime, driver])
    libs.cublas = sys.modules[f"{libs.__name__}.cublas"] = libraries.Cublas(gpu)

    import cupy

    def load_source(source, options=(), **more):
        gpu.options[source] = options, more
        module = cupy.cuda.function.Module()
        module.load(source.encode())
        return module

    gpu.cupy, gpu.options, gpu.compile = cupy, {}, cupy.cuda.compiler._compile_module_with_cache
    cupy.cuda.compiler._compile_module_with_cache = load_source
    cupy.cuda.cufft = sys.modules["cupy.cuda.cufft"] = libraries.cufft(gpu)
    cupy.cuda.thrust.sort = partial(libraries.sort, gpu)
    # Those of CUB that come compiled for a GPU. The others are the product's to turn off.
    cupy._core.set_routine_accelerators([])
    return gpu


def _redirect(gpu, modules):
    """CuPy's compiled modules call each other through tables of pointers, which are rewritten."""
    api, text = ctypes.pythonapi, _PYTHON
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    found = [(m, name) for m in modules for name in m.__pyx_capi__ if hasattr(gpu, name)]
    for module, name in found:
        declared = api.PyCapsule_GetName(ctypes.py_object(module.__pyx_capi__[name])).decode()
        result, listed = re.fullmatch(r"(.*?)\((.*)\)", declared).groups()
        kinds = [kind for kind in listed.split(", ") if "__pyx" not in kind and kind != "void"]
        kinds = ["void*" if "*" in kind else kind for kind in kinds]
        letters = "".join("O" if "*" in kind else "L" for kind in kinds)
        values = "".join(f", {'(long long)' * ('*' not in k)}a{n}" for n, k in enumerate(kinds))
        call = f'PyObject_CallMethod(driver, "{name}", "({letters})"{values})'
        # Cython takes 0 for a failure of what returns an address, and else -1.
        call = call if "*" in result else f"number({call}, {0 if 'intptr' in result else -1})"
        parameters = ", ".join(f"{kind} a{n}" for n, kind in enumerate(kinds))
        text += (
            f"{'void*' if '*' in result else result} to_{name}({parameters}) {{ return {call}; }}\n"
        )
    gpu.bindings = ctypes.PyDLL(str(built(text + "}", "-O1", "-fPIC", "-shared")))
    ctypes.c_void_p.in_dll(gpu.bindings, "driver").value = id(gpu)
    api.Py_IncRef(ctypes.py_object(gpu))
    for module, name in found:
        capsule = ctypes.py_object(module.__pyx_capi__[name])
        api.PyCapsule_SetPointer(capsule, getattr(gpu.bindings, f"to_{name}"))
        setattr(module, name, getattr(gpu, name))
