"""Checking a call against the real CuPy, which imports with no GPU."""

import functools
import inspect
import re
from importlib import import_module

try:
    REAL = {
        name: import_module(name) for name in ("cupy", "cupyx.scipy.fft", "cupyx.scipy.ndimage")
    }
except ImportError:
    REAL = {}


def real_object(path):
    """Return CuPy's object of this dotted name. Raises AttributeError if it has none."""
    home = next(name for name in REAL if path.startswith(f"{name}."))
    return functools.reduce(getattr, path[len(home) + 1 :].split("."), REAL[home])


@functools.cache
def _signature(path):
    target = real_object(path)
    # Compiled functions and ufuncs give their signature, with C types, in the docstring.
    written = re.match(r"[\w.]+\((.*)\)", (target.__doc__ or "").lstrip())
    if written is None:
        return inspect.signature(target)
    parts = (part.replace("\\", "").partition("=") for part in written[1].split(",") if part)
    listed = ", ".join(
        name.split(":")[0].split()[-1] + (equals and "=0") for name, equals, _ in parts
    )
    return inspect.signature(eval(f"lambda {listed}: None"))


def check_call(path, arguments, keywords):
    if REAL:
        _signature(path).bind(*arguments, **keywords)


def like(path):
    """Let a function, a method or a class's __init__ accept only calls that CuPy's would."""

    def decorate(function):
        @functools.wraps(function)
        def checked(*arguments, **keywords):
            check_call(path, arguments[function.__name__ == "__init__" :], keywords)
            return function(*arguments, **keywords)

        return checked

    return decorate
