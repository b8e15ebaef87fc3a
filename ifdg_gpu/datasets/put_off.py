"""Keeping slow imports from happening until they are asked for.

xarray and Zarr load whole libraries of arrays, just to ask whether one is of that kind. A process
whose arrays all come from files can spare itself that second.
"""

import sys

_hidden: set[str] = set()


def hide(*names: str) -> None:
    for name in set(names) - sys.modules.keys():
        sys.modules[name] = None  # type: ignore[assignment]
        _hidden.add(name)


def reveal(name: str) -> None:
    if name in _hidden:
        _hidden.remove(name)
        del sys.modules[name]
