"""The one error and the one warning that users are meant to catch."""

import itertools
import logging
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_SECRET_VARIABLES = re.compile(r"(AWS|GOOGLE)_.*(KEY|KEY_ID|TOKEN|SECRET)")
_PASSWORD_IN_ADDRESS = re.compile(r"(\b[a-z]\w*://)(?:[^\s/:@]+:[^\s@]*|[^\s/@]+)@", re.I)
_LONGEST_MESSAGE = 950  # characters; a library's own words may hold a whole header


def without_secrets(text: str) -> str:
    """Return text in which cloud credentials and the passwords of addresses are blanked."""
    for name, value in os.environ.items():
        # Shorter values are placeholders such as "test", and would blank parts of paths.
        if _SECRET_VARIABLES.fullmatch(name) and len(value) >= 12:
            text = text.replace(value, "***")
    return _PASSWORD_IN_ADDRESS.sub(r"\1***@", text)


class InputError(ValueError):
    """The data, the settings or the destination cannot be used. The message says why."""

    def __init__(self, message: str) -> None:
        message = without_secrets(message)
        if len(message) > _LONGEST_MESSAGE:  # the file comes first and the remedy last
            message = f"{message[: _LONGEST_MESSAGE - 255]} ... {message[-250:]}"
        super().__init__(message)


class DataWarning(UserWarning):
    """Part of the data was left out, or part of the result is NaN. The message says which."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def note(message: str) -> None:
    """Tell of a choice that was made for the user, and by which no data were lost."""
    logging.getLogger("ifdg_gpu").warning("%s", message)


def listed(names: Iterable[object], room: int = 600) -> str:
    """Return distinct names in a row, as many as fit in `room` characters."""
    texts = list(dict.fromkeys(map(str, names)))
    ends = itertools.accumulate(len(text) + 2 for text in texts)
    count = max(sum(end <= room for end in ends), 1)
    return ", ".join(texts[:count]) + f" and {len(texts) - count:,} more" * (len(texts) > count)


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Name the file in whatever goes wrong: each library has errors of its own, and many."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from error.__cause__
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: this {kind} is damaged or cut short ({cause}). Copy it again."
        ) from error


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module} ({error}). Install it: pip install 'ifdg-gpu[{extra}]'"
        ) from error
