"""How the Numba loops are compiled, and the parts that they share.

Inner loops run over contiguous rows, in float32 and without branches, so that LLVM turns them
into vector instructions.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload, register_jitable

from ifdg_gpu.datasets.provenance import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
INFINITY = np.float32(np.inf)
# The Taylor series of sin(pi z) / 2, good to 3e-8 for |z| <= 1/2. A call to cos would be scalar.
S1, S3, S5, S7, S9, S11 = (
    np.float32((-1) ** n * np.pi ** (2 * n + 1) / np.prod(np.arange(1.0, 2 * n + 2)) / 2)
    for n in range(6)
)


def compiled(function: Function) -> Function:
    # Of fast-math, only fused multiply-adds: the rest would assume that NaN never occurs.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True  # which nothing calls, and takes time to compile
    # Numba names its cache after this, and would notice a change only in the function's own file.
    function.__qualname__ += f"_{source_digest(Path(__file__).parents[1])}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache, as in a read-only container
        return cast(Function, numba.njit(**options)(function))


# The parts of a compiled loop, which stay plain Python when the loop is interpreted. Steps are
# functions of their own because LLVM gives up vectorising in one large function. Parts make no
# arrays, so they need not count references to them, which costs more than a short loop does.
_PART: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
step: Callable[[Function], Function] = register_jitable(**_PART)
inlined: Callable[[Function], Function] = register_jitable(**_PART, forceinline=True)


@inlined
def half_sine(z: Any) -> Any:
    """Return sin(pi z) / 2, for |z| <= 1/2 in float32 or in lanes."""
    zz = z * z
    return z * (S1 + zz * (S3 + zz * (S5 + zz * (S7 + zz * (S9 + zz * S11)))))


def use_widest_vectors() -> None:
    """In compiled code, allow AVX-512 in the calling function. LLVM stops at half that unasked."""


def _mark_function(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate


_mark = intrinsic(_mark_function)
overload(use_widest_vectors, inline="always")(lambda: lambda: _mark())
