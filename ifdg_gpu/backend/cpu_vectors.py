"""Letting LLVM use a processor's widest vectors."""

from typing import Any

from numba import types
from numba.extending import intrinsic, overload


def use_widest_vectors() -> None:
    """In compiled code, allow AVX-512 in the calling function. LLVM stops at half that unasked."""


def _mark_function(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate


_mark = intrinsic(_mark_function)
overload(use_widest_vectors, inline="always")(lambda: lambda: _mark())
