"""A device array that NumPy computes, and that never mixes with a host array."""

import operator

import numpy as np

from tests.support.cuda_stand_in.signatures import REAL, check_call, like, real_object
from tests.support.cuda_stand_in.timeline import Allocation, Device, Gpu


def _unwrap(value, found):
    if isinstance(value, ndarray):
        found.append(value)
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(_unwrap(v, found) for v in value) if type(value) in (list, tuple) else value


def apply(function, arguments, keywords=(), written=None):
    """Run a NumPy function as an operation on the current stream."""
    gpu, inputs, keywords = Gpu.current, [], dict(keywords)
    written = keywords.get("out", written)
    arguments = _unwrap(tuple(arguments), inputs)
    keywords = {name: _unwrap(value, inputs) for name, value in keywords.items()}
    with gpu.lock, np.errstate(all="ignore"):
        result = function(*arguments, **keywords)
        if written is None and isinstance(result, np.ndarray):
            for array in inputs:
                if np.may_share_memory(result, array.values):
                    return ndarray(result, array.allocation)  # a view, which does no work
        for array in inputs:
            array.allocation.touch(gpu.stream, array is written)
        return written if written is not None else ndarray(np.asarray(result))


class ndarray:
    device = Device.__new__(Device)

    def __init__(self, values, allocation=None):
        self.values, self.allocation = values, allocation or Allocation(values.nbytes)

    def __getattr__(self, name):
        if name.startswith("_") or (REAL and not real_object(f"cupy.ndarray.{name}")):
            raise AttributeError(name)
        if name in ("T", "real", "imag"):
            return apply(operator.attrgetter(name), [self])
        if not callable(attribute := getattr(self.values, name)):
            return attribute

        def method(*arguments, **keywords):
            check_call(f"cupy.ndarray.{name}", (self, *arguments), keywords)
            written = self if name == "fill" else None
            return apply(getattr(np.ndarray, name), (self, *arguments), keywords, written)

        return method

    @property
    def __cuda_array_interface__(self):
        return self.values.__array_interface__

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array was converted to a host array without get()")

    def __array_ufunc__(self, ufunc, method, *arguments, **keywords):
        return apply(getattr(ufunc, method), arguments, keywords)

    def __array_function__(self, function, types, arguments, keywords):
        return apply(function, arguments, keywords)

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return apply(operator.getitem, (self, key))

    def __setitem__(self, key, value):
        apply(operator.setitem, (self, key, value), written=self)

    @like("cupy.ndarray.get")
    def get(self):
        gpu = Gpu.current
        with gpu.lock:
            self.allocation.touch(gpu.stream, writing=False)
            gpu.stream.synchronize()
            gpu.downloaded += self.values.nbytes
            return self.values.copy()

    @like("cupy.ndarray.set")
    def set(self, arr, stream):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert self.flags.c_contiguous
        with stream.gpu.lock:
            self.allocation.touch(stream, writing=True)
            stream.gpu.queue_copy(stream, self.values, arr)
            stream.gpu.uploaded += arr.nbytes


def _define_operators():
    def operation(name):
        return lambda *operands: apply(getattr(np.ndarray, name), operands)

    def conversion(kind):
        return lambda self: kind(self.get().item())

    two_sided = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
    one_sided = ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]
    for name in (*two_sided, *(f"r{name}" for name in two_sided), *one_sided):
        setattr(ndarray, f"__{name}__", operation(f"__{name}__"))
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", conversion(kind))


_define_operators()
