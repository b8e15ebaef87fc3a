"""Arithmetic on sixteen numbers at once, for Numba loops that LLVM would not vectorise by itself.

In compiled code a value is an LLVM vector, which becomes the registers of whatever CPU there is. In
an interpreted loop it is a NumPy array, so each function here says in NumPy what it compiles to.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ifdg_gpu.datasets.arrays import HostArray

Lanes = Any
LANES = 16


def load(array: HostArray, index: Any, count: int) -> Lanes:
    """Return up to `count` values along the contiguous last axis from `index` on, and then zeros.

    Complex values come as real parts and imaginary parts. An index is a tuple.
    """
    values = np.zeros(LANES, array.dtype)
    values[:count] = array[index[:-1]][index[-1] :][: min(count, LANES)]
    return (values.real, values.imag) if np.iscomplexobj(values) else values


def store(array: HostArray, index: Any, count: int, values: Lanes) -> None:
    """The reverse of `load`."""
    if np.iscomplexobj(array):
        values = np.column_stack(values).view(array.dtype)[:, 0]
    array[index[:-1]][index[-1] :][: min(count, LANES)] = values[:count]


def prefetch(array: HostArray, index: Any) -> None:
    """Start fetching a line of memory into the cache. The index may be out of range."""


def spread(value: Any) -> Lanes:
    return np.full(LANES, value, np.float32)


def single(values: Lanes) -> Lanes:
    return values.astype(np.float32)


def where(condition: Lanes, chosen: Any, other: Any) -> Lanes:
    return np.where(condition, chosen, other).astype(np.float32)


def least(first: Lanes, second: Any) -> Lanes:
    """NaN in either gives the second, as the instruction does."""
    return np.where(first < second, first, second)


def most(first: Lanes, second: Any) -> Lanes:
    return np.where(first > second, first, second)


def root(values: Lanes) -> Lanes:
    return np.sqrt(values)


def nearest_whole(values: Lanes) -> Lanes:
    return np.rint(values)


def split_power(values: Lanes) -> tuple[Lanes, Lanes]:
    """Return m from 1/2 up to 1, and e, for positive and normal values m x 2^e."""
    mantissas, exponents = np.frexp(values)
    return mantissas, exponents.astype(np.float32)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


_SINGLE, _TRUTH = _Vector(types.float32), _Vector(types.boolean)
_PAIR, _WORD = types.UniTuple(_SINGLE, 2), ir.IntType(32)


def _words(numbers: Any) -> Any:
    return ir.Constant(ir.VectorType(_WORD, len(numbers := list(numbers))), numbers)


def _repeated(builder: Any, value: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _WORD(0))
    return builder.shuffle_vector(first, first, _words([0] * count))


def _intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _elementwise(function: Any, count: int, emit: Callable[..., Any], result: Any = None) -> None:
    """Teach Numba a function of lanes. Numbers among its arguments are spread over the lanes."""

    def common(*given: Any) -> Any:
        vectors = [kind for kind in given if isinstance(kind, _Vector)]
        if function in (where, spread):
            return _SINGLE
        return vectors[0] if vectors and len(set(vectors)) == 1 else None

    def typed(*given: Any) -> Any:
        return (kind := common(*given)) and (result or kind)

    typers = lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c)
    type_callable(function)(lambda context: typers[count - 1])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, operands = common(*signature.args).element, []
        for value, kind in zip(values, signature.args, strict=True):
            if not isinstance(kind, _Vector):
                value = _repeated(builder, context.cast(builder, value, kind, element))
            operands.append(value)
        return emit(builder, *operands)

    forms: list[tuple[Any, ...]] = [(_Vector, _Vector), (_Vector, types.Number)]
    forms += [(types.Number, _Vector)]
    for form in forms if count == 2 else [(types.Any,) * count if count == 3 else (_Vector,)]:
        lower_builtin(function, *((types.Number,) if function is spread else form))(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _library(name: str) -> Callable[..., Any]:
    return lambda builder, a: _intrinsic(builder, f"llvm.{name}.{_suffix(a.type)}", a.type, a)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _split_power(builder: Any, values: Any) -> Any:
    bits = builder.bitcast(values, ir.VectorType(_WORD, LANES))
    exponents = builder.sub(builder.lshr(bits, _words([23] * LANES)), _words([126] * LANES))
    mantissas = builder.sub(bits, builder.shl(exponents, _words([23] * LANES)))
    parts = builder.bitcast(mantissas, values.type), builder.sitofp(exponents, values.type)
    return cgutils.pack_array(builder, parts)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _elementwise(getattr(operator, _prefix + _name), 2, _arithmetic(f"f{_name[-3:]}"))
_elementwise(operator.lt, 2, _comparison("<"), _TRUTH)
_elementwise(operator.gt, 2, _comparison(">"), _TRUTH)
_elementwise(operator.neg, 1, lambda builder, a: builder.fneg(a))
_elementwise(abs, 1, _library("fabs"))
_elementwise(root, 1, _library("sqrt"))
_elementwise(nearest_whole, 1, _library("rint"))
_elementwise(least, 2, _extreme("<"))
_elementwise(most, 2, _extreme(">"))
_elementwise(where, 3, lambda builder, *operands: builder.select(*operands))
_elementwise(spread, 1, lambda builder, a: a)
_elementwise(split_power, 1, _split_power, _PAIR)
_elementwise(single, 1, lambda b, a: b.fptrunc(a, ir.VectorType(ir.FloatType(), LANES)), _SINGLE)


def _loaded_type(array: Any, index: Any, count: Any) -> Any:
    return _PAIR if array.dtype == types.complex64 else _Vector(array.dtype)


type_callable(load)(lambda context: _loaded_type)
type_callable(prefetch)(lambda context: lambda array, index: types.none)
type_callable(store)(lambda context: lambda array, index, count, values: types.none)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (kind, index_kind, *_), (array, index, *_) = signature.args, values
    parts = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True)
    index = [context.cast(builder, part, own, types.intp) for part, own in parts]
    array = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, array, index, wraparound=False)


def _lower_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
    _intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), address, _WORD(0), _WORD(2), _WORD(1))
    return context.get_dummy_value()


def _access(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return the address of a load or a store, whether all lanes take part, and which do."""
    (kind, _, count_kind, *_), count = signature.args, values[2]
    address = _address(context, builder, signature, values)
    reals = 1 + (kind.dtype == types.complex64)
    element = ir.DoubleType() if kind.dtype == types.float64 else ir.FloatType()
    address = builder.bitcast(address, ir.VectorType(element, reals * LANES).as_pointer())
    count = context.cast(builder, count, count_kind, types.int32)
    numbers = _words(n // reals for n in range(reals * LANES))
    taking_part = builder.icmp_signed("<", numbers, _repeated(builder, count, reals * LANES))
    return address, builder.icmp_signed(">=", count, _WORD(LANES)), taking_part


# Masked instructions are slow on some CPUs, so only the end of a row takes them.
def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, is_whole, taking_part = _access(context, builder, signature, values)
    kind = address.type.pointee
    held = cgutils.alloca_once(builder, kind)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=1), held)
        with part:
            name, rest = f"llvm.masked.load.{_suffix(kind)}.p0", (_WORD(1), taking_part, kind(None))
            builder.store(_intrinsic(builder, name, kind, address, *rest), held)
    found = builder.load(held)
    if kind.count == LANES:
        return found
    halves = (_words(range(first, 2 * LANES, 2)) for first in (0, 1))
    return cgutils.pack_array(builder, [builder.shuffle_vector(found, found, h) for h in halves])


def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (address, is_whole, taking_part), given = (
        _access(context, builder, signature, values),
        values[3],
    )
    if address.type.pointee.count > LANES:
        order = _words(n // 2 + LANES * (n % 2) for n in range(2 * LANES))
        given = builder.shuffle_vector(*cgutils.unpack_tuple(builder, given), order)
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(given, address, align=1)
        with part:
            name = f"llvm.masked.store.{_suffix(given.type)}.p0"
            _intrinsic(builder, name, ir.VoidType(), given, address, _WORD(1), taking_part)
    return context.get_dummy_value()


lower_builtin(prefetch, types.Array, types.Any)(_lower_prefetch)
lower_builtin(load, types.Array, types.Any, types.Integer)(_lower_load)
lower_builtin(store, types.Array, types.Any, types.Integer, types.Any)(_lower_store)
